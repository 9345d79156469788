"""The shared inputs that hold a mistake: each comes out right, or gets a warning of its cause."""

import json
import shlex

import numpy as np
import pytest
import torch
from support import SHARED, needs_data

from alsb_torch.metrics.magnitude import magnitude_psnr

MISTAKES = SHARED.parent / "mistakes"
# The words of each file's warning; None if it must come out right, and get none.
CAUSES = {
    "binary.npz": None,
    "binary_as_signs.npz": "the masks were 0 and 1",
    "signs_as_binary.npz": "the masks were ±1",
    "inverted.npz": "the masks were inverted",
    "clipped.npz": None,
    "missing.npz": None,
    "pairs.npy": None,
    "maps.npz": None,
    "maps_conjugated.npz": "conjugated",
    "maps_reversed.npz": "another order of coils",
    "rounded_gaps.npy": None,
    "half_shift.npz": None,
    "coils.h5": None,
    "real_imaginary.npz": None,
    "noisy_coil.npz": None,
    "calibration.mat": None,
    "partial.npz": None,
    "echoes.npz": None,
    "slices.npz": None,
    "thin.cfl": None,
    "shot.mat": None,
    "saturated.mat": "saturated",
    "dark_level.mat": None,
    "masks_late.mat": "a step early or late",
}


def score(image, truth, kind):
    """Return the PSNR of the magnitude, or that after the best positive gain and offset."""
    if kind == "magnitude":
        return magnitude_psnr(torch.from_numpy(abs(image)), torch.from_numpy(truth))
    gain, offset = np.polyfit(image.ravel(), truth.ravel(), 1)
    assert gain > 0
    return -10 * np.log10(np.mean((gain * image + offset - truth) ** 2) / 255**2)


@needs_data("mistakes")
@pytest.mark.parametrize("name", CAUSES)
def test_the_shared_mistakes(alsb_command, name):
    case = json.loads((MISTAKES / "cases.json").read_text())[name]
    flags = shlex.split(case["flags"])
    done = alsb_command("recover", MISTAKES / name, *flags, "--json", "-o", "out.npy")
    assert done.status == 0, done.err
    said = json.loads(done.out)["warnings"]
    if CAUSES[name]:
        assert case["may_warn"] and len(said) == 1 and CAUSES[name] in said[0]
    else:
        assert not said
    if not CAUSES[name] or case["score"] == "magnitude":  # wrong maps are also replaced
        found = score(np.load("out.npy"), np.load(MISTAKES / case["truth"]), case["score"])
        assert found >= case["told"] - case.get("slack", 1)
