"""MATLAB's files from v4 to v7.3, and Octave's text."""

import struct
import zlib

import numpy as np
import pytest
import scipy.io
from lab_files import OCTAVE, arrays_in, element, load, matrix, save_v5, save_v73
from scipy.sparse import csc_matrix

from alsb_torch.formats.arrays import open_arrays
from alsb_torch.formats.guards import FileError, Limits

Y, CUBE = np.arange(6.0).reshape(2, 3) + 0.5, np.arange(24.0).reshape(2, 3, 4)
MASK = np.array([[0, 1, 1], [1, 0, 1]], bool)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.mat"


def cells(*items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


@pytest.mark.parametrize("version", ["v5", "v7", "v7.3"])
def test_structs_and_cells(path, version):
    cell = (lambda *items: list(items)) if version == "v7.3" else cells
    inner = {"cube": CUBE, "mask": csc_matrix(MASK), "zeros": csc_matrix((2, 3)), "unit": "µV"}
    data = {"y": Y, "setup": inner, "masks": cell(Y, 2 * Y), "mixed": cell(Y, CUBE)}
    variables = {"data": data, "top": Y, "runs": cell(Y[:1], Y[1:])}
    if version == "v7.3":
        save_v73(path, variables)
    else:
        scipy.io.savemat(path, variables, do_compression=version == "v7")
    assert arrays_in(path) == {
        "data.y": Y.tolist(),
        "data.setup.cube": CUBE.tolist(),
        "data.setup.mask": MASK.tolist(),
        "data.setup.zeros": np.zeros((2, 3)).tolist(),
        "data.masks": np.dstack([Y, 2 * Y]).tolist(),
        "top": Y.tolist(),
        "runs": Y.T.tolist(),
    }


def test_an_array_of_structs(path):
    scipy.io.savemat(path, {"run": np.array([(Y,), (CUBE,)], [("y", object)])})
    assert arrays_in(path) == {"run(1).y": Y.tolist(), "run(2).y": CUBE.tolist()}


def sparse_mask(name, flags, values):
    indices = (np.int32(part).tobytes() for part in ([1, 0, 0, 1], [0, 1, 2, 4]))
    return matrix(
        name, 0x200 | flags, (2, 3), *(element(5, p) for p in indices), element(9, values)
    )


def a_struct(field, shape=(1, 1)):
    return matrix(
        "s", 2, shape, struct.pack("<HHi", 5, 4, 8), element(1, b"a".ljust(8, b"\0")), field
    )


def test_sparse_masks_as_matlab_and_octave_write_them(path):
    """MATLAB calls its bytes doubles, and Octave calls the matrix a dense one."""
    octave = sparse_mask("octave", 9, np.ones(4).tobytes())
    save_v5(path, sparse_mask("m", 5, b"\1" * 4), a_struct(sparse_mask("", 5, b"\1" * 4)), octave)
    assert arrays_in(path) == dict.fromkeys(["m", "s.a", "octave"], MASK.tolist())


def test_octaves_sparse_mask_in_a_struct(path):
    save_v5(path, a_struct(sparse_mask("", 9, np.ones(4).tobytes())))
    assert arrays_in(path) == {"s.a": MASK.tolist()}


def test_fields_after_objects_and_text_are_found(path):
    thing = scipy.io.matlab.MatlabObject(np.array([(Y,)], [("inner", object)]), "Thing")
    fields = {"thing": thing, "z": 1j * Y, "nest": cells({"a": Y}, "text"), "y": Y}
    scipy.io.savemat(path, {"data": fields})
    assert arrays_in(path) == {"data.y": Y.tolist(), "data.z": (1j * Y).tolist()}


def test_a_compressed_struct_is_checked_before_it_is_inflated(path):
    scipy.io.savemat(path, {"data": {"Phi": np.zeros((300, 300))}}, do_compression=True)
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))  # inflating it would find a false checksum
    with pytest.raises(FileError, match="'data'.*past the limit"):
        arrays_in(path, Limits(megapixels=0.01))


NUMBER = matrix("", 6, (1, 1), element(9, bytes(8)))


def compressed(data):
    return struct.pack("<II", 15, len(packed := zlib.compress(data))) + packed


