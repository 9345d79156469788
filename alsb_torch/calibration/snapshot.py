"""What a snapshot shows of its camera: the noise, and the exposure of the first and last frames.

Both come from small squares of the shot in which the scene is smooth. There the shot is a sum of
the masks, each times its frame's brightness.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.contract import Readings
from ..runtime.precision import to_double, working_dtype

_SIDE = 8  # of a square, unless there are too many frames for that
_PIXELS_A_TERM = 4  # at least, in the fit of a square
_CALM = 0.03  # the share of the squares whose misfit is taken to be noise alone
_MOST_SQUARES = 2048  # that are enough to judge by
_ROUNDS = 8  # of the fit of the exposures
_TINY = 1e-30


def is_snapshot(readings: Readings) -> bool:
    """Tell whether these are shots ``(batch, H · W)`` of clips: one reading for each pixel."""
    sampling, y = readings
    return sampling.signal.family == "video" and y.shape[-1] == math.prod(sampling.size)


def snapshot_noise(readings: Readings, offset: float) -> float:
    """Return the noise of shots, in their units."""
    sampling, y = readings
    masks = sampling.spread(torch.ones_like(y[:1], dtype=working_dtype(y)))
    return calm_noise(to_double(y).unflatten(1, sampling.size) - offset, masks)


def calm_noise(shots: Tensor, masks: Tensor) -> float:
    """Return the noise of ``(n, H, W)`` shots, from the squares that a smooth scene explains best.

    In each square, the fit has a brightness for every frame, and a quadratic that they all share.
    Only the brighter half of the squares count, as a camera's noise grows with the light. Texture
    that even the calmest have counts as noise too, which does no harm.
    """
    from scipy.special import chdtri

    terms = len(masks) + 5
    side = max(_SIDE, math.ceil(math.sqrt(_PIXELS_A_TERM * terms)))
    if min(masks.shape[1:]) < side:
        return 0.0
    readings, columns = _squares(shots, masks, side)
    places = torch.linspace(-1, 1, side, dtype=torch.float64, device="cpu")
    down, across = torch.cartesian_prod(places, places).T
    quadratic = torch.stack([down, across, down**2, down * across, across**2], 1)
    light = columns.sum(-1, keepdim=True)
    basis = torch.linalg.qr(torch.cat([columns, light * quadratic], -1)).Q
    explained = torch.einsum("spk,nsp->nsk", basis, readings)
    misfits = (readings.square().sum(-1) - explained.square().sum(-1)).clamp(min=0)

    brightness = readings.abs().mean(-1)
    calm = float(misfits[brightness >= brightness.median()].quantile(_CALM))
    return math.sqrt(calm / chdtri(side**2 - terms, 1 - _CALM))  # the same quantile of χ²


def end_exposures(shots: Tensor, masks: Tensor) -> tuple[float, float]:
    """Return the exposures of the first and the last frame, as multiples of the others'.

    A shutter that is out of step with the masks lengthens one, and shortens the other. Where the
    scene stands still, ``shot ≈ brightness · Σₜ exposureₜ · maskₜ``. That is fitted by turns for
    each square's brightness and for the exposures, and squares that fit badly count little.
    """
    if len(masks) < 3 or min(masks.shape[1:]) < _SIDE:
        return 1.0, 1.0
    first_middle_last = torch.stack([masks[0], masks[1:-1].sum(0), masks[-1]])
    readings, columns = _squares(shots, first_middle_last, _SIDE)
    grams = columns.mT @ columns
    products = torch.einsum("spt,nsp->nst", columns, F.normalize(readings, dim=-1, eps=_TINY))
    exposures = torch.ones(3, dtype=torch.float64, device="cpu")
    for _ in range(_ROUNDS):
        agreements = products @ exposures
        brightness = agreements / (grams @ exposures @ exposures).clamp(min=_TINY)
        misfits = (1 - agreements * brightness).clamp(min=1e-9)
        weights = (misfits + misfits.quantile(0.1)) ** -2
        gram = torch.einsum("ns,stu->tu", weights * brightness**2, grams)
        target = torch.einsum("ns,nst->t", weights * brightness, products)
        exposures = torch.linalg.pinv(gram, hermitian=True) @ target
        if not exposures.min() > 0:  # the shots do not show them
            return 1.0, 1.0
        exposures = exposures / exposures[1]
    return float(exposures[0]), float(exposures[2])


def _squares(shots: Tensor, masks: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Cut evenly spaced squares out of shots and masks alike, in float64 on the CPU.

    Returns:
        ``(shots, squares, side²)`` and ``(squares, side², masks)``.
    """
    count = len(shots) * (shots.shape[1] // side) * (shots.shape[2] // side)
    step = side * math.ceil(math.sqrt(count / _MOST_SQUARES))

    def cut(images: Tensor) -> Tensor:
        squares = images.detach().unfold(1, side, step).unfold(2, side, step)
        return squares.flatten(3).flatten(1, 2).cpu().double()

    return cut(shots), cut(masks).movedim(0, -1)
