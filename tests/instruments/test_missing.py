"""NaN in y is a missing reading: it keeps its place, and the file is read as without it."""

import numpy as np
import pytest
import scipy.io
from lab_files import acquisition_in
from recordings import fringe_readings, hadamard_counts, hadamard_readings, low_frequencies
from support import photo, randn

import alsb_torch as alsb
from alsb_torch.formats.guards import FileError

X = photo(96, 96, 50, 80)[::3, ::3].double().numpy()
FRAMES = np.stack([X, 0.7 * np.roll(X, 1, 1)])
HADAMARD = {"operator": "hadamard", "size": X.shape}
PHI = (randn(30, 64) > 0).double().numpy()
BLOCKS = alsb.BlockCS(PHI, "column")(X).numpy().reshape(16, 30)
MASKS = (randn(120, 16, 16) > 0).numpy()
LIGHT = np.einsum("mhw,fhw->fm", MASKS, FRAMES[:, ::2, ::2])
JOINT = randn(20, 3, 8, 8).double().numpy()
TAKEN = randn(*X.shape).numpy() > 0


def with_gaps(y):
    """Return y with NaN for about one reading in twenty."""
    return np.where(np.random.RandomState(1).rand(*y.shape) < 0.05, np.nan, y)


# By name: y, the other variables, and the options.
FILES = {
    "blocks": (BLOCKS, {"Phi": PHI}, {"size": X.shape}),
    "colours together": (alsb.BlockCS(JOINT)(np.stack([X] * 3)).numpy(), {"Phi": JOINT}, {}),
    "frames of masks": (LIGHT, {"masks": MASKS}, {}),
    "ordering": (hadamard_readings(X, "cake", 0.5) + 500, {}, HADAMARD),
    "hadamard frames": (hadamard_readings(FRAMES, "zigzag", 0.75).ravel(), {}, HADAMARD),
    "scrambled": (
        alsb.ScrambledCS(X.shape, 0.5)(X).numpy(),
        {},
        {"operator": "scrambled", "size": X.shape},
    ),
    "scan": (X * TAKEN, {"mask": TAKEN}, {}),
}


@pytest.mark.parametrize("name", FILES)
def test_gaps_keep_their_places_and_change_no_inference(tmp_path, name):
    y, others, options = FILES[name]
    np.savez(tmp_path / "whole.npz", y=y, **others)
    np.savez(tmp_path / "gaps.npz", y=with_gaps(y), **others)
    whole = alsb.load(tmp_path / "whole.npz", **options)
    data = alsb.load(tmp_path / "gaps.npz", **options)
    assert data.notes == whole.notes
    is_missing = data.y.isnan()
    assert np.array_equal(data.y[~is_missing], whole.y[~is_missing])
    is_reading = TAKEN if name == "scan" else True
    assert is_missing.sum() == np.sum(np.isnan(with_gaps(y)) & is_reading)


@pytest.mark.parametrize("patterns", ["hadamard", "masks"])
def test_a_pair_with_one_gap_is_missing(tmp_path, patterns):
    if patterns == "hadamard":
        counts = with_gaps(hadamard_counts(X, "natural", loss=0.5))
        options = {"ordering": "natural", **HADAMARD}
    else:
        counts = with_gaps(np.stack([LIGHT[0], X[::2, ::2].sum() - LIGHT[0]], 1))
        options = {"phi": tmp_path / "masks.mat"}
        scipy.io.savemat(options["phi"], {"masks": MASKS})
    np.savetxt(tmp_path / "y.csv", counts.ravel())
    data = acquisition_in(tmp_path / "y.csv", **options)
    assert np.array_equal(data.y.isnan().ravel(), np.isnan(counts).any(1))
    assert np.isfinite(data.most_noise)


def test_a_fringe_with_a_gap_is_missing_with_its_mirror_image(tmp_path):
    frequencies = low_frequencies(5)
    np.save(tmp_path / "list.npy", frequencies)
    y = fringe_readings(X, frequencies, [90, 180, 270, 0])
    y[7, 2] = np.nan
    np.save(tmp_path / "y.npy", y.T.ravel())
    options = {"operator": "fourier", "mask": tmp_path / "list.npy", "size": X.shape}
    data = acquisition_in(tmp_path / "y.npy", **options)
    is_missing = data.y[0].isnan()
    assert is_missing.sum() == 2 and is_missing[tuple(frequencies[7])]
    np.testing.assert_allclose(data.y[0][~is_missing], data.op(X)[~is_missing], atol=1e-9)


def test_our_own_file_may_have_gaps(tmp_path):
    units = {"data_range": 1.0, "bit_depth": 8, "noise_std": 0.0}
    y = with_gaps(BLOCKS).reshape(4, 4, 30)
    np.savez(tmp_path / "m.npz", format_version=1, y=y, phi=PHI, order="row", size=X.shape, **units)
    np.testing.assert_array_equal(alsb.load(tmp_path / "m.npz").y, y)


@pytest.mark.parametrize(
    ("y", "phi", "message"),
    [
        (np.nan_to_num(with_gaps(BLOCKS), nan=np.inf), PHI, "'y' holds infinity, first at"),
        (BLOCKS * np.nan, PHI, "every reading is missing"),
        (BLOCKS, with_gaps(PHI), "'Phi' holds NaN"),
    ],
)
def test_what_is_no_missing_reading_is_refused(tmp_path, y, phi, message):
    np.savez(tmp_path / "m.npz", y=y, Phi=phi)
    with pytest.raises(FileError, match=message):
        acquisition_in(tmp_path / "m.npz", size=X.shape)
