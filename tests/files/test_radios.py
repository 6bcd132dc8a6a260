"""The samples in KrakenSDR's frames, WAV, GNU Radio's files, arrays and raw files."""

import gzip
import shutil
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from files.writers import archive, emitter, frame, gnuradio, listener, parts, read, save, sigmf, wav, woven
from numpy.testing import assert_array_equal

import priorbeam as pb

pytestmark = pytest.mark.usefixtures("folder")
Y = emitter()
A, B = np.hsplit(Y, [120])
NOISE = emitter(degrees=0, seed=9)
TYPES = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int8": "i1", "uint8": "u1"}


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 300)


def warning(text):
    return pytest.warns(pb.PriorbeamWarning, match=text)


def test_only_heimdalls_data_frames_are_kept():
    others = [
        frame(NOISE[:, :0], 1),
        frame(NOISE, 2),
        frame(NOISE, 3, hz=10**8),
        frame(NOISE, 4),
        frame(NOISE, noise=1),
    ]
    assert_array_equal(read(save("a", b"".join([*others[:3], frame(A), *others[3:], frame(B, number=7)]))), Y)
    with pytest.raises(
        pb.InputError, match="no data among its Heimdall frames .1 dummy, 1 ramp, 1 calibration"
    ):
        read(save("a", b"".join(others)))
    assert_array_equal(read(save("a", frame(Y, bits=8))), Y + 0.5 + 0.5j)


def test_a_stream_that_begins_inside_a_frame_is_not_taken_for_raw_samples():
    with pytest.warns(pb.PriorbeamWarning) as caught:
        assert_array_equal(read(save("a.iq", frame(A)[2000:] + frame(B)), "complex64", "blocks"), B)
    assert "begins inside a Heimdall frame" in str(caught[0].message)


def test_magnitudes_and_phases_are_not_taken_for_i_and_q():
    with h5py.File("a.h5", "w") as file:
        file["iq"] = np.rec.fromarrays([np.abs(Y), np.angle(Y)], names="mag,phase")
    with pytest.raises(pb.InputError, match="mag and phase"):
        read("a.h5")


def test_twelve_bits_at_the_bottom_of_an_unsigned_word_get_a_warning():
    np.save("a.npy", (np.stack([Y.real, Y.imag], axis=-1) + 2048).astype(np.uint16))
    with warning("far below the middle of their range"):
        read("a.npy")


def test_heimdalls_recorder_pads_each_frame_and_may_be_stopped_within_a_file():
    padded = [frame(A) + bytes(2**18), frame(B, number=1) + bytes(2**18)]
    names = [save(f"{k}.iqf", content) for k, content in enumerate(padded)]
    assert_array_equal(read(names), Y)
    assert_array_equal(read(save("joined.iqf", b"".join(padded))), Y)
    with warning("2.iqf ends inside its first Heimdall frame, and is left out"):
        assert_array_equal(read([*names, save("2.iqf", frame(A, number=2)[:2000])]), Y)


def test_heimdalls_files_are_put_in_time_order():
    names = sorted(save(f"{k}.iqf", frame(part, number=k)) for k, part in enumerate(np.hsplit(Y, 20)))
    assert_array_equal(read(names), Y)
    with pytest.raises(pb.InputError, match="copy.iqf repeats a frame of 3.iqf"):
        read([*names, shutil.copy("3.iqf", "copy.iqf")])


