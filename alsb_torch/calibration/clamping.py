"""Whether an image really lies in its range, so that clamping it helps.

The linear start overshoots at the edges of an image that is within the range, too, and such an
image gains most from the clamp. So the start only raises the question; held-out readings settle it.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.blocks.excerpts import Place, excerpt, orthonormalised
from ..operators.contract import Readings
from ..solvers.bounds import UNBOUNDED, Bounds
from ..solvers.problem import Problem
from ..solvers.units import Calibration
from .holdout import HELD_OUT, Fold
from .trials import MOST_FOLDS, short_recovery


class _Suspicion(NamedTuple):
    """Below a subrate, the start raises doubt if a square's mean strays by so many grey levels."""

    subrate: float
    side: int
    grey_levels: int


# The more is measured, the smaller and the fainter the things that the start shows truly.
_SUSPICIONS = (
    _Suspicion(subrate=0.35, side=6, grey_levels=8),
    _Suspicion(subrate=0.45, side=4, grey_levels=6),
    _Suspicion(subrate=0.6, side=4, grey_levels=2),
    _Suspicion(subrate=0.8, side=2, grey_levels=2),
    _Suspicion(subrate=math.inf, side=1, grey_levels=1),
)
# Through an ill-conditioned operator, wide areas of the start stray by themselves. A lensless
# camera's picture is hazy if the clamp is lifted for that.
_ILL_CONDITIONED = _Suspicion(subrate=math.inf, side=6, grey_levels=32)
_TRIED_PIXELS = 128**2  # of the part on which the clamp is then tried
_ENOUGH_HELD_OUT = 300  # readings; with fewer, another fold is tried
_EVIDENCE = 2.5  # standard errors by which it must do harm to be lifted


@torch.no_grad()
def safe_bounds(problem: Problem, units: Calibration, may_be_in_range: list[bool]) -> Bounds:
    """Return the calibration's bounds, lifted for each image that is out of range or is harmed.

    Args:
        may_be_in_range: for each image of ``problem.start``, from ``Problem.check_range``.
    """
    bounds = _nominal_bounds(units)
    if problem.start.is_meta or bounds == UNBOUNDED:
        return bounds
    # The channels of one measurement are judged together.
    channels = problem.readings.sampling.channels
    keeps = [
        all(may_be_in_range[first : first + channels])
        for first in range(0, len(may_be_in_range), channels)
    ]
    suspects = {image: place for image, place in _suspects(problem, bounds).items() if keeps[image]}
    if suspects and problem.readings.y.shape[-1] >= HELD_OUT:
        for image, is_harmed in zip(suspects, _is_harmed(problem, suspects, bounds), strict=True):
            keeps[image] = not is_harmed
    if all(keeps):
        return bounds
    if not any(keeps):
        return UNBOUNDED
    slack = problem.start.new_tensor([0.0 if keep else math.inf for keep in keeps])
    slack = slack.repeat_interleave(channels)[:, None, None]
    return Bounds(bounds.low - slack, bounds.high + slack)


def _nominal_bounds(units: Calibration) -> Bounds:
    """Return what a calibration claims: that light is not negative, and maybe that white holds."""
    if units.bounded:
        return Bounds(0.0, 1.0)
    return UNBOUNDED if units.black else Bounds(low=0.0)


def _suspicion(problem: Problem) -> _Suspicion:
    """Return the rule for the problem's subrate."""
    if problem.data.projection.is_ill_conditioned:
        return _ILL_CONDITIONED
    return next(rule for rule in _SUSPICIONS if problem.data.subrate < rule.subrate)


def _excess(images: Tensor, bounds: Bounds, side: int) -> Tensor:
    """Return how far the means of half-overlapping squares lie beyond the bounds."""
    window = [min(side, length) for length in images.shape[1:]]
    means = F.avg_pool2d(images, window, stride=math.ceil(side / 2))
    return torch.maximum(bounds.low - means, means - bounds.high)


def _suspects(problem: Problem, bounds: Bounds) -> dict[int, Place]:
    """Return the images of the batch whose start strays too far, and where each strays most."""
    rule = _suspicion(problem)
    excess = _excess(problem.start, bounds, rule.side)
    _, rows, columns = excess.shape
    worst = excess.reshape(len(problem.readings.y), -1).max(1)
    suspects = {}
    amounts = worst.values.tolist()
    for image, square in enumerate(worst.indices.tolist()):
        if amounts[image] > rule.grey_levels / 255:
            row, column = divmod(square % (rows * columns), columns)
            suspects[image] = (row / rows, column / columns)
    return suspects


def _is_harmed(problem: Problem, suspects: dict[int, Place], bounds: Bounds) -> list[bool]:
    """Tell for each suspect whether the bounds do harm around its place.

    That part, or without blocks the whole image, is recovered with and without them. The evidence
    is how much worse the clamped image predicts held-out readings, and how far the free one strays,
    both in standard errors.
    """
    sampling, y = problem.readings
    y = y[list(suspects)]
    readings = Readings(sampling, y)
    if sampling.masks is not None:
        part = excerpt(sampling.masks, sampling.size, y, _TRIED_PIXELS, list(suspects.values()))
        # Orthonormal rows make the held-out readings independent of the others, whatever Φ is.
        readings = orthonormalised(sampling.masks, part, problem.noise_std, problem.backend)
    gain = readings.sampling.gain
    side = min(2 * _suspicion(problem).side, 8)

    is_harmed = torch.zeros(len(suspects), dtype=torch.bool, device=y.device)
    is_undecided = ~is_harmed
    free_errors = clamped_errors = readings.y.new_zeros(len(suspects), 0)
    for number in range(MOST_FOLDS):
        fold = Fold(readings, number)
        recover = short_recovery(fold.kept, problem.data.noise * gain, problem.backend)
        clamped = recover(bounds)
        free = recover(UNBOUNDED)
        free_errors = torch.cat([free_errors, fold.squared_errors(free).flatten(1)], 1)
        clamped_errors = torch.cat([clamped_errors, fold.squared_errors(clamped).flatten(1)], 1)

        harm = clamped_errors - free_errors
        worsening = harm.sum(1) / harm.norm(dim=1).clamp(min=1e-20)
        pixel_error = free_errors.mean(1).sqrt() / gain
        farthest = _excess(free, bounds, side).reshape(len(suspects), -1).amax(1)
        straying = (farthest / pixel_error.clamp(min=1e-4)).clamp(min=0)
        evidence = worsening + straying

        is_harmed |= is_undecided & (worsening > 0) & (evidence > _EVIDENCE)
        is_undecided &= ~is_harmed & (evidence > _EVIDENCE / 2)
        if free_errors.shape[1] >= _ENOUGH_HELD_OUT or not is_undecided.any():
            break
    return is_harmed.tolist()
