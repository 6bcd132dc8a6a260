"""Whole commands on files that are easy to misread. Each gives the right result, or names the cause."""

import glob
import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from files.writers import archive, collection, emitter, frame, gnuradio, parts, save, sigmf, woven

Y = emitter()
GAINS_DB, PHASES = np.array([0, -0.7, 1.2, 0.4]), np.array([0, 33, -71, 140])
H = np.round(np.random.default_rng(3).normal(size=(3, 4, 2)) @ [1, 1j], 3)
PAIRS = parts(H).reshape(3, 8)
TARGET = "[[target]]\nuniform = [-65, 65]\nsnr_db = 10\n"
RADAR = """angles = "broadside"
symbols = 8
transmitter = {elements = 4, control = "digital"}
receiver = {elements = 4}
"""
SPATIAL = {"extensions": [{"name": "spatial", "version": "1.1.0", "optional": False}]}
RAW = "--sample-type complex64"


def listen(antennas=4, top="", receiver=""):
    save(
        "scene.toml", f'angles = "broadside"\n{top}\n[receiver]\nelements = {antennas}\n{receiver}\n{TARGET}'
    )


def serve(channel):
    save("scene.toml", f'{RADAR}{TARGET}[[user]]\nchannel = "{channel}"\nsinr_db = 0\n')
    return channel


def calibrated(name="c.csv"):
    listen(receiver=f'calibration = "{name}"')
    np.save("y.npy", Y * (10 ** (GAINS_DB / 20) * np.exp(1j * np.radians(PHASES)))[:, None])
    return name


