import gzip
import hashlib
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from files.writers import archive, collection, emitter, read, save, sigmf, woven
from numpy.testing import assert_allclose, assert_array_equal

import priorbeam as pb

pytestmark = pytest.mark.usefixtures("folder")
Y = emitter()
WIDE = [f"c{kind}_{order}" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")]


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_datatype(datatype):
    bits, unsigned = int(datatype[2:4]), datatype[1] == "u"
    dtype = f"{'>' if 'be' in datatype else '<'}{datatype[1]}{bits // 8}"
    data = woven(Y, dtype, 2 ** (bits - 1) * unsigned)
    meta = sigmf(
        "a", data, datatype=datatype, num_channels=4, sha512=hashlib.sha512(data).hexdigest().upper()
    )
    assert_array_equal(read(meta), Y + (0.5 + 0.5j) * unsigned)


def test_the_files_of_the_sigmf_package():
    package = pytest.importorskip("sigmf")
    save("a.sigmf-data", woven(Y))
    stated = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:sample_rate": 1e6}
    file = package.SigMFFile(data_file="a.sigmf-data", global_info=stated)
    file.add_capture(0, {"core:frequency": 1e9})
    file.tofile("a.sigmf-meta")
    file.archive("b.sigmf")
    save("c.sigmf.gz", gzip.compress(Path("b.sigmf").read_bytes()))
    for names in ("a.sigmf-meta", "a.sigmf-data", ["a.sigmf-data", "a.sigmf-meta"], "b.sigmf", "c.sigmf.gz"):
        assert_array_equal(read(names, carrier_hz=1.0004e9), Y)


@pytest.mark.parametrize("packing", ["", "gz", "xz", "bz2", "zip"])
@pytest.mark.parametrize("content", ["one", "collection", "indexed"])
def test_archives_are_known_by_their_contents(packing, content, folder):
    if content == "one":
        sigmf("deep/er/a", Y, sha512=hashlib.sha512(woven(Y)).hexdigest())
        save("deep/er/._a.sigmf-meta", b"\0\5\x16\7")
    elif content == "collection":
        collection([sigmf(f"set/{name}/{name}", row) for name, row in zip("zyxw", Y, strict=True)])
    else:
        sigmf("a", Y[2:], spatial_channel_index=2), sigmf("b", Y[:2], spatial_channel_index=0)
    name, before = archive("capture.bin", packing), set(folder.rglob("*"))
    assert_array_equal(read(name), Y)
    assert set(folder.rglob("*")) == before
    save(name, Path(name).read_bytes()[:700])
    with pytest.raises(pb.InputError, match="capture.bin"):
        read(name)


def test_an_archive_never_writes_or_follows_its_paths(folder):
    meta = Path(sigmf("outside", Y)).read_bytes()
    with tarfile.open("a.sigmf.gz", "w:gz") as tar:
        member, link = tarfile.TarInfo("../a.sigmf-meta"), tarfile.TarInfo("../a.sigmf-data")
        member.size, link.type, link.linkname = len(meta), tarfile.SYMTYPE, str(folder / "outside.sigmf-data")
        tar.addfile(member, io.BytesIO(meta))
        tar.addfile(link)
    with pytest.raises(pb.InputError, match="has no a.sigmf-data"):
        read("a.sigmf.gz")
    assert not (folder.parent / "a.sigmf-meta").exists()


def test_a_dataset_with_headers_is_read_by_the_metadata_beside_it():
    sigmf("a", bytes(32) + woven(Y), [{"header_bytes": 32}], num_channels=4, dataset="a.iq")
    assert_array_equal(read("a.iq", "complex64", "interleaved"), Y)
    with pytest.warns(
        pb.PriorbeamWarning, match="as complex64 and interleaved, and not with --sample-type int16"
    ):
        assert_array_equal(read("a.iq", "int16", "blocks"), Y)


@pytest.mark.parametrize("start", [0, 5000])
def test_the_offset_skips_no_bytes(start):
    captures = [
        {"sample_start": start},
        {"sample_start": start + 150, "spatial_calibration": {"caltype": "tone"}},
    ]
    assert_array_equal(read(sigmf("a", Y, captures, offset=5000)), Y[:, :150])


def test_channels_are_aligned_across_dropped_samples_and_each_capture_has_its_own_phase():
    metas = [sigmf(f"c{k}", Y[k], [{"global_index": 1000}]) for k in range(3)]
    captures = [
        {"global_index": 1010},
        {"sample_start": 40, "global_index": 1070, "spatial_phase_offset": 90},
    ]
    metas.append(sigmf("c3", np.hstack([Y[3, 10:50], 1j * Y[3, 70:]]), captures))
    with pytest.warns(pb.PriorbeamWarning, match="only the 170 samples"):
        assert_allclose(read(metas), np.hstack([Y[:, 10:50], Y[:, 70:]]), atol=1e-12)


@pytest.mark.parametrize(
    ("capture", "stated", "refusal"),
    [
        ({"global_index": 10**6}, {}, "share no samples"),
        ({"frequency": 915.1e6}, {}, "915 MHz, and c3.sigmf-meta at 915.1 MHz"),
        ({"spatial_calibration": {"caltype": "ref"}}, {}, "only captures marked spatial:calibration"),
        ({"header_bytes": -8}, {}, "core:header_bytes must be a whole number"),
        ({"header_bytes": 10**6}, {}, "truncated"),
        ({"frequency": "high"}, {}, "wrong form"),
        ({}, {"datatype": "rf32_le"}, "real samples"),
        ({}, {"datatype": "float"}, "core:datatype 'float'"),
        ({}, {"extensions": [{"name": "scrambler", "version": "1", "optional": False}]}, "'scrambler'"),
    ],
)
def test_metadata_that_cannot_be_honoured_is_refused_by_name(capture, stated, refusal):
    metas = [sigmf(f"c{k}", Y[k], [{"frequency": 915e6}]) for k in range(3)]
    with pytest.raises(pb.InputError, match=refusal):
        read([*metas, sigmf("c3", Y[3], [capture], **stated)])


@pytest.mark.parametrize(
    ("capture", "stated", "warning"),
    [
        ({"datetime": "2024-05-01T10:00:02Z"}, {}, "begins 2 s after"),
        ({}, {"spatial_channel_index": 0}, "repeated or missing"),
        ({}, {"spatial_channel_index": 6}, "skips some elements"),
    ],
)
def test_doubtful_metadata_is_named(capture, stated, warning):
    metas = [
        sigmf(f"c{k}", Y[k], [{"datetime": "2024-05-01T10:00:00Z"}], spatial_channel_index=k)
        for k in range(3)
    ]
    with pytest.warns(pb.PriorbeamWarning, match=warning):
        assert_array_equal(read([*metas, sigmf("c3", Y[3], [capture], **stated)]), Y)


def test_retuning_without_a_carrier():
    def retuned(hz):
        optional = [{"name": "anything", "version": "1", "optional": True}]
        return sigmf(
            "a", Y, [{"frequency": 433e6}, {"sample_start": 90, "frequency": hz}], extensions=optional
        )

    assert_array_equal(read(retuned(433.8e6)), Y)
    with pytest.warns(pb.PriorbeamWarning, match="read as one"):
        assert_array_equal(read(retuned(435e6)), Y)
    with pytest.raises(pb.InputError, match="from 433 MHz to 470 MHz; set carrier_hz"):
        read(retuned(470e6))
    with pytest.warns(pb.PriorbeamWarning, match="only those at the scenario's 470 MHz"):
        assert_array_equal(read(retuned(470e6), carrier_hz=470e6), Y[:, 90:])


def test_a_collection_keeps_its_order_and_notices_edits_and_repeats():
    name = collection([sigmf(stem, row) for stem, row in zip("dcba", Y, strict=True)])
    assert_array_equal(read(name), Y)
    with pytest.raises(pb.InputError, match="a.sigmf-meta is given twice"):
        read([name, "a.sigmf-meta"])
    save("b.sigmf-meta", json.dumps(json.loads(Path("b.sigmf-meta").read_text()), indent=1))
    with pytest.warns(pb.PriorbeamWarning, match="b.sigmf-meta fails its checksum"):
        assert_array_equal(read(name), Y)


def test_a_gap_inside_a_sequence_is_named():
    def pieces(second):
        meta = sigmf("a", Y, [{"global_index": 0}, {"sample_start": 100, "global_index": second}])
        return np.hstack(list(pb.Recording(meta).pieces(4, scenario=pb.example("one-target"))))

    assert_array_equal(pieces(130), Y)
    with pytest.warns(pb.PriorbeamWarning, match="not whole sequences of 10 symbols"):
        pieces(133)
