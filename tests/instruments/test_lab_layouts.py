"""Pairs, orderings, frames, fringes and scans are read as they were laid out, or refused."""

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from recordings import fringe_readings, hadamard_counts, hadamard_readings, low_frequencies
from support import photo, randn

import alsb_torch as alsb
from alsb_torch.formats.guards import FileError
from alsb_torch.instruments.options import Options
from alsb_torch.instruments.single_pixel.reading import read_acquisition
from alsb_torch.names import ORDERINGS

SIZE = (32, 32)
HADAMARD = {"operator": "hadamard", "size": SIZE}
scenes = st.builds(
    lambda top, left: photo(96, 96, top, left)[::3, ::3].double().numpy(),
    st.integers(20, 180),
    st.integers(20, 140),
)
X = photo(96, 96, 50, 80)[::3, ::3].double().numpy()
FRAMES = np.stack([np.roll(X, shift, 1) / (1 + shift / 4) for shift in range(6)])
MASK = randn(*SIZE).numpy() > 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("labs")


@pytest.fixture(scope="module")
def read(folder):
    """Saves y, or named arrays, and returns the acquisition and the text of its notes."""

    def run(content, **options):
        np.savez(folder / "m.npz", **(content if isinstance(content, dict) else {"y": content}))
        notes = []
        data = read_acquisition(folder / "m.npz", Options(**options), notes.append)
        return data, "\n".join(notes)

    return run


@given(scenes, st.sampled_from(ORDERINGS), st.sampled_from([0.5, 1.0]), st.floats(0, 0.1))
def test_counts_are_pairs_however_the_lamp_flickers(read, x, ordering, subrate, flicker):
    counts = hadamard_counts(x, ordering, subrate, flicker=flicker)
    data, _ = read(counts.ravel(), ordering=ordering, **HADAMARD)
    assert np.corrcoef(data.y[0, 1:], hadamard_readings(x, ordering, subrate)[1:])[0, 1] > 0.9


@pytest.mark.parametrize("loss", [0.2, 0.7])
@pytest.mark.parametrize(
    ("ordering", "subrate", "lay_out"),
    [
        ("natural", 1, np.ravel),
        ("walsh", 1, lambda pairs: pairs.T.ravel()),
        ("zigzag", 0.25, np.ravel),
        ("cake", 0.5, np.asarray),
    ],
)
def test_light_that_fine_patterns_lose_is_divided_out(read, ordering, subrate, lay_out, loss):
    counts = hadamard_counts(X, ordering, subrate, photons=1e8, flicker=0, loss=loss)
    data, notes = read(lay_out(counts), ordering=ordering, **HADAMARD)
    assert not data.has_frames and "warning" not in notes
    y = data.y[0].numpy()
    truth = hadamard_readings(X, ordering, subrate)
    errors = y - truth * y[0] / truth[0]
    assert errors.std() < 1.2e4  # photon noise
    if subrate == 1:  # then most patterns are fine ones, and lose the same
        assert 0.8 * errors.std() < data.most_noise < 4 * errors.std()


@pytest.mark.parametrize("ordering", ["natural", "zigzag"])
def test_frames_that_lose_light_are_no_pairs(read, ordering):
    counts = [hadamard_counts(x, ordering, flicker=0, loss=0.5)[:, 0] for x in (X, X[::-1].copy())]
    data, notes = read(np.ravel(counts), ordering=ordering, **HADAMARD)
    assert data.has_frames and "complement" not in notes


def test_the_steps_of_a_slow_detector_are_no_pairs(read):
    levels = np.repeat(5 + (-1) ** np.arange(32) * (1 + randn(32).numpy() / 4), 33)[:1024]
    levels[0:2] = 5
    assert "complement" not in read(levels, ordering="walsh", **HADAMARD)[1]


def test_pairs_need_not_begin_with_the_pattern_that_is_all_on(read):
    counts = hadamard_counts(X, "cake", flicker=0.01)
    counts[0] = np.nan
    assert "--pairs alternating" in read(counts.ravel(), ordering="cake", **HADAMARD)[1]


@given(scenes, st.sampled_from(ORDERINGS), st.sampled_from([0.5, 1.0]), st.floats(0, 1000))
def test_a_plain_run_shows_its_ordering_and_nothing_else(read, x, ordering, subrate, offset):
    y = hadamard_readings(x, ordering, subrate) + offset
    data, notes = read(y, **HADAMARD)
    assert data.op.ordering == ordering and np.array_equal(data.y, y[None])
    _, more_notes = read(y, ordering=ordering, **HADAMARD)
    assert "warning" not in more_notes and "undecided" not in notes


@pytest.mark.parametrize("given_ordering", sorted(set(ORDERINGS) - {"cake"}))
def test_a_wrong_ordering_is_obeyed_but_not_in_silence(read, given_ordering):
    data, notes = read(hadamard_readings(X, "cake", 0.5), ordering=given_ordering, **HADAMARD)
    assert data.op.ordering == given_ordering
    assert "warning" in notes and "--ordering cake gives a plainly better" in notes


@pytest.mark.parametrize("kind", ["noise", "drift", "nearly cake"])
def test_readings_of_other_patterns_get_no_ordering(read, kind):
    noise = randn(1024).numpy()
    jumbled = np.argsort(np.arange(1024) * (1 + 0.2 * noise))
    y = {
        "noise": noise,
        "drift": noise.cumsum(),
        "nearly cake": hadamard_readings(X, "cake")[jumbled],
    }
    with pytest.raises(FileError, match="no picture in any known ordering.*give --ordering"):
        read(y[kind], **HADAMARD)


def test_a_given_ordering_that_shows_nothing_gets_a_warning(read):
    _, notes = read(randn(1024).numpy().cumsum(), ordering="walsh", **HADAMARD)
    assert "warning: the readings show no picture" in notes


