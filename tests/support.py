"""What many tests share: the research data, small pictures, and short recoveries."""

import contextlib
import functools
import os
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

import alsb_torch as alsb
from alsb_torch.sparse.dictionaries import overcomplete_dct

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("ALSB_DATA", ROOT.parent / "shared" / "data"))
CPU_BACKENDS = ("torch", "numba")

# Each set of research data: its folder, a pattern for its files, and how many it has when whole.
# A mean over part of a set says nothing about a target, so a part counts as absent.
DATA_SETS = {
    "camera": (SHARED / "camera", "*.mat", 3),
    "colour": (SHARED / "colour", "*.png", 10),
    "kspace": (SHARED / "kspace", "*.npz", 7),
    "ismrmrd": (SHARED / "ismrmrd", "brain.h5", 1),
    "labs": (SHARED / "labs", "lensless.npz", 1),
    "matlab": (SHARED / "matlab", "house_30.mat", 1),
    "paper": (SHARED / "paper", "*.tif", 6),
    "phi": (SHARED / "phi", "*.mat", 6),
    "photos": (SHARED / "photos", "*.png", 67),
    "video": (SHARED / "video", "*.mat", 4),
    "denoiser": (SHARED / "denoiser", "*.npz", 1),
    "set11": (SHARED / "set11", "*.tif", 11),
    "cases": (SHARED.parent / "cases", "cases.json", 1),
    "recordings": (SHARED.parent / "recordings", "cases.json", 1),
    "mistakes": (SHARED.parent / "mistakes", "cases.json", 1),
    "released": (SHARED.parent / "released", "*/interface.json", 1),
}


def has_data(name):
    """Return whether the set of that name in ``DATA_SETS`` is there, and whole."""
    folder, pattern, count = DATA_SETS[name]
    return len(list(folder.glob(pattern))) >= count


def needs_data(*names):
    """Return a mark that skips a test unless each of the named ``DATA_SETS`` is whole."""
    missing = [name for name in names if not has_data(name)]
    reason = f"absent or incomplete: {', '.join(missing)}; see ALSB_DATA in docs/development.md"
    return pytest.mark.skipif(bool(missing), reason=reason)


def read_grey(path):
    """Return an image file as ``(H, W)`` in [0, 1]."""
    with Image.open(path) as image:
        return torch.from_numpy(np.array(image.convert("L"))).float() / 255


@functools.cache
def portrait():
    """Return matplotlib's sample photograph as an RGB PIL image, 256 wide and 300 high."""
    with Image.open(Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")) as image:
        return image.reduce(2)


def photo(height=64, width=64, top=60, left=90):
    """Return a grey crop of the portrait, ``(height, width)`` in [0, 1]."""
    grey = torch.from_numpy(np.array(portrait().convert("L"))).float() / 255
    return grey[top : top + height, left : left + width].contiguous()


def colour_photo(height=64, width=64, top=60, left=90):
    """Return a crop of the portrait, ``(3, height, width)`` in [0, 1]."""
    crop = portrait().crop((left, top, left + width, top + height))
    return torch.from_numpy(np.array(crop) / 255).float().movedim(-1, 0)


def moving_photo(frames=8, size=(48, 40), top=70, left=90, speed=1):
    """Return a ``(frames, H, W)`` clip that pans down and across the portrait."""
    return torch.stack([photo(*size, top + speed * t, left + speed * t) for t in range(frames)])


def patches(count=300):
    """Return ``(count, 64)`` mean-free 8×8 patches of the portrait, on a scale of 0–255."""
    found = (255 * photo(96, 96)).unfold(0, 8, 1).unfold(1, 8, 1).reshape(-1, 64)
    found = found[:: len(found) // count][:count]
    return found - found.mean(1, keepdim=True)


def dct():
    """Return the ``(256, 64)`` overcomplete DCT dictionary for those patches."""
    return overcomplete_dct(8, 256).float()


def randn(*shape, seed=0, dtype=torch.float32):
    """Return standard normal numbers that depend only on the arguments."""
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def psnr(x, truth):
    """Return the mean PSNR in dB over the leading axes, with a real ``x`` clamped to [0, 1]."""
    if x.is_complex():
        errors = (x.detach() - truth).abs()
        return float(alsb.metrics.psnr(errors, torch.zeros_like(errors)).mean())
    return float(alsb.metrics.psnr(x.detach().clamp(0, 1), truth).mean())


def short(preset="fast", iterations=3, **changes):
    """Return a preset with each stage cut to a few iterations, and with ``changes`` made."""
    config = alsb.PRESETS[preset]
    groups = config.groups and replace(config.groups, iterations=iterations)
    config = replace(config, iterations=iterations, sweeps=min(config.sweeps, 2), groups=groups)
    return replace(config, **changes)


def round_trip(x, op, preset="fast", **options):
    """Measure ``x`` and return its recovery."""
    return alsb.recover(op(x), op, x.shape[-2:], preset, **options)


@contextlib.contextmanager
def deterministic_mode():
    """Switch torch's deterministic algorithms on, and afterwards back to what they were."""
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)


def python(*arguments, env=None, cwd=ROOT):
    """Run a fresh interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **(env or {})},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


class Tally(TorchDispatchMode):
    """Counts operations that launch work, and those that make the host wait for the device."""

    WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2"}
    WAITS |= {"linalg_inv_ex", "cholesky_inverse", "cholesky_solve"}  # in batches, through MAGMA
    WAITS |= {"_linalg_check_errors", "lift_fresh"}  # the latter precedes a copy from the host

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.counts["launches"] += not (func.is_view or name == "_unsafe_view")
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.counts["waits"] += name in self.WAITS or masked
        result = func(*args, **(kwargs or {}))
        self.counts["uploads"] += name == "_to_copy" and result.device != args[0].device
        return result