@pytest.mark.parametrize(
    ("content", "kept", "message"),
    [
        (frame(A) + frame(B, synced=0), A, "left out 1 of 2 data frames"),
        (frame(Y, synced=0), Y, "no Heimdall frame is flagged as in sync"),
        (frame(Y, clipped=2), Y, "overdriven"),
        (frame(A) + frame(B)[:-5], A, "ends inside a Heimdall frame"),
        (frame(A) + frame(B, hz=868_000_000), A, "captures differ in frequency"),
        (frame(Y, hz=868_000_000), Y, "868 MHz, but the scenario's carrier_hz is 433 MHz"),
        (frame(A)[2000:] + frame(B), B, "begins inside a Heimdall frame, so its first 2,864 bytes"),
        (frame(Y)[:-5], None, "ends inside its first Heimdall frame"),
        (frame(A) + b"damaged" + frame(B, number=1), Y, "damaged at byte 4,864"),
        (frame(A) + frame(NOISE, number=1)[:-900] + frame(B, number=2), Y, "damaged at byte 4,864"),
        (frame(A) + frame(NOISE, number=1)[9:] + frame(B, number=2), Y, "damaged at byte 4,864"),
        (frame(A) + bytes(2**18) + frame(B)[:50], A, "its last 50 bytes are left out"),
        (frame(A) + frame(B[:3]), None, "has 3 channels"),
        (frame(A) + frame(B, rate=10**6), None, "at 1 MHz"),
        (frame(emitter(5)), None, "has 5 channels, and the receiver 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_in_heimdalls_frames(content, kept, message):
    with pytest.raises(pb.InputError, match=message) if kept is None else warning(message):
        assert_array_equal(read(save("a.iq", content), carrier_hz=433e6), kept)


@pytest.mark.parametrize("form", ["RIFF", "RIFX", "RF64"])
@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize(("bits", "code"), [(8, 1), (16, 1), (24, 1), (32, 1), (32, 3), (64, 3)])
def test_every_wav_encoding(bits, code, extensible, form):
    samples = Y * 2 ** max(bits - 9, 0)
    chunks = {"before": [(b"LIST", b"odd"), (b"auxi", b"<?xml" * 9)], "after": [(b"id3 ", b"x" * 64)]}
    assert_array_equal(read(save("a.bin", wav(samples, bits, code, form, extensible, **chunks))), samples)


def test_wav_files_of_several_antennas_each_and_unfinished_ones():
    for k in (0, 2):
        scipy.io.wavfile.write(f"{k}.wav", 48_000, parts(Y[k : k + 2].T).reshape(-1, 4).astype("f4"))
    assert_array_equal(read(["0.wav", "2.wav"]), Y)
    whole = wav(Y)
    assert_array_equal(read(save("a.wav", whole[:40] + bytes(4) + whole[44:])), Y)
    with warning("ends before its WAV header says"):
        assert_array_equal(read(save("a.wav", whole[:-3])), Y[:, :-1])
    with warning("describes itself, as int16, and not with --sample-type uint8"):
        assert_array_equal(read(save("a.wav", whole), "uint8"), Y)
    with warning("recorded at 145 MHz"):
        read(
            save("a.wav", wav(Y, before=[(b"auxi", struct.pack("<H30xI", 2024, 145_000_000))])),
            carrier_hz=433e6,
        )
    scipy.io.wavfile.write("a.wav", 48_000, np.vstack([Y.real, Y.imag]).T.astype("i2"))
    with warning("every antenna's I and then"):
        read("a.wav")


def test_a_wav_file_that_cannot_be_i_and_q_is_refused():
    for tracks, message in ((Y.real[:1], "1 real channel"), (Y.real, "2 of the 4 antennas")):
        scipy.io.wavfile.write("a.wav", 48_000, tracks.T.astype("i2"))
        with pytest.raises(pb.InputError, match=message):
            read("a.wav")
    for content, message in (
        (wav(Y, 8, 7), "encoding 0x7"),
        (wav(Y.real * (1 + 1j)), "same sound"),
        (wav(Y)[:30], "truncated"),
    ):
        with pytest.raises(pb.InputError, match=message):
            read(save("a.wav", content))


@pytest.mark.parametrize(("kind", "dtype"), [(0, "i1"), (1, "<i2"), (2, "<i4"), (5, "<f4"), (6, "<f8")])
@pytest.mark.parametrize("entry", [b"\x09\x07", b"\x07\x07"])
def test_gnu_radios_segments_may_differ_between_channels(kind, dtype, entry):
    names, size = [], 2 * np.dtype(dtype).itemsize
    for k, row in enumerate(Y):
        segments = [woven(part, dtype) for part in np.split(row, [50 + k, 150, 200])]
        content = (gnuradio(data, kind, size, hz=915e6, entry=entry) + data for data in segments)
        names.append(save(f"c{k}", b"".join(content)))
    assert_array_equal(read(names, carrier_hz=915e6), Y)
    with warning("recorded at 915 MHz"):
        read(names, carrier_hz=2.4e9)


def test_gnu_radios_other_forms():
    data = woven(Y)
    assert_array_equal(read(save("vectors", gnuradio(data, size=32) + data)), Y)
    assert_array_equal(read(save("killed", gnuradio(data, size=32, length=0) + data + bytes(5))), Y)
    assert_array_equal(read(save("woven", gnuradio(data) + data), None, "interleaved"), Y)
    save("detached.dat.hdr", gnuradio(woven(A), size=32) + gnuradio(woven(B), size=32))
    assert_array_equal(read(save("detached.dat", data)), Y)
    rows = [woven(row[k:]) for k, row in enumerate(Y)]
    late = [save(f"c{k}", gnuradio(row, seconds=0.25 + k * 1e-6) + row) for k, row in enumerate(rows)]
    with warning("only the 197 samples"):
        assert_array_equal(read(late), Y[:, 3:])
    with pytest.raises(pb.InputError, match="real samples"):
        read(save("a", gnuradio(data, complex_=False) + data))
    with warning("ends before its GNU Radio header says"):
        assert_array_equal(read(save("a", gnuradio(data, size=32) + data[:-8])), Y[:, :-1])
    for kept in (20, 60, 148):
        with warning("no whole GNU Radio header"):
            assert_array_equal(read(save("a", gnuradio(data, size=32) + data + gnuradio(data)[:kept])), Y)


def test_padding_is_left_out_and_a_cut_dataset_is_read_as_far_as_it_goes():
    with warning("ends with 5,000 samples of zeros"):
        assert_array_equal(read(save("a.iq", woven(Y) + bytes(160_000)), "complex64", "interleaved"), Y)
    with warning("ends before its last capture begins"):
        assert_array_equal(read(sigmf("b", A, [{}, {"sample_start": 150}])), A)


def compound(names, dtype):
    return np.rec.fromarrays([Y.real.astype(dtype), Y.imag.astype(dtype)], names=names)


FORMS = {
    "transposed": Y.T,
    "fortran": np.asfortranarray(Y),
    "big-endian": Y.astype(">c8"),
    "spare axes": Y[None, :, None],
    "parts last": parts(Y.T).astype("i2"),
    "parts first": np.stack([Y.real, Y.imag]),
    "parts between": np.stack([Y.real, Y.imag], axis=1)[None],
    "I and Q": compound("I,Q", "i2"),
    "real and imag": compound("real,imag", "f4"),
}


@pytest.mark.parametrize("form", FORMS)
def test_arrays_of_every_form(form):
    with h5py.File("a.capture", "w", userblock_size=1024) as file:
        file.create_dataset("run/iq", data=FORMS[form], compression="gzip")
        file["rate"] = 1e6
    np.save("a.npy", FORMS[form])
    np.savez("a.npz", FORMS[form])
    for name in ("a.capture", "a.capture:/run/iq", shutil.copy("a.npy", "a.dat"), "a.npz"):
        assert_array_equal(read(name), Y)


def test_arrays_for_each_channel_or_each_part():
    samples = emitter(12)
    with h5py.File("a.h5", "w") as file:
        file.update({f"rx{k}": row for k, row in enumerate(samples)})
    assert_array_equal(read("a.h5", antennas=12), samples)
    assert_array_equal(read(["a.h5:rx1", "a.h5:rx0"], antennas=2), samples[1::-1])
    scipy.io.savemat("a.mat", {"I": Y.real, "Q": Y.imag, "t": np.arange(200)})
    scipy.io.savemat("b.mat", {"y": Y, "t": np.arange(200)})
    np.save("a.npy", Y.T.ravel())
    for arguments in (["a.mat"], ["b.mat"], ["a.npy", None, "interleaved"]):
        assert_array_equal(read(*arguments), Y)


def test_a_posterior_is_not_taken_for_echoes():
    pb.save_posterior("p.npz", pb.estimate(listener(), None, Y))
    with pytest.raises(pb.InputError, match="has no array 'echoes'"):
        read("p.npz")


def test_hdf5_keeps_the_axes_of_a_sequences_snapshots():
    scenario, echoes = pb.example("one-target"), emitter(8, 10 * 7).reshape(8, 10, 7)
    with h5py.File("a.h5", "w") as file:
        file["y"] = echoes
    found = np.hstack(list(pb.Recording("a.h5").pieces(8, scenario=scenario)))
    assert_array_equal(found.reshape(8, 7, 10), echoes.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("echoes", "message"),
    [
        (parts(Y[:2]), "axis 1 or on axis 3"),
        (np.round(np.cov(Y[:2]), 2), "a covariance"),
        (np.vstack([Y.real[:2], Y.imag[:2]]), "I and Q side by side"),
        (np.where(np.arange(200) == 150, np.nan, Y[:2]), "row 1, column 151 is NaN"),
    ],
)
def test_arrays_that_are_not_snapshots_are_refused_from_python_and_from_files(echoes, message):
    np.save("y.npy", echoes)
    for given in (echoes, pb.Recording("y.npy")):
        with pytest.raises(pb.InputError, match=message):
            pb.estimate(listener(2), None, given)


@pytest.mark.parametrize("name", TYPES)
def test_each_raw_type_is_read_exactly_and_told_from_the_others(name):
    samples = emitter(count=1000) * {"int8": 1, "uint8": 1, "int16": 11}.get(
        name, np.sqrt(np.arange(1, 1001))
    )
    save("a.iq", woven(samples, TYPES[name], 128 * (name == "uint8")))
    # An RTL-SDR's zero is half way between 127 and 128.
    expected = samples + (0.5 + 0.5j) * (name == "uint8")
    np.testing.assert_allclose(read("a.iq", name, "interleaved"), expected, rtol=1e-6)
    for other in TYPES.keys() - {name}:
        with pytest.raises((pb.InputError, pb.PriorbeamWarning), match=f"try --sample-type {name}$"):
            read("a.iq", other, "interleaved")


def test_big_endian_raw_samples_are_named():
    with warning("look like big-endian int16"):
        read(save("a.iq", woven(9 * Y, ">i2")), "int16", "interleaved")


@pytest.mark.parametrize("antennas", [2, 3, 5, 8])
@pytest.mark.parametrize("signal", [None, np.exp(1.1j * np.arange(999))], ids=["noise", "tone"])
def test_a_wrong_layout_is_named_and_a_right_one_is_not(antennas, signal):
    samples = emitter(antennas, 999, -40, signal=signal) * 9
    for right, wrong in (("blocks", "interleaved"), ("interleaved", "blocks")):
        (samples if right == "blocks" else samples.T).astype("<c8").tofile("a.iq")
        assert_array_equal(read("a.iq", "complex64", right, antennas=antennas), samples)
        if signal is None or right == "interleaved":
            with warning(f"try --layout {right}"):
                read("a.iq", "complex64", wrong, antennas=antennas)


def test_the_order_of_files():
    samples = emitter(12)
    names = [save(f"run7/rx{k + 1}_2024.iq", woven(row)) for k, row in enumerate(samples)]
    assert_array_equal(read(names[::-1], "complex64", antennas=12), samples[::-1])
    for order in (sorted(names), sorted(names, key=lambda name: name.replace("_", "!"))):
        with warning("read in the order of their numbers, 1 to 12"):
            assert_array_equal(read(order, "complex64", antennas=12), samples)
    with warning("they are read as given"):
        assert_array_equal(read([names[k] for k in (9, 1, 3, 5)], "complex64"), samples[[9, 1, 3, 5]])


def test_too_few_raw_files_are_never_split_to_make_up_the_channels():
    with pytest.raises(pb.InputError, match="has 2 channels, and the receiver 4"):
        read([save(f"c{k}.iq", woven(Y[k])) for k in range(2)], "complex64", "interleaved")


def test_a_file_given_twice():
    names = [save(f"c{k}.iq", woven(row)) for k, row in enumerate(Y[:3])]
    with pytest.raises(pb.InputError, match="given twice, once as c1.iq"):
        read([*names, Path("c1.iq").absolute()], "complex64")
    with warning("c3.iq holds the same samples as c1.iq"):
        read([*names, shutil.copy("c1.iq", "c3.iq")], "complex64")


@pytest.mark.parametrize(
    ("content", "message"),
    [(gzip.compress(woven(Y)), "unpack it"), (b"fLaC" + bytes(60), "FLAC"), (b"1,2\n" * 96, "is text")],
    ids=["gzip", "flac", "text"],
)
def test_other_files_are_never_read_as_raw_samples(content, message):
    with pytest.raises(pb.InputError, match=message):
        read(save("a.iq", content), "int8", "interleaved")


@pytest.mark.parametrize("kind", ["wav", "heimdall", "hdf5", "npy", "", "gz", "zip"])
def test_memory_does_not_grow_with_a_recording(kind, monkeypatch):
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 2**14)
    samples = np.tile(Y, 2000)
    if kind in ("wav", "heimdall"):
        save("a", wav(samples, 32, 3) if kind == "wav" else frame(samples))
    elif kind == "hdf5":
        with h5py.File("a", "w") as file:
            file["y"] = samples
    elif kind == "npy":
        with Path("a").open("wb") as file:
            np.save(file, samples)
    else:
        sigmf("b", samples), archive("a", kind)
    tracemalloc.start()
    total = sum(piece.sum() for piece in pb.Recording("a").pieces(4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == samples.sum() and peak < samples.nbytes / 4
