"""Are some pictures one object through several coils, or are they frames, slices or echoes?

Coils see one image under smooth maps. In k-space, each is therefore a small convolution of the
others, which predicts it far better than their samples at the same place alone do. Frames differ by
sharp edges, so a convolution gains little. If it gains some, as for echoes, their brightness still
rises and falls together.
"""

import statistics
from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.espirit import LEAST_SIDE, calibration_region
from ...operators.virtual_coils import compression, mix

MOST_COILS = 128
JUDGED = 8  # so many pictures along an axis are enough to tell

_SOURCES = 2  # the strongest combinations of the others, from which each is predicted
_LEAST_WINDOWS = 120  # for a convolution of 5×5; with fewer it is 3×3
# Real and simulated coils leave up to 0.26 of the miss, and frames 0.36 or more.
_MISS_OF_COILS = 0.3
_MISS_OF_FLAT_COILS = 0.05  # which differ in their phase alone, as echoes nearly do
_MISS_OF_FRAMES = 0.75
_CLEAR = 2  # times the median magnitude elsewhere: a weaker middle is much like noise
_FLAT = 0.05  # the contrast of maps below which they are none; coils have 0.08 to 0.4


class _Evidence(NamedTuple):
    """What the middle of k-space shows of some pictures.

    Attributes:
        miss: the squared miss of a convolution on held-out samples, over that of plain factors.
        contrast: the share of their coarse magnitudes' energy that they do not have in common.
        is_drowned: whether the middle has little more power than the noise around it.
    """

    miss: float
    contrast: float
    is_drowned: bool


def choose_coil_axis(
    samples: Mapping[int, Tensor], *, has_coils: bool, default: int | None, is_gridded: bool = False
) -> int | None:
    """Return the axis whose pictures are coils, if any are. Refuse to guess if it is close.

    Args:
        samples: for each axis, centred k-space ``(n, H, W)`` of some pictures along it.
        has_coils: whether one of the axes is known to count coils.
        default: the result if the fully sampled middle is too small to tell.
        is_gridded: whether the middle has the folds of a sparse trajectory, which no convolution
            predicts. The contrast then decides alone.
    """
    evidence = {}
    for axis, kspace in samples.items():
        rows, columns = calibration_region((kspace != 0).any(0))
        middle = kspace[:, rows, columns].to(torch.complex128)
        middle = middle[middle.flatten(1).any(1)]
        if min(middle.shape[1:]) < LEAST_SIDE:
            return default
        if len(middle) > 1:
            rest = kspace.clone()
            rest[:, rows, columns] = 0
            is_drowned = bool(middle.abs().median() < _CLEAR * rest[rest != 0].abs().median())
            middle = middle / middle.abs().max()
            evidence[axis] = _Evidence(_miss(middle), _contrast(middle), is_drowned)
    if not evidence:
        return None
    if is_gridded:
        axis = max(evidence, key=lambda each: evidence[each].contrast)
        return axis if has_coils or evidence[axis].contrast >= _FLAT else None
    axis = min(evidence, key=evidence.__getitem__)
    miss, contrast, is_drowned = evidence[axis]
    if has_coils or miss < (_MISS_OF_FLAT_COILS if contrast < _FLAT else _MISS_OF_COILS):
        return axis
    if contrast < _FLAT or (miss > _MISS_OF_FRAMES and not is_drowned):
        return None
    raise ValueError(
        f"the data do not tell whether axis {axis} counts coils, or slices or frames; give "
        f"--coil-axis {axis} or --coil-axis none"
    )


def _miss(middle: Tensor) -> float:
    """Return the median ``_Evidence.miss`` of the pictures, so that a noisy one does not count."""
    _, height, width = middle.shape
    side = 5 if (height - 4) * (width - 4) >= _LEAST_WINDOWS else 3
    windows = middle.unfold(1, side, 1).unfold(2, side, 1).flatten(1, 2).flatten(2)
    windows = windows / windows.abs().square().mean((0, 2), keepdim=True).sqrt()
    centre = side**2 // 2
    ratios = []
    for number, own in enumerate(windows):
        others = torch.cat([windows[:number], windows[number + 1 :]])
        sources = mix(compression(others[..., centre])[:_SOURCES], others)
        by_factors = _held_out_miss(sources[..., centre].T, own[:, centre])
        by_convolution = _held_out_miss(sources.transpose(0, 1).flatten(1), own[:, centre])
        ratios.append(by_convolution / by_factors)
    return statistics.median(ratios)


def _held_out_miss(sources: Tensor, targets: Tensor) -> float:
    """Return the mean squared miss of least squares, with each target held out in turn."""
    basis, _ = torch.linalg.qr(sources)
    leverages = basis.abs().square().sum(1)
    misses = (targets - basis @ (basis.mH @ targets)) / (1 - leverages).clamp(min=1e-6)
    return float(misses.abs().square().mean()) + 1e-10  # which rounding does not reach


def _contrast(middle: Tensor) -> float:
    """Return ``_Evidence.contrast``, from 0 to 1."""
    windows = [torch.hann_window(side, device=middle.device) for side in middle.shape[1:]]
    energies = torch.fft.ifft2(middle * torch.outer(*windows)).abs().square()
    magnitudes = F.avg_pool2d(energies, 3).flatten(1).sqrt()
    shares = torch.linalg.svdvals(F.normalize(magnitudes, dim=1)).square()
    return float(shares[1:].sum()) / (len(middle) - 1)
