"""What a snapshot shows of its camera: its noise, its dark level, its exposures, wrong masks.

All come from small squares of the shot in which the scene is smooth. There the shot is a sum of
the masks, each times its frame's brightness.
"""

import math
from typing import NamedTuple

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

_JUDGED_SQUARES = 256  # that are enough to show what the masks do not modulate
_FEWEST_ACROSS = 4  # squares along each side of a shot, and calm ones, that can show it
_CALM_SQUARES = 0.25  # the share of them that is judged
_EVIDENCE = 3  # standard errors, from which the constant counts
_LEAST_SHARE = 0.005  # of a square's light; a smaller constant does no harm
_INEXACT_MASKS = 0.05  # of the light may lie outside the masks of a real camera
_FEWEST_FRAMES = 0.4  # whose light shows a wrong mask; the other masks explain some of one frame's
_PLAINLY = 1.5  # times steadier than the share, the constant is a dark level whatever the misfit


def is_snapshot(readings: Readings) -> bool:
    """Tell whether these are shots ``(batch, H · W)`` of clips: one reading for each pixel."""
    sampling, y = readings
    return sampling.signal.family == "video" and y.shape[-1] == math.prod(sampling.size)


def _masks_of(readings: Readings) -> Tensor:
    """Return the ``(T, H, W)`` masks of shots."""
    sampling, y = readings
    return sampling.spread(torch.ones_like(y[:1], dtype=working_dtype(y)))


def snapshot_noise(readings: Readings, offset: float) -> float:
    """Return the noise of shots, in their units."""
    sampling, y = readings
    return calm_noise(to_double(y).unflatten(1, sampling.size) - offset, _masks_of(readings))


class Unmasked(NamedTuple):
    """What the calm squares of a shot hold that its masks do not modulate.

    Attributes:
        dark_level: a constant in all of them, or 0 unless it is plain to see.
        frames: light that grows with the square's own, in frames' worth; or 0 likewise.
    """

    dark_level: float = 0.0
    frames: float = 0.0


def find_unmasked(readings: Readings) -> Unmasked:
    """Fit a smooth scene and a constant to each square of the middle shot. NaN is left out."""
    sampling, y = readings
    masks = _masks_of(readings)
    side = _side_for(len(masks))
    if min(sampling.size) < _FEWEST_ACROSS * side:
        return Unmasked()
    shots, columns = _squares(y[len(y) // 2].view(1, *sampling.size), masks, side, _JUDGED_SQUARES)
    is_present = ~shots[0].isnan()
    values = shots[0].nan_to_num()
    terms = torch.cat([_smooth_terms(columns, side), torch.ones_like(values)[..., None]], -1)
    terms = terms * is_present[..., None]
    amounts = torch.linalg.pinv(terms.mT @ terms, hermitian=True) @ (terms.mT @ values[..., None])
    misfits = (values - (terms @ amounts)[..., 0]).masked_fill(~is_present, torch.nan)

    levels = shots[0].nanmean(1)
    noise = misfits.square().nanmean(1)
    unexplained = noise / (shots[0] - levels[:, None]).square().nanmean(1)
    unexplained[2 * is_present.sum(1) < 3 * terms.shape[-1]] = torch.nan  # too few to fit
    is_calm = unexplained <= unexplained.nanquantile(_CALM_SQUARES)
    if is_calm.sum() < _FEWEST_ACROSS:
        return Unmasked()
    constants = amounts[is_calm, -1, 0]
    dark_level, clarity = _median_and_clarity(constants)
    share, clarity_of_share = _median_and_clarity(constants / levels[is_calm])
    standard_errors = clarity_of_share * len(constants) ** 0.5
    if standard_errors < _EVIDENCE or abs(share) < _LEAST_SHARE:
        return Unmasked()

    # A frame whose mask is not known leaves a constant too, but also a misfit of like size.
    frames = share * len(masks)
    least_misfit = abs(dark_level) * float(masks.std() / masks.abs().mean()) / 2
    could_be_frames = (
        abs(share) > _INEXACT_MASKS
        and abs(frames) > _FEWEST_FRAMES
        and noise[is_calm].median() > least_misfit**2
    )
    if could_be_frames and clarity < _PLAINLY * clarity_of_share:
        return Unmasked(frames=frames)
    return Unmasked(dark_level=dark_level if clarity > 1 else 0.0)


def _median_and_clarity(values: Tensor) -> tuple[float, float]:
    """Return the median, and its size in interquartile ranges."""
    low, median, high = values.nanquantile(values.new_tensor([0.25, 0.5, 0.75])).tolist()
    return median, abs(median) / (high - low + _TINY)


def _side_for(frames: int) -> int:
    """Return the side of a square that has enough pixels to fit so many frames."""
    return max(_SIDE, math.ceil(math.sqrt(_PIXELS_A_TERM * (frames + 5))))


def _smooth_terms(columns: Tensor, side: int) -> Tensor:
    """Return a brightness for every frame, and a quadratic that they share, behind the masks."""
    places = torch.linspace(-1, 1, side, dtype=torch.float64, device="cpu")
    down, across = torch.cartesian_prod(places, places).T
    quadratic = torch.stack([down, across, down**2, down * across, across**2], 1)
    return torch.cat([columns, columns.sum(-1, keepdim=True) * quadratic], -1)


def calm_noise(shots: Tensor, masks: Tensor) -> float:
    """Return the noise of ``(n, H, W)`` shots, from the squares that a smooth scene explains best.

    Only the brighter half of the squares count, as a camera's noise grows with the light. Texture
    that even the calmest have counts as noise too, which does no harm.
    """
    from scipy.special import chdtri

    side = _side_for(len(masks))
    if min(masks.shape[1:]) < side:
        return 0.0
    readings, columns = _squares(shots, masks, side)
    basis = torch.linalg.qr(_smooth_terms(columns, side)).Q
    explained = torch.einsum("spk,nsp->nsk", basis, readings)
    misfits = (readings.square().sum(-1) - explained.square().sum(-1)).clamp(min=0)

    brightness = readings.abs().mean(-1)
    calm = float(misfits[brightness >= brightness.median()].quantile(_CALM))
    return math.sqrt(calm / chdtri(side**2 - basis.shape[-1], 1 - _CALM))  # the same quantile of χ²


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


def _squares(
    shots: Tensor, masks: Tensor, side: int, most: int = _MOST_SQUARES
) -> tuple[Tensor, Tensor]:
    """Cut evenly spaced squares out of shots and masks alike, in float64 on the CPU.

    Returns:
        ``(shots, squares, side²)`` and ``(squares, side², masks)``.
    """
    count = len(shots) * (shots.shape[1] // side) * (shots.shape[2] // side)
    step = side * math.ceil(math.sqrt(count / most))

    def cut(images: Tensor) -> Tensor:
        squares = images.detach().unfold(1, side, step).unfold(2, side, step)
        return squares.flatten(3).flatten(1, 2).cpu().double()

    return cut(shots), cut(masks).movedim(0, -1)
