"""From another program's arrays to an operator and its y."""

import os
import random
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from lab_files import acquisition_in, is_read, save_v73
from support import photo, randn

import alsb_torch as alsb
from alsb_torch.formats.guards import FileError

X = photo(16, 24).double()
PHI = randn(20, 64).double().numpy()
GRID = alsb.BlockCS(PHI)(X).numpy()  # (2, 3, 20)
# As MATLAB has it: white is 255, pixels and blocks run by column, and y has one block a column.
MATLAB_Y = 255 * alsb.BlockCS(PHI, "column")(X).numpy().swapaxes(0, 1).reshape(6, 20).T
FUZZ_FACTOR = int(os.environ.get("ALSB_FUZZ_FACTOR", "1"))  # for a longer search


def assert_measures_x(data, white=1):
    """The operator that was inferred turns X into the y that was read."""
    assert data.size == (16, 24)
    torch.testing.assert_close(data.op(X * white)[None], data.y.double(), atol=1e-2, rtol=1e-5)


@pytest.mark.parametrize("kind", ["v5", "v7", "v7.3", "sparse"])
def test_matlab_files(tmp_path, kind):
    variables = {"Y": MATLAB_Y, "Phi": PHI}
    path = tmp_path / "m.MAT"
    if kind == "v7.3":
        save_v73(path, variables)
    else:
        variables |= {"note": "text", "settings": {"n": 3}, "z": np.array([1j])}
        if kind == "sparse":
            variables["Phi"] = scipy.sparse.csc_matrix(PHI)
        scipy.io.savemat(str(path), variables, appendmat=False, do_compression=kind != "v5")
    data = acquisition_in(path, size=(16, 24))
    assert data.op.order == "column"
    assert_measures_x(data, white=255)


@pytest.mark.parametrize(
    "y",
    [
        GRID,
        GRID.reshape(6, 20),
        GRID.reshape(6, 20).T,
        GRID.ravel(),
        GRID.reshape(-1, 1),
        np.moveaxis(GRID, 2, 0)[None],
    ],
)
@pytest.mark.parametrize("phi", [PHI, PHI.T, PHI.reshape(20, 1, 8, 8)])
def test_layouts(tmp_path, y, phi):
    np.savez_compressed(tmp_path / "m.npz", y=y, A=phi)
    assert_measures_x(acquisition_in(tmp_path / "m.npz", size=(16, 24)))


def test_separate_files_and_other_names(tmp_path):
    np.save(tmp_path / "y.npy", GRID)
    np.savetxt(tmp_path / "y.csv", GRID.reshape(6, 20), delimiter=";")
    np.savetxt(tmp_path / "phi.txt", PHI)
    np.savez(tmp_path / "m.npz", counts=GRID, masks=PHI)
    assert_measures_x(acquisition_in(tmp_path / "y.npy", phi=tmp_path / "phi.txt"))
    assert_measures_x(
        acquisition_in(tmp_path / "y.csv", phi=tmp_path / "m.npz", phi_name="masks", size=(16, 24))
    )
    assert_measures_x(acquisition_in(tmp_path / "m.npz", y_name="counts", phi_name="masks"))


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"y": GRID, "Y": GRID, "A": PHI}, {}, "'Y' or 'y'.*--y-name"),
        ({"y": GRID, "A": PHI, "phi": PHI}, {}, "'phi' or 'A'.*--phi-name"),
        ({"y": GRID}, {}, "--phi"),
        ({"b": GRID, "c": -GRID, "A": PHI}, {}, "'b' or 'c'.*--y-name"),
        ({"y": MATLAB_Y, "A": PHI}, {}, "--size"),
        ({"y": MATLAB_Y, "A": PHI}, {"size": (32, 32)}, "16 blocks.*holds 6"),
        ({"y": MATLAB_Y[:6], "A": PHI[:6]}, {"size": (16, 24)}, "--y-layout"),
        ({"y": GRID, "A": PHI[:19]}, {}, r"y \(2x3x20\) does not fit Phi \(19x64\)"),
        ({"y": GRID, "A": PHI[:, :60]}, {}, "20x60"),
        ({"y": GRID * np.nan, "A": PHI}, {}, "'y' holds NaN"),
        ({"y": GRID * 1j, "A": PHI}, {}, "complex"),
        ({"y": 1e60 * GRID, "A": PHI}, {}, "y reaches .*float32"),
        ({"y": GRID, "A": 1e-60 * PHI}, {}, "Phi reaches .*float32"),
        ({"y": 1e30 * GRID, "A": 1e-20 * PHI}, {}, "y is too large next to Phi"),
        ({"b": GRID.ravel(), "A": PHI[:0]}, {}, "'A' is empty"),
        (
            {"y": np.ones((3, 20))},
            {"operator": "scrambled", "joint_colour": True, "size": (8, 8)},
            "--joint-colour gives one list",
        ),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_by_name(tmp_path, variables, options, message):
    np.savez(tmp_path / "m.npz", **variables)
    with pytest.raises(FileError, match=f"m.npz: .*{message}"):
        acquisition_in(tmp_path / "m.npz", **options)


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3"])
def test_compressed_giants_are_refused_before_they_are_inflated(tmp_path, kind):
    variables = {"y": GRID, "Phi": np.zeros((1000, 4096))}
    path = tmp_path / ("m.npz" if kind == "npz" else "m.mat")
    if kind == "npz":
        np.savez_compressed(path, **variables)
    elif kind == "v7":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        save_v73(path, variables)
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match="1000x4096.*--max-phi"):
            acquisition_in(path, max_phi=1)
        _, peak = tracemalloc.get_traced_memory()
        assert peak < 4e6
    finally:
        tracemalloc.stop()