@pytest.mark.parametrize(
    "damaged",
    [
        a_struct(matrix("", 6, (1, 1), element(200, bytes(8)))),
        a_struct(NUMBER, (2**15, 2**15)),
        compressed(a_struct(NUMBER) + bytes(2**20)),
        a_struct(NUMBER.replace(element(5, np.int32([1, 1]).tobytes()), element(1, b"\1" * 8))),
    ],
    ids=["type code", "giant shape", "longer than declared", "shape in bytes"],
)
def test_a_damaged_struct_spoils_nothing_else(path, damaged):
    save_v5(path, damaged, matrix("y", 6, (1, 1), element(9, np.float64(3).tobytes())))
    with open_arrays(path, Limits().samples, print) as file:
        assert file.load("y", Limits().samples).tolist() == [[3]]
        with pytest.raises(FileError, match="'s'.*damaged"):
            file.load("s", Limits().samples)


def test_a_false_checksum_spoils_only_its_variable(path):
    scipy.io.savemat(path, {"y": Y, "x": Y}, do_compression=True)
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    assert load(path, "y").tolist() == Y.tolist()
    with pytest.raises(FileError, match="damaged"):
        load(path, "x")


def test_version_4(path):
    variables = {"y": Y, "n": np.int16([[1, -2]]), "s": csc_matrix(Y), "t": "text", "z": 1j * Y}
    scipy.io.savemat(path, variables, format="4")
    assert arrays_in(path) == {
        "y": Y.tolist(),
        "n": [[1, -2]],
        "s": Y.tolist(),
        "z": (1j * Y).tolist(),
    }
    path.write_bytes(struct.pack(">5i", 1000, 2, 3, 0, 2) + b"y\0" + Y.T.astype(">f8").tobytes())
    assert arrays_in(path) == {"y": Y.tolist()}


def test_giants_in_version_4(path):
    path.write_bytes(struct.pack("<5i", 0, 10**5, 10**5, 0, 2) + b"y\0" + bytes(80))
    with pytest.raises(FileError, match="damaged"):
        arrays_in(path)
    entries = np.array([[1, 1, 5], [1e5, 1e5, 0]])
    path.write_bytes(struct.pack("<5i", 2, 2, 3, 0, 2) + b"y\0" + entries.T.tobytes())
    with pytest.raises(FileError, match="100000x100000.*past the limit"):
        arrays_in(path)


@pytest.mark.parametrize(
    ("name", "encoding", "newline"), [("m.mat", "utf-8", "\n"), ("m.txt", "utf-16", "\r\n")]
)
def test_octave_text(tmp_path, name, encoding, newline):
    (path := tmp_path / name).write_text(OCTAVE, encoding, newline=newline)
    assert arrays_in(path) == {
        "data.y": [[1.5, 2, 3], [4, 5, -6e-7]],
        "data.masks": np.dstack([[[0, 0], [1, 1]], [[1, 0], [0, 2]]]).tolist(),
        "cube": [[[1, 3], [2, 4]]],
        "flag": [[1]],
        "steps": [[1, 1.5, 2]],
        "shuffle": np.eye(3)[:, [1, 2, 0]].tolist(),
    }
    with open_arrays(path, Limits().samples, print) as file:
        assert file.is_matlab


@pytest.mark.parametrize(
    ("old", "new", "name", "message"),
    [
        (" 4 5 ", " 4 5x ", "data.y", "line 22: '5x' is not a number"),
        (" 4 5 ", " 4 ", "data.y", "5 numbers, not 6"),
        (" 4 5 ", " 4 NA ", "data.y", "NaN"),
        ("# columns: 3", "# columns: 9999999999", "data.y", "past the limit"),
        ("1 2 0.5", "1 1e12 0.5", "steps", "past the limit"),
        ("2 2 1\n", "2 0 1\n", "data.masks", "outside its size"),
        ("# length: 3\n", "# length: 30\n", "cube", "members"),
    ],
)
def test_faults_in_octave_text(path, old, new, name, message):
    path.write_text(OCTAVE.replace(old, new), "utf-8")
    with pytest.raises(FileError, match=message):
        load(path, name)


def test_an_instruments_comments_are_not_octaves(tmp_path):
    (path := tmp_path / "y.txt").write_text("# name: run4\n# type: photodiode\n1.5\n2.5\n")
    assert arrays_in(path) == {"": [[1.5], [2.5]]}
