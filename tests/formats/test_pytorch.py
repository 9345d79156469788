import argparse
import pickle
import zipfile

import numpy as np
import pytest
import torch
from lab_files import arrays_in, load, rezip

from alsb_torch.formats.guards import FileError, Limits

X = torch.tensor([[0.0, 1.5, 0.0], [2.0, 0.0, -4.0]])
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.fixture(params=["zip", "legacy"])
def save(request, tmp_path):
    def run(value, **options):
        path, is_zip = tmp_path / "m.pt", request.param == "zip"
        torch.save(value, path, _use_new_zipfile_serialization=is_zip, **options)
        return path

    return run


def test_a_bare_tensor_has_no_name(save):
    assert arrays_in(save(X.T[1:].requires_grad_())) == {"": X.T[1:].tolist()}


def test_a_checkpoint_is_flattened(save):
    kinds = [
        X.half(),
        X.bfloat16(),
        X.double(),
        X.to_sparse(),
        X.to_sparse_csr(),
        X.to_sparse_csc(),
    ]
    state = torch.nn.ParameterDict({"weight": X}).state_dict(keep_vars=True)
    content = {"state_dict": state, "kinds": kinds, 7: X > 0, "size": (96, 128), "z": 1j * X}
    content |= {"epoch": 3, "name": "run", "none": None, "self": content, "rows": X[0].expand(2, 3)}
    path = save(content)
    assert arrays_in(path) == {
        "state_dict.weight": X.tolist(),
        **{f"kinds.{index}": X.tolist() for index in range(len(kinds))},
        "7": (X > 0).tolist(),
        "size": [96, 128],
        "z": (1j * X).tolist(),
        "rows": [X[0].tolist()] * 2,
    }
    assert load(path, "epoch") == 3


def test_tensors_from_a_gpu(save, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:1")
        path = save({"y": X})
    assert b"cuda:1" in path.read_bytes() and arrays_in(path) == {"y": X.tolist()}


def test_an_archive_that_was_compressed_afterwards(tmp_path):
    torch.save({"y": X, "zeros": torch.zeros(10**5)}, path := tmp_path / "m.pth")
    rezip(path)
    assert load(path, "y").tolist() == X.tolist()
    with pytest.raises(FileError, match="past the limit"):
        load(path, "y", Limits(megapixels=0.01))


def test_the_limit_is_for_each_tensor_of_a_checkpoint(save):
    path = save({"y": X, "layers": [torch.ones(3000) for _ in range(20)]})
    assert load(path, "y", Limits(megapixels=0.001)).tolist() == X.tolist()


@pytest.mark.parametrize(
    "giant",
    [
        lambda: torch.zeros(1).expand(10**6, 10**6),
        lambda: torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6)),
    ],
)
def test_giants_that_take_no_room(save, giant):
    with pytest.raises(FileError, match="1000000x1000000.*past the limit"):
        load(save(giant()), "")


class Call:
    """Unpickles by calling a function."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def test_sizes_that_torch_would_believe(save):
    rebuild, (storage, *_) = X.__reduce_ex__(2)
    outside = torch.sparse_coo_tensor([[10**9], [0]], [1.0], (2, 2), check_invariants=False)
    beyond = Call(rebuild, storage, 0, (20, 3), (3, 1), False, {})
    for value in (Call(bytearray, 10**11), Call(torch.FloatTensor, 5, 5), beyond, outside):
        with pytest.raises(FileError, match="damaged"):
            load(save(value), "")


def test_a_changed_byte_is_noticed(tmp_path):
    torch.save(X, path := tmp_path / "m.pt")
    path.write_bytes(path.read_bytes().replace(X.numpy().tobytes(), (X + 1).numpy().tobytes()))
    with pytest.raises(FileError, match="damaged"):
        load(path, "")


def test_an_archive_without_checksums(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(X, path := tmp_path / "m.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert arrays_in(path) == {"": X.tolist()}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (torch.nn.Linear(2, 2), "whole model.*state_dict"),
        ({"y": X, "args": argparse.Namespace(a=1)}, "argparse.Namespace.*only the tensors"),
        ({"y": np.ones(3)}, "NumPy.*as_tensor"),
    ],
)
def test_objects_are_refused_with_the_fix(save, value, message):
    allowed = torch.serialization.get_safe_globals()
    with pytest.raises(FileError, match=message):
        arrays_in(save(value))
    assert torch.serialization.get_safe_globals() == allowed


def test_no_code_runs(save, tmp_path):
    call = Call(open, str(tmp_path / "made"), "w")
    with pytest.raises(FileError, match="never loaded"):
        arrays_in(save(call))
    for protocol in (0, 2, 5):
        (tmp_path / "m.pkl").write_bytes(pickle.dumps(call, protocol))
        with pytest.raises(FileError, match="never loaded.*numpy.savez"):
            arrays_in(tmp_path / "m.pkl")
    assert not (tmp_path / "made").exists()


def test_another_pickle_protocol(save):
    with pytest.raises(FileError, match="pickle_protocol=4"):
        arrays_in(save(X, pickle_protocol=4))


def test_torchscript(tmp_path):
    with zipfile.ZipFile(tmp_path / "m.pt", "w") as archive:
        for name in ("data.pkl", "constants.pkl", "code/__torch__.py"):
            archive.writestr(f"m/{name}", "")
    with pytest.raises(FileError, match="TorchScript.*state_dict"):
        arrays_in(tmp_path / "m.pt")


def test_names_that_collide_or_multiply(save, monkeypatch):
    with pytest.raises(FileError, match="two variables"):
        load(save({"a.b": X, "a": {"b": -X}}), "a.b")
    monkeypatch.setattr("alsb_torch.formats.variables.MOST_NAMES", 100)
    nest = [X]
    for _ in range(50):
        nest = [nest, nest]
    with pytest.raises(FileError, match="more than 100 variables"):
        arrays_in(save(nest))
