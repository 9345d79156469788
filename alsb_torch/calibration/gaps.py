"""Missing and clipped readings: predicting them from the others, and finding a detector's limits."""

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..operators.noise import white_noise
from ..runtime.precision import convert, to_double
from ..solvers.weights import with_weights
from .holdout import HELD_OUT
from .sketch import sketch

_TIES = 3  # readings at least, that equal the greatest or the least
_EVIDENCE = 1  # standard errors by which the held-out readings must gain if the ties are left out


def filled(readings: Readings, offset: float | None, backend: Backend) -> Tensor:
    """Return y with each NaN replaced by what a rough picture from the other readings gives."""
    sampling, y = readings
    if sampling.run_length not in (None, y.shape[-1]):  # their patterns are not known yet
        return torch.where(y.isnan(), y.nanmean(-1, keepdim=True), y)
    images = [Readings(sampling, own) for own in y.split(1)]
    return torch.cat([_fill(each, offset, backend) for each in images])


def _fill(readings: Readings, offset: float | None, backend: Backend) -> Tensor:
    """Do what :func:`filled` does, for one image."""
    sampling, y = readings
    is_missing = y.isnan()
    if not is_missing.any():
        return y
    present = with_weights(readings, None)
    ones = with_weights(Readings(sampling, y * 0 + 1), None).y
    rough = sketch(present, offset, backend, weights=ones)
    predicted = sampling.measure(to_double(rough.image) + rough.level) + rough.offset
    return torch.where(is_missing, convert(predicted, y), y)


def find_limits(
    readings: Readings, offset: float | None, backend: Backend
) -> tuple[float | None, float | None]:
    """Return the detector's floor and ceiling, or None for one at which nothing is clipped.

    Readings that tie at an extreme may also be true, as those of a black area are. So they count as
    clipped only if held-out readings are predicted better without them.
    """
    y = readings.y
    values = y[~y.isnan()]
    floor, ceiling = (float(extreme) for extreme in values.aminmax())
    return (
        floor if _is_clipped_at(floor, readings, offset, backend) else None,
        ceiling if _is_clipped_at(ceiling, readings, offset, backend) else None,
    )


def _is_clipped_at(
    limit: float, readings: Readings, offset: float | None, backend: Backend
) -> bool:
    """Try the image that has the most readings at this limit, with them and without them."""
    sampling, y = readings
    ties = (y == limit).flatten(1).sum(1)
    if ties.sum() < _TIES:
        return False
    y = y[ties.argmax(), None]
    is_tie = y == limit
    is_held = white_noise(y.shape, y).flatten().argsort().view(y.shape) % HELD_OUT == 0
    is_held &= ~is_tie & ~y.isnan()
    if not is_held.any() or 2 * is_tie.sum() > y.numel():
        return False

    def misses(is_missing: Tensor) -> Tensor:
        kept = Readings(sampling, y.masked_fill(is_missing, torch.nan))
        return (_fill(kept, offset, backend) - y)[is_held].abs()

    gains = misses(is_held) - misses(is_held | is_tie)
    import os
    if os.environ.get("DBG"): print(f"{float(gains.sum()/gains.norm()):.1f}",end=" ")
    return bool(gains.sum() > _EVIDENCE * gains.norm())
