"""Our own measurement file: it stays readable, and a wrong field is refused by name."""

import os
import random

import numpy as np
import pytest
import torch
from lab_files import acquisition_in, is_read
from support import ROOT, psnr

import alsb_torch as alsb
from alsb_torch.formats.guards import FileError

STORED = ROOT / "tests" / "data"
FUZZ_FACTOR = int(os.environ.get("ALSB_FUZZ_FACTOR", "1"))  # for a longer search


def save_changed(path, original, changes):
    """Write a stored file again with some fields changed. None removes a field."""
    with np.load(STORED / f"{original}.npz") as stored:
        fields = {**stored, **changes}
    np.savez(path, **{name: value for name, value in fields.items() if value is not None})


def test_a_version_1_file_stays_readable():
    """Never regenerate this file. It holds a ramp, 12×20, sampled by column with noise."""
    data = acquisition_in(STORED / "version1.npz")
    assert (data.size, data.op.order, data.op.phi.shape) == ((12, 20), "column", (32, 64))
    assert (data.data_range, data.bit_depth, data.noise_std) == (1.0, 16, 0.002)
    result = alsb.recover(data.y, data.op, data.size, "fast", noise_std=data.noise_std)
    assert psnr(result[0], torch.linspace(0, 1, 20).expand(12, 20)) > 40


@pytest.mark.parametrize(
    ("original", "changes", "message"),
    [
        ("version1", {"format_version": 3}, "newer"),
        ("version1", {"order": "zigzag"}, "order.*zigzag"),
        ("version1", {"size": [90, 20]}, "size"),
        ("version1", {"bit_depth": 5}, "bit_depth"),
        ("version1", {"y": np.array([None])}, "pickle"),
        ("version1", {"y": np.ones((2, 3, 32), complex)}, "'y' holds complex"),
        ("version1", {"phi": 1.0}, "phi must be an array"),
        ("version2-oblong", {"op.phi": None}, "operator 'blocks'.*'phi'"),
        ("version2-scrambled", {"op.gain": 2}, "operator 'scrambled'.*'gain'"),
        ("version2-scrambled", {"op.channels": [1, 3]}, "op.channels must be a scalar"),
        ("version2-scrambled", {"op.size": np.ones((2, 2))}, "operator's size"),
    ],
)
def test_a_spoiled_field_is_named(tmp_path, original, changes, message):
    save_changed(tmp_path / "m.npz", original, changes)
    with pytest.raises(FileError, match=f"m.npz: .*{message}"):
        acquisition_in(tmp_path / "m.npz")


def test_an_option_may_only_repeat_what_the_file_states():
    path = STORED / "version1.npz"
    assert acquisition_in(path, size=(12, 20), order="column").size == (12, 20)
    with pytest.raises(FileError, match="states its own pixel-order; leave out --pixel-order"):
        acquisition_in(path, pixel_order="row")


ODD_SCALARS = [0, 1, 2, 3, -1, 2**40, 0.5, np.nan, np.inf, 1j, True, "", "column", "fourier", b"x"]
ODD_ARRAYS = [[], [3], [16, 32], [0.5, 2.5], ["a", "b"], np.zeros((4, 4)), np.ones((2, 3, 4, 4))]
ARGUMENTS = ["op.phi", "op.mask", "op.size", "op.ordering", "op.channels", "op.other"]


@pytest.mark.filterwarnings("ignore:the mask holds the middle")
@pytest.mark.parametrize("original", sorted(path.stem for path in STORED.glob("version*.npz")))
def test_a_file_with_any_wrong_fields_is_read_or_refused(tmp_path, original):
    path = tmp_path / "m.npz"
    assert is_read(STORED / f"{original}.npz")
    with np.load(STORED / f"{original}.npz") as stored:
        fields = dict(stored)
    chance = random.Random(original)
    for _ in range(40 * FUZZ_FACTOR):
        changes = {}
        for name in chance.sample([*fields, *ARGUMENTS], chance.randint(1, 2)):
            value = fields.get(name, np.ones(2))
            near_misses = [None, value[None], value.ravel()[1:], value.T, value.astype(str)]
            changes[name] = chance.choice(chance.choice([near_misses, ODD_SCALARS, ODD_ARRAYS]))
        save_changed(path, original, changes)
        is_read(path)
