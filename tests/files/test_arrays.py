import io
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import priorbeam as pb
from priorbeam.files.arrays import read_array, write_arrays

VALUES = np.array([[1 + 2j, -0.5 - 0.25j, 3j], [4, 1e-3 - 1j, -2.5 + 1.5j]])
PAIRED = "1,2,-0.5,-0.25,0,3\n4,0,0.001,-1,-2.5,1.5\n"


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
            file.create_dataset(name.replace("__", "/"), data=stored).attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npy": lambda path: np.save(path, VALUES),
    "a.npz": lambda path: np.savez_compressed(path, Echoes=VALUES, other=np.ones(4)),
    "v4.mat": lambda path: scipy.io.savemat(path, {"y": VALUES, "fs": 1e6}, format="4"),
    "v5.mat": lambda path: scipy.io.savemat(
        path, {"run": {"echoes": VALUES, "t": [1, 2]}}, do_compression=True
    ),
    "v73.mat": lambda path: save_v73(path, run__echoes=VALUES, other=np.ones((2, 2)) + 0j),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_load_and_are_refused_when_truncated(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read_array(path, "echoes"), VALUES)
    whole = path.read_bytes()
    for kept in (0, 10, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:kept])
        with pytest.raises(pb.InputError, match=name):
            read_array(path, "echoes")


def test_a_variable_is_picked_after_a_colon(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": {"a": VALUES, "b": 2 * VALUES}, "c": VALUES.T})
    np.testing.assert_array_equal(read_array(f"{path}:s.b", "echoes"), 2 * VALUES)
    with pytest.raises(pb.InputError, match="holds s.a, s.b, c; name one after a colon"):
        read_array(path, "echoes")
    with pytest.raises(pb.InputError, match="did you mean 's.b'"):
        read_array(f"{path}:s.bb", "echoes")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5-0.25i,3i\n4,1e-3-1i,-2.5+1.5i",
        "(1+2j), (-0.5-0.25j), (0+3j)\r\n(4+0j), (0.001-1j), (-2.5+1.5j)\r\n",
        "1 + 2i   -0.5 - 0.25i   0 + 3i\n4 + 0i   0.001 - 1i   -2.5 + 1.5i\n",
        "1+2i,-0.5+-0.25i,0+3i\r4+0i,0.001+-1i,-2.5+1.5i\r",
        "Messung für Kanal 1\n\n1+2i;-0,5-0,25i;3i;\n;;;\n4;0,001-1i;-2,5+1,5i;\n",
        ",0,1,2\n0,(1+2j),(-0.5-0.25j),3j\n1,(4+0j),(0.001-1j),(-2.5+1.5j)\n",
        "I1\tQ1\tI2\tQ2\tI3\tQ3\n" + PAIRED.replace(",", "\t").replace(".", ","),
        "# re1,im1,re2,im2,re3,im3\n" + PAIRED,
        "Re 1,Re 2,Re 3,Im 1,Im 2,Im 3\n1,-0.5,0,2,-0.25,3\n4,0.001,-2.5,0,-1,1.5\n",
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_array(path, "echoes", (2, 3)), VALUES)


@pytest.mark.parametrize("text", [PAIRED, PAIRED.replace(",", "\t").replace(".", ",")])
def test_bare_columns_that_nothing_settles_are_pairs_with_a_warning(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.warns(pb.PriorbeamWarning, match="read as pairs .* could be blocks"):
        np.testing.assert_array_equal(read_array(path, "echoes", (2, 3)), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,x,6\n", "line 2: 'x' is not a number"),
        ("1,2o,3\n4,5,6\n7,8,9\n", "line 1: '2o' is not a number"),
        ("1,2,3\n4,5\n", "line 2, column 3 is empty"),
        ("1,5;2.5;3\n4;5;6\n", "decimals or thousands"),
        ("1,250\t2\t3\n4\t5\t6\n", "decimals or thousands"),
        ("", "no row of numbers"),
    ],
)
def test_text_that_could_be_misread_is_refused(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(pb.InputError, match=message):
        read_array(path, "echoes", (2, 3))


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([{"a": 1}], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", echoes=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(VALUES))
    for path in tmp_path.iterdir():
        with pytest.raises(pb.InputError, match="pickle"):
            read_array(path, "echoes")


def test_files_that_would_expand_too_far_are_refused(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("echoes.npy", header.getvalue())
    with h5py.File(tmp_path / "c.mat", "w") as file:
        file.create_dataset("echoes", (10**6, 10**6), float, chunks=(10, 10))
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(2**24)) for _ in range(33)) + packer.flush()
    (tmp_path / "d.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for path in tmp_path.iterdir():
        with pytest.raises(pb.InputError, match="limit of 512 MiB"):
            read_array(path, "echoes")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    write_arrays(path := tmp_path / "a.npz", {"echoes": VALUES})

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(pb.JobError, match="No space left"):
        write_arrays(path, {"echoes": 2 * VALUES})
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(read_array(path, "echoes"), VALUES)


def test_files_saved_by_matlab(third_party):
    turn = np.arange(9)[None] * np.pi / 4
    for path in (third_party / "mat").glob("testcomplex*"):
        np.testing.assert_allclose(read_array(path, "echoes"), np.exp(1j * turn), atol=1e-12)
    np.testing.assert_allclose(read_array(third_party / "mat/testhdf5_7.4_GLNX86.mat", "echoes"), turn)
    assert read_array(f"{third_party}/mat/v73-struct.mat:data.complex_", "echoes") == 2 + 3j


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#N/A", "#NAME?"])
def test_a_spreadsheet_error_is_a_missing_number_and_no_comment(tmp_path, error):
    (path := tmp_path / "y.csv").write_text(f"re,im\n{error},1\n2,3\n4,5\n")
    with pytest.raises(pb.InputError, match="line 2, column 1 is empty"):
        read_array(path, "echoes")


def test_notes_and_a_row_of_dashes_for_units_are_passed_over(tmp_path):
    (path := tmp_path / "y.csv").write_text("re,notes,im\n-,-,-\n1,checked twice,2\n3,,4\n5,run 2,6\n")
    with pytest.warns(pb.PriorbeamWarning, match="ignored column 2"):
        np.testing.assert_equal(read_array(path, "echoes").ravel(), [1 + 2j, 3 + 4j, 5 + 6j])
