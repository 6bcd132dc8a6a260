"""Labelled, transposed, long and large tables, and the forms of users' channels."""

import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from files.writers import emitter, parts, save
from numpy.testing import assert_allclose, assert_array_equal

import priorbeam as pb
from priorbeam.files import cells, plain
from priorbeam.files.arrays import read_array
from priorbeam.files.channels import load_channels

pytestmark = pytest.mark.usefixtures("folder")
GAINS = np.array([1, 0.5j, -0.25])
H = emitter(3, 4)


def expecting(warning):
    return pytest.warns(pb.PriorbeamWarning, match=warning) if warning else contextlib.nullcontext()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (",mag,phase_deg|Rx 10,0.25,180|Rx 8,1,0|Rx 9,0.5,90", None),
        ("Port;re;im|ant_1;1;0|ant_2;0;0,5|ant_3;-0,25;0", None),
        ("mag phase_deg|CH1 1 0|CH2 0.5 90|CH3 0.25 180", None),
        ("re,im,channel|0,0.5,rx2|1,0,rx1|-0.25,0,rx3", None),
        ("A1,1+0j|A2,0.5j|A3,-0.25+0j", None),
        ("name,re,im|A,1,0|B,0,0.5|C,-0.25,0", None),
        (",re,im|RX1 (ref),1,0|RX2,0,0.5|RX10,-0.25,0", None),
        (",re,im|RX1 (ref),1,0|RX3,0,0.5|RX2,-0.25,0", "out of order, and the rows are read as they stand"),
        ("name,re,im|RX C,1,0|RX A,0,0.5|RX B,-0.25,0", "out of order, and the rows are read as they stand"),
        ("Run,3||ch,re,im|RX1,1,0|RX2,0,0.5|RX3,-0.25,0", None),
        (",re,im|reference,1,0|rx2,0,0.5|rx3,-0.25,0", None),
        ("Channel,re,im,note|RX1,1,0,good|RX2,0,0.5,good|RX3,-0.25,0,poor", "ignored column 4"),
        ("Channel,re,im|,-,-|RX1,1,0|RX2,0,0.5|RX3,-0.25,0", None),
        ("amplitude,1,0.5,0.25|phase_deg,0,90,180", None),
        ("Board 7|Channel\t3\t1\t2|Real\t-0.25\t1\t0|Imag\t0\t0\t0.5", None),
        (",0,1,2|re,1,0,-0.25|im,0,0.5,0", None),
        (",RX2,RX1,RX3|re,0,1,-0.25|im,0.5,0,0", None),
        ("channel,re,im|1,1,0|2,0,0.5|3,-0.25,0|Mean,0.25,0.17", "row 'Mean' on line 5"),
        ("amp,amp_sigma,phase_deg|1,0.1,0|0.5,0.2,90|0.25,0.1,180", "'amp_sigma'"),
        ("amp,phase_deg,phase_err_deg|1,0,1|0.5,90,2|0.25,180,1", "'phase_err_deg'"),
        ("amp,phase_error_deg|1,0|0.5,90|0.25,180", None),
        ("amp,phase|1,0|0.5,90|0.25,180", None),
    ],
)
def test_calibrations_with_labels(text, warning):
    with expecting(warning):
        assert_allclose(pb.load_calibration(save("c.csv", text.replace("|", "\n"))), GAINS, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        (",re,im|lane2,0,0.5|lane1,1,0", "could number the rows or only name them"),
        ("re,im|1,(0.5)|(2),(3)|1,1", "line 3: '.2.' is not a number"),
        ("PhaseCompensation (deg)|0|90", "corrections"),
        ("channel,correction|1,1+0j|2,0.5j", "corrections"),
        (",ch1,ch2|re,1,|im,0,1", "columns counted as lines: line 3, column 2 is empty"),
        ("ch,notes,re,im|1,good,1,0|2,poor,,1", "line 3, column 3 is empty"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds text")
def test_calibrations_that_are_refused(text, refusal):
    with pytest.raises(pb.InputError, match=refusal):
        pb.load_calibration(save("c.csv", text.replace("|", "\n")))


def test_a_calibration_in_several_variables():
    np.savez(
        "c.npz", channel=[3, 1, 2], amplitude=[0.25, 1, 0.5], phase_rad=np.pi * np.array([1, 0, 0.5]), fs=1e6
    )
    scipy.io.savemat("c.mat", {"cal": {"re": GAINS.real[:, None], "im": GAINS.imag}})
    for name in ("c.npz", "c.mat", "c.mat:cal"):
        assert_allclose(pb.load_calibration(name), GAINS, atol=1e-12)


def rows(labels, values, header=""):
    return save(
        "h.csv",
        "\n".join([header, *(",".join(map(str, [x, *row])) for x, row in zip(labels, values, strict=True))]),
    )


def saved(array):
    np.save("h.npy", array)
    return "h.npy"


def sparse_v73():
    matrix = scipy.sparse.csc_array(H)
    with h5py.File("h.mat", "w") as file:
        file["H/data"] = np.rec.fromarrays([matrix.data.real, matrix.data.imag], names="real,imag")
        file["H/ir"], file["H/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        file["H"].attrs["MATLAB_sparse"] = np.uint64(3)
    return "h.mat"


def mat(**arrays):
    scipy.io.savemat("h.mat", arrays)
    return "h.mat"


CHANNELS = {
    "users in the file's order": (lambda: rows(["ue3", "ue10", "ue2"], H, "user,0,1,2,3"), None),
    "names beside numbered columns": (lambda: rows(["phone", "car", "drone"], H, "user,0,1,2,3"), None),
    "labels of several words": (lambda: rows(["phone 1", "car2", "drone"], H, ",a,b,c,d"), None),
    "antennas as rows": (lambda: rows(["tx2", "tx1", "tx3", "tx4"], H.T[[1, 0, 2, 3]], ",ue1,ue2,ue3"), None),
    "long, by antenna": (
        lambda: rows(
            [f"UE{k}" for k in range(3)] * 4, zip(np.repeat(range(4), 3), H.T.ravel(), strict=True), "ue,tx,h"
        ),
        None,
    ),
    "summaries": (lambda: rows(["a", "b", "c", "Average", "Max"], [*H, H[0], H[1]]), "ignored the row"),
    "parts first": (lambda: saved(np.stack([H.real, H.imag])), None),
    "pairs in an array": (lambda: saved(parts(H).reshape(3, 8)), "could be blocks"),
    "Sionna's users": (lambda: saved(H.reshape(1, 3, 1, 1, 4, 1, 1)), None),
    "DeepMIMO's users": (lambda: saved(H.reshape(3, 1, 4, 1)), None),
    "one user's antennas": (lambda: saved(H.reshape(1, 3, 4, 1)), "axis 2 is read as 3 users"),
    "size and phase": (lambda: mat(magnitude=np.abs(H), phase_rad=np.angle(H)), None),
    "sparse in 7.3": (sparse_v73, None),
    "dense beside sparse": (lambda: mat(H=H, mask=scipy.sparse.csc_matrix(np.eye(3))), None),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_every_form_of_channel_gives_the_same_users(name):
    write, warning = CHANNELS[name]
    with expecting(warning):
        assert_allclose(load_channels(write(), 4), H, atol=1e-12)


def test_doubtful_channels():
    assert_array_equal(load_channels(rows(["ue1"], H[:1], ",a,b,c,d"), 4), H[:1])
    with expecting("no imaginary part"):
        assert_array_equal(load_channels(mat(H_re=H.real, H_im=H.imag) + ":H_re", 4), H.real)
    with expecting("row 5 is the sum of the others"):
        load_channels(saved(np.vstack([users := emitter(4, 6), users.sum(axis=0)])), 6)


def test_echoes_with_a_row_for_each_sample_and_antenna():
    samples = emitter(3, 5)
    lines = [f"{n},{k},{value.real},{value.imag}" for (n, k), value in np.ndenumerate(samples.T)]
    assert_array_equal(
        read_array(save("y.csv", "\n".join(["sample,rx,I,Q", *lines])), "echoes", (3, None)), samples
    )


def test_phase_shifters_weights_in_blocks_are_told_by_their_modulus():
    weights = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (8, 10)))
    np.savetxt("w.csv", parts(weights).reshape(8, 20))
    assert_array_equal(pb.load_design("w.csv", pb.example("one-target")).precoder, weights)
    np.savetxt("w.csv", np.hstack([weights.real, weights.imag]))
    with expecting("read as blocks"):
        assert_array_equal(pb.load_design("w.csv", pb.example("one-target")).precoder, weights)


LONG = emitter(2, 3000) / 8
NAMED = "I1,Q1,I2,Q2\n" + "".join(",".join(map(str, row)) + "\n" for row in parts(LONG.T).reshape(-1, 4))
LARGE = {
    "named": NAMED,
    "bare": NAMED.partition("\n")[2].replace(",", "  "),
    "spreadsheet": "Run 4\n\n" + NAMED.replace(",", ";").replace(".", ",").replace("\n", ";\r\n"),
    "complex": ",0,1\n"
    + "".join(f"{n},{a:.3f},({b:.3f})\n" for n, (a, b) in enumerate(LONG.T)).replace("j,", "i,"),
    "interrupted": NAMED.replace("\n", "\n# a note\n\n", 700).replace("\n# a note\n\n", "\n", 699),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_large_table_is_parsed_by_numpy_to_the_same_values(name, monkeypatch):
    save("y.csv", LARGE[name])
    monkeypatch.setattr(plain, "_BLOCK", 250)
    parsed = []
    monkeypatch.setattr(
        "priorbeam.files.tables.number", lambda cell: parsed.append(cell) or cells.number(cell)
    )
    assert_array_equal(read_array("y.csv", "echoes", (2, None)), LONG.T)
    assert len(parsed) < 4 * 800
    monkeypatch.setattr(plain, "_MARGIN", 10**6)
    assert_array_equal(read_array("y.csv", "echoes", (2, None)), LONG.T)


@pytest.mark.parametrize(
    ("line", "message"), [("1,2,x,4", ": 'x' is not"), ("1,2,3", ", column 4"), ("1,1e999,3,4", ", column 2")]
)
def test_a_fault_deep_in_a_large_table_is_found_by_its_line(line, message, monkeypatch):
    monkeypatch.setattr(plain, "_BLOCK", 250)
    lines = NAMED.split("\n")
    with pytest.raises(pb.InputError, match=f"line 1501{message}"):
        read_array(save("y.csv", "\n".join([*lines[:1500], line, *lines[1500:]])), "echoes", (2, None))


@pytest.mark.parametrize("frame", [False, True])
def test_a_very_long_row_for_each_channel(frame):
    samples = np.tile(LONG, 4)
    lines = [",".join([str(k)] * frame + list(map(str, row))) for k, row in enumerate(samples)]
    save("y.csv", "\n".join(["," + ",".join(map(str, range(12_000)))] * frame + lines))
    assert_array_equal(read_array("y.csv", "echoes", (2, None)), samples)