def table(name, header, *columns):
    save(name, "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]))


def each(capture=lambda k: {}, rows=Y, **stated):
    return [sigmf(f"c{k}", row, [capture(k)], **stated) for k, row in enumerate(rows)]


def standard_wav(name, samples):
    with wave.open(name, "wb") as file:
        file.setparams((2 * len(samples), 2, 10**6, 0, "NONE", ""))
        file.writeframes(woven(samples, "<i2"))


def hdf5():
    with h5py.File("a.h5", "w") as file:
        file["echoes"] = Y


def late_channels():
    tone = emitter(count=203, signal=np.exp(0.7j * np.arange(203)))
    collection(each(lambda k: {"global_index": k}, [tone[k, k : k + 200] for k in range(4)]))


def named_users(*more, first=PAIRS[0, 0]):
    rows = np.vstack([PAIRS, PAIRS.sum(axis=0)][: 1 + len(more)]).astype(object)
    rows[0, 0] = first
    header = "user," + ",".join(f"re{k},im{k}" for k in range(1, 5))
    table(serve("h.csv"), header, ["phone", "car", "drone", *more], *rows.T)


NAMES = "west", "mid-west", "mid-east", "east"
BEARINGS = {
    # name: (what writes the files, the command's echoes, any warning)
    "sigmf-retuned": (
        lambda: (
            listen(top="carrier_hz = 433.92e6"),
            sigmf(
                "a",
                np.hstack([Y, emitter(spacing=0.6, seed=2)]),
                [{"frequency": 433.92e6}, {"sample_start": 200, "frequency": 520e6}],
            ),
        ),
        "a.sigmf-meta",
        "captures differ in frequency, from 433.92 MHz to 520 MHz",
    ),
    "sigmf-channel-index": (
        lambda: [sigmf(name, Y[k], spatial_channel_index=k, **SPATIAL) for k, name in enumerate(NAMES)],
        "*.sigmf-meta",
        None,
    ),
    "sigmf-phase-offset": (
        lambda: collection(
            each(
                lambda k: {"spatial_phase_offset": 20 * k},
                Y * np.exp(1j * np.radians([[0], [20], [40], [60]])),
                **SPATIAL,
            )
        ),
        "a.sigmf-collection",
        None,
    ),
    "sigmf-global-index": (late_channels, "a.sigmf-collection", "only the 197 samples that they share"),
    "sigmf-cal-segment": (
        lambda: sigmf(
            "a",
            np.hstack([9 * emitter(count=50, degrees=0), Y]),
            [{"spatial_calibration": {"caltype": "xcorr"}}, {"sample_start": 50}],
            **SPATIAL,
        ),
        "a.sigmf-meta",
        None,
    ),
    "sigmf-archive-collection": (lambda: (collection(each()), archive("a.sigmf")), "a.sigmf", None),
    "sigmf-archive-gz": (lambda: (sigmf("cap/a", Y), archive("a.sigmf.gz", "gz")), "a.sigmf.gz", None),
    "sigmf-headers-each": (
        lambda: sigmf(
            "a",
            b"HEAD" + woven(Y[:, :100], "<i2") + b"HEAD" + woven(Y[:, 100:], "<i2"),
            [{"header_bytes": 4}, {"sample_start": 100, "header_bytes": 4}],
            datatype="ci16_le",
            num_channels=4,
            dataset="a.dat",
        ),
        "a.sigmf-meta",
        None,
    ),
    "sigmf-trailing": (
        lambda: sigmf("a", woven(Y) + b"\x7f" * 20, num_channels=4, dataset="a.dat", trailing_bytes=20),
        "a.sigmf-meta",
        None,
    ),
    "kraken-5frames": (
        lambda: save("a.iq", b"".join(frame(part, number=k) for k, part in enumerate(np.hsplit(Y, 5)))),
        f"a.iq {RAW} --layout blocks",
        None,
    ),
    "kraken-1frame": (lambda: save("a.iqf", frame(Y)), f"a.iqf {RAW} --layout blocks", None),
    "kraken-no-flags": (lambda: save("a.iqf", frame(Y)), "a.iqf", None),
    "raw-npy-with-type": (lambda: np.save("a.npy", Y.astype("c8")), f"a.npy {RAW} --layout blocks", None),
    "raw-glob-12": (
        lambda: (listen(12), [save(f"ch{k}.cfile", woven(row)) for k, row in enumerate(emitter(12))]),
        f"ch*.cfile {RAW}",
        "out of order, as a shell sorts them",
    ),
    "wav-stereo-each": (
        lambda: [standard_wav(f"c{k}.wav", Y[k : k + 1]) for k in range(4)],
        "c?.wav --sample-type int16",
        None,
    ),
    "wav-8ch": (lambda: standard_wav("a.wav", Y), "a.wav --sample-type int16 --layout interleaved", None),
    "wav-no-flags": (lambda: standard_wav("a.wav", Y), "a.wav", None),
    "gr-meta-inline": (
        lambda: [save(f"c{k}.dat", gnuradio(woven(row)) + woven(row)) for k, row in enumerate(Y)],
        f"c?.dat {RAW}",
        None,
    ),
    "hdf5": (hdf5, "a.h5", None),
    "y-bare-blocks": (
        lambda: np.savetxt("y.csv", np.vstack([Y.real, Y.imag]).T, delimiter=","),
        "y.csv",
        "read as blocks (all real parts, then all imaginary ones), which fit better than pairs",
    ),
    "y-bare-pairs": (lambda: np.savetxt("y.csv", parts(Y.T).reshape(-1, 8), delimiter=","), "y.csv", None),
    "y-view-as-real": (lambda: np.save("y.npy", parts(Y)), "y.npy", None),
    "y-leading-one": (lambda: np.save("y.npy", Y[None]), "y.npy", None),
    "c-labels": (
        lambda: table(
            calibrated(), "Channel,gain_db,phase_deg", ["RX1", "RX2", "RX3", "RX4"], GAINS_DB, PHASES
        ),
        "y.npy",
        None,
    ),
    "c-mat-two-vars": (
        lambda: scipy.io.savemat(calibrated("c.mat"), {"gain_db": GAINS_DB, "phase_deg": PHASES}),
        "y.npy",
        None,
    ),
    "c-with-std": (
        lambda: table(
            calibrated(), "gain_db,phase_deg,phase_std_deg", GAINS_DB, PHASES, [0.5, 0.6, 0.4, 0.7]
        ),
        "y.npy",
        "ignored the column 'phase_std_deg'",
    ),
    "c-wide": (
        lambda: table(
            calibrated(), ",ch0,ch1,ch2,ch3", ["gain_db", "phase_deg"], *zip(GAINS_DB, PHASES, strict=True)
        ),
        "y.npy",
        None,
    ),
}


def run(cli, command, status=0):
    """With patterns expanded as a shell does."""
    words = [name for word in command.split() for name in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
    return cli(" ".join(words) + " --json", status=status)


def says(found, warning):
    return [warning in each for each in found["warnings"]] == [True] if warning else not found["warnings"]


@pytest.mark.parametrize("name", BEARINGS)
def test_the_bearing_is_right(cli, name):
    write, echoes, warning = BEARINGS[name]
    listen()
    write()
    found = run(cli, f"estimate scene.toml {echoes}")
    assert found["targets"][0]["mean_deg"] == pytest.approx(25, abs=0.6)
    assert says(found, warning), found["warnings"]


@pytest.mark.parametrize("name", ["kraken-no-flags", "wav-no-flags", "hdf5", "sigmf-archive-gz"])
def test_calibrate_reads_recordings_too(cli, name):
    listen()
    BEARINGS[name][0]()
    found = run(cli, f"calibrate scene.toml {BEARINGS[name][1]} --truth 25 -o c.csv")
    assert [each["phase_deg"] for each in found["channels"]] == pytest.approx([0] * 4, abs=4)


USERS = {
    "h-pandas-named": (
        lambda: table(serve("h.csv"), ",ant0,ant1,ant2,ant3", ["ue1", "ue2", "ue3"], *H.T),
        None,
    ),
    "h-total-row": (lambda: named_users("Total"), "ignored the row 'Total' on line 5"),
    "h-view-as-real": (lambda: np.save(serve("h.npy"), parts(H)), None),
    "h-savetxt-view": (lambda: np.savetxt(serve("h.csv"), PAIRS, delimiter=","), "read as pairs"),
    "h-pandas-long": (
        lambda: table(
            serve("h.csv"), "user,antenna,re,im", *np.indices((3, 4)).reshape(2, -1), *parts(H.ravel()).T
        ),
        None,
    ),
    "h-real-imag-vars": (
        lambda: scipy.io.savemat(serve("h.mat"), {"H_real": H.real, "H_imag": H.imag}),
        None,
    ),
    "h-sparse": (lambda: scipy.io.savemat(serve("h.mat"), {"Hs": scipy.sparse.csc_matrix(H)}), None),
}


@pytest.mark.parametrize("name", USERS)
def test_three_users_are_served(cli, name):
    USERS[name][0]()
    found = run(cli, "design scene.toml --effort quick -o d.npz")
    assert len(found["users"]) == 3 and says(found, USERS[name][1]), found["warnings"]
    stored = np.load("d.npz")
    powers = np.abs(H @ np.hstack([stored["beamformers"], stored["sensing_beams"]])) ** 2
    assert np.all(np.diag(powers) > 0.99 * (powers.sum(axis=1) - np.diag(powers) + 1))


@pytest.mark.parametrize("layout", ["blocks", "pairs"])
def test_bare_beamformers_are_read_so_that_they_serve_their_users(cli, layout):
    np.save(serve("h.npy"), H)
    beams = np.linalg.pinv(H) * (scale := 2 / np.linalg.norm(np.linalg.pinv(H)))
    columns = np.hstack([beams.real, beams.imag]) if layout == "blocks" else parts(beams).reshape(4, 6)
    np.savetxt("v.csv", columns, delimiter=",")
    found = run(cli, "evaluate scene.toml v.csv")
    assert [user["sinr_db"] for user in found["designs"][0]["users"]] == pytest.approx(
        [20 * np.log10(scale)] * 3
    )
    assert says(found, "read as blocks" if layout == "blocks" else None), found["warnings"]


ESTIMATE, DESIGN = "estimate scene.toml", "design scene.toml --effort quick"
CAUSES = {
    # name: (what writes the files, the command, its status, what its error or a warning says)
    "sigmf-frequency": (
        lambda: (listen(top="carrier_hz = 433.92e6"), sigmf("a", Y, [{"frequency": 868e6}])),
        f"{ESTIMATE} a.sigmf-meta",
        0,
        "recorded at 868 MHz, but the scenario's carrier_hz is 433.92 MHz",
    ),
    "sigmf-rates-differ": (
        lambda: (each(), sigmf("c3", Y[3], sample_rate=2e6)),
        f"{ESTIMATE} c?.sigmf-meta",
        2,
        "c2.sigmf-meta has 1 MHz, and c3.sigmf-meta 2 MHz",
    ),
    "sigmf-sha-bad": (
        lambda: sigmf("a", Y, sha512="ab" * 64),
        f"{ESTIMATE} a.sigmf-meta",
        2,
        "fails the checksum",
    ),
    "sigmf-archive-two": (
        lambda: (sigmf("cap/a", Y), sigmf("cap/b", emitter(degrees=-40)), archive("a.sigmf")),
        f"{ESTIMATE} a.sigmf",
        2,
        "holds 2 recordings (cap/a, cap/b)",
    ),
    "sigmf-collection-missing": (
        lambda: (collection(each()), Path("c2.sigmf-meta").unlink()),
        f"{ESTIMATE} a.sigmf-collection",
        2,
        "c2.sigmf-meta is missing",
    ),
    "raw-same-file-twice": (
        lambda: [save(f"c{k}.cfile", woven(row)) for k, row in enumerate(Y)],
        f"{ESTIMATE} c0.cfile c1.cfile c1.cfile c3.cfile {RAW}",
        2,
        "c1.cfile is given twice",
    ),
    "raw-wrong-layout": (
        lambda: Y.astype("<c8").tofile("a.cfile"),
        f"{ESTIMATE} a.cfile {RAW} --layout interleaved",
        0,
        "try --layout blocks",
    ),
    "wrong-sample-type": (
        lambda: save("capture.bin", woven(20 * Y, "<i2")),
        f"{ESTIMATE} capture.bin --layout interleaved {RAW}",
        2,
        "try --sample-type int16",
    ),
    "y-square": (
        lambda: (listen(8), np.save("y.npy", emitter(8, 8).T)),
        f"{ESTIMATE} y.npy",
        0,
        "y.npy is square",
    ),
    "y-frames": (lambda: np.save("y.npy", Y.reshape(4, 4, 50)), f"{ESTIMATE} y.npy", 2, "must be 4 × S"),
    "covariance": (
        lambda: np.save("R.npy", np.cov(emitter(5))),
        "estimate listening R.npy",
        2,
        "a covariance",
    ),
    "c-rad-unwrapped": (
        lambda: table(calibrated(), "amplitude,phase", [1, 0.9, 1.1, 1], [0, 2.6, 5.1, 7.7]),
        f"{ESTIMATE} y.npy",
        0,
        "'phase' has no unit",
    ),
    "c-correction": (
        lambda: table(calibrated(), "gain_correction_db,phase_correction_deg", -GAINS_DB, -PHASES),
        f"{ESTIMATE} y.npy",
        2,
        "gains or the corrections",
    ),
    "h-save-ascii": (lambda: np.savetxt(serve("h.txt"), H.real), DESIGN, 0, "no imaginary part"),
    "h-npy-vstack": (
        lambda: np.save(serve("h.npy"), np.vstack([H.real, H.imag]) / 9),
        DESIGN,
        1,
        "or be the real and imaginary parts of 3",
    ),
    "h-sionna-1user-subcarriers": (
        lambda: np.save(
            serve("h.npy"), np.outer(H[0], np.exp(0.3j * np.arange(12))).reshape(1, 1, 1, 1, 4, 1, 12)
        ),
        DESIGN,
        1,
        "1 × 1 × 1 × 1 × 4 × 1 × 12, and its axis 7 is read as 12 users",
    ),
    "h-octave-binary": (
        lambda: save(serve("h.mat"), b"Octave-1-L\0\1\0\0\0H" + bytes(200)),
        DESIGN,
        2,
        "save -v7",
    ),
    "empty-cell-column": (lambda: named_users(first=""), DESIGN, 2, "line 2, column 2 is empty"),
    "too-many-targets": (
        lambda: save("scene.toml", RADAR + 65 * TARGET),
        DESIGN,
        2,
        "65 targets pass the limit of 64",
    ),
    "too-many-scatterers": (
        lambda: save("scene.toml", RADAR + TARGET + 1025 * "[[scatterer]]\nat = 70\ninr_db = 0\n"),
        DESIGN,
        2,
        "1,025 scatterers pass the limit of 1,024",
    ),
    "too-many-users": (
        lambda: np.save(serve("h.npy"), np.resize(H, (257, 4))),
        DESIGN,
        2,
        "257 users pass the limit of 256",
    ),
}


@pytest.mark.parametrize("name", CAUSES)
def test_the_cause_is_named(cli, name):
    write, command, status, cause = CAUSES[name]
    listen()
    write()
    found = run(cli, command, status)
    assert cause in (found["error"] if status == 2 else "\n".join(found["warnings"]))