@given(st.integers(2, 6), st.sampled_from([0.6, 1.0]), st.sampled_from(["", "turns", "halves"]))
def test_a_long_list_divides_into_its_frames(read, count, subrate, pairs):
    y = hadamard_readings(FRAMES[:count], "natural", subrate)
    stored = y
    if pairs:
        totals = y[:, :1]
        stored = np.stack([totals + y, totals - y], 2 if pairs == "turns" else 1) / 2
    data, _ = read(stored.ravel(), ordering="natural", **HADAMARD)
    assert data.has_frames
    np.testing.assert_allclose(data.y, y, atol=1e-9)


def test_frames_that_could_be_one_picture_are_pointed_out(read):
    y = hadamard_readings(FRAMES[:4], "zigzag", 0.25).ravel()
    data, notes = read(y, ordering="zigzag", **HADAMARD)
    assert not data.has_frames and "give --frames 4" in notes
    assert read(y, subrate=0.25, **HADAMARD)[0].y.shape == (4, 256)


def test_three_lists_are_colours_unless_they_are_said_to_be_frames(read):
    y = hadamard_readings(FRAMES[:3], "cake", 0.25)
    assert read(y, **HADAMARD)[0].channels == 3
    assert read(y, frames=3, **HADAMARD)[0].has_frames


def test_frames_of_many_blocks(read):
    op = alsb.BlockCS(randn(20, 8, 8).double())
    data, _ = read({"y": op(FRAMES).numpy(), "masks": op.phi.numpy()}, frames=6)
    torch.testing.assert_close(data.y, op(FRAMES))


@pytest.mark.parametrize(
    "degrees",
    [[0, 120, 240], [-120, 0, 120], [0, 90, 180, 270], [0, 180, 90, 270], [90, 180, 270, 0]],
)
@pytest.mark.parametrize("lay_out", [np.ravel, np.asarray, np.transpose, lambda y: y.T.ravel()])
def test_fringes_give_the_pictures_spectrum(read, folder, degrees, lay_out):
    frequencies = low_frequencies(5)
    np.save(folder / "list.npy", frequencies)
    y = lay_out(fringe_readings(X, frequencies, degrees) + 9)
    data, _ = read(y, operator="fourier", mask=folder / "list.npy", size=SIZE)
    assert data.op.mask.sum() == 2 * len(frequencies) - 1
    torch.testing.assert_close(data.y[0], data.op(X))


def test_fringes_that_count_from_one_get_a_warning(read, folder):
    frequencies = low_frequencies(5)
    np.save(folder / "list.npy", frequencies % 32 + 1)
    y = fringe_readings(X, frequencies, [0, 120, 240])
    _, notes = read(y, operator="fourier", mask=folder / "list.npy", size=(33, 33))
    assert "warning: the strongest fringe is at row 1 and column 1" in notes


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"y": X * MASK, "mask": MASK}, {}),
        ({"image": np.where(MASK, X, np.nan), "mask": 255 * MASK, "dwell": 3}, {}),
        ({"y": X, "mask": MASK}, {"operator": "pixels"}),
        ({"y": np.where(MASK, X, np.nan)}, {"operator": "pixels"}),
    ],
)
def test_scans(read, content, options):
    data, _ = read(content, **options)
    assert np.array_equal(data.op.mask, MASK)
    assert np.array_equal(data.y[0][MASK], X[MASK])


def test_a_scan_may_list_its_pixels_as_matlab_does(folder):
    scipy.io.savemat(folder / "m.mat", {"y": X.T[MASK.T], "mask": MASK})
    options = Options(operator="pixels", mask=folder / "m.mat")
    data = read_acquisition(folder / "m.mat", options, print)
    assert np.array_equal(data.y[0], X * MASK)


def test_a_masked_picture_beside_a_matrix_is_no_scan(read):
    op = alsb.BlockCS(randn(20, 64).double())
    content = {"b": op(X * MASK).numpy(), "Phi": op.phi.numpy(), "truth": X * MASK, "mask": MASK}
    assert isinstance(read(content)[0].op, alsb.BlockCS)


def test_a_pixel_that_is_hot_in_one_frame_is_mended_there_alone(read):
    mask = np.ones(SIZE, bool)
    mask[0] = False
    y = FRAMES * mask
    y[:, 9, 9] = 5
    y[2, 20, 20] = 5
    data, _ = read({"y": y, "mask": mask})
    assert not data.op.mask[9, 9] and data.y[2, 20, 20] < 1
    assert data.y[3, 20, 20] == FRAMES[3, 20, 20]


MASKS = (randn(700, 12, 30) > 0).numpy()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ({"y": np.ones(233), "A": MASKS}, {}, "holds 700 masks along its first axis"),
        ({"y": np.ones(300), "A": MASKS}, {}, "300 readings, but Phi .* holds 700 masks"),
        ({"y": randn(700, 4), "A": MASKS}, {}, "--size HEIGHTxWIDTH.*or --frames 4"),
        (np.ones(1000), {"frames": 3, **HADAMARD}, "does not divide into --frames 3"),
        (randn(1900), HADAMARD, "are they --pairs or --frames"),
        (np.ones(SIZE), {"ordering": "cake", **HADAMARD}, "a table.*walsh or natural"),
        (np.zeros(SIZE), HADAMARD, "only zeros"),
        (hadamard_readings(FRAMES[:4], "cake"), {"operator": "hadamard"}, "frames; give --size"),
        (np.ones(50), {"operator": "pixels"}, "give its --mask"),
    ],
)
def test_a_refusal_gives_the_true_cause(read, content, options, message):
    with pytest.raises(FileError, match=message):
        read(content, **options)