def test_a_header_that_claims_terabytes(tmp_path):
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        for name in ("y.npy", "A.npy"):
            with archive.open(name, "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(FileError, match="past the limit"):
        acquisition_in(tmp_path / "m.npz")


def test_hdf5_that_points_at_other_files_is_refused(tmp_path):
    (tmp_path / "other").write_bytes(PHI.tobytes())
    with h5py.File(tmp_path / "m.mat", "w") as file:
        file["y"] = MATLAB_Y.T
        file.create_dataset("A", (64, 20), "f8", external=str(tmp_path / "other"))
    with pytest.raises(FileError, match="another file"):
        acquisition_in(tmp_path / "m.mat", size=(16, 24))


def test_an_error_about_y_names_its_file_and_not_that_of_phi(tmp_path):
    np.savez(tmp_path / "m.npz", y=GRID)
    np.save(tmp_path / "phi.npy", PHI)
    with pytest.raises(FileError, match="m.npz: it has no variable 'counts'"):
        acquisition_in(tmp_path / "m.npz", phi=tmp_path / "phi.npy", y_name="counts")


def odd_array(chance, lengths):
    """Return an array of up to four axes, each of one of these lengths, and often odd values."""
    shape = chance.choices(lengths, k=chance.choice([0, 1, 1, 2, 2, 2, 3, 3, 3, 4]))
    noise = np.random.RandomState(chance.randrange(100)).standard_normal(shape)
    odd_values = [noise > 0, np.ones(shape), np.zeros(shape), 1e-200 * noise, 1e200 * noise]
    return chance.choice([noise, noise, noise, *odd_values])


POSSIBLE_OPTIONS = {
    "size": [(1, 1), (2, 2), (4, 4), (3, 8)],
    "block_shape": [(1, 4), (2, 2)],
    "channels": [1, 3],
    "pairs": ["alternating", "halves", "none"],
    "phi_layout": ["first", "last"],
    "y_layout": ["rows", "columns"],
    "order": ["row", "column"],
    "frames": [1, 2, 3],
}
OPERATOR_OPTIONS = {
    "stored": {},
    "seeded": {"operator": "blocks", "block_size": 2, "subrate": 1.0},
    "hadamard": {"operator": "hadamard", "ordering": "cake", "size": (4, 4)},
    "table": {"operator": "hadamard", "ordering": "walsh"},
    "pixels": {"operator": "pixels"},
    "joint": {"operator": "scrambled", "joint_colour": True, "size": (4, 4)},
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("operator", OPERATOR_OPTIONS)
def test_any_arrays_with_any_hints_are_read_or_refused(tmp_path, operator):
    path = tmp_path / "m.npz"
    chance = random.Random(operator)
    rounds = (600 if operator == "stored" else 100) * FUZZ_FACTOR
    outcomes = set()
    for _ in range(rounds):
        lengths = [4, 4, *chance.sample([0, 1, 1, 2, 3, 3, 8, 9], 2)]  # few, so that shapes match
        y_name = chance.choice(["y", "counts"])
        phi_name = chance.choice(["A", "masks"])
        np.savez(path, **{y_name: odd_array(chance, lengths), phi_name: odd_array(chance, lengths)})
        options = dict(OPERATOR_OPTIONS[operator])
        for name in chance.sample(list(POSSIBLE_OPTIONS), chance.randint(0, 2)):
            options[name] = chance.choice(POSSIBLE_OPTIONS[name])
        outcomes.add(is_read(path, **options))
    assert outcomes == {True, False}
