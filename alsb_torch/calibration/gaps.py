"""Missing and clipped readings: predicting them, and finding a detector's limits."""

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..runtime.precision import convert, to_double
from ..solvers.weights import with_weights
from .sketch import sketch

_TIES = 3  # readings at least, that equal the greatest or the least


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
    """Return the detector's floor and ceiling, or None for one at which nothing is clipped."""
    y = readings.y
    floor, ceiling = (float(extreme) for extreme in y[~y.isnan()].aminmax())
    return (
        floor if _is_clipped(readings, floor, -1, offset, backend) else None,
        ceiling if _is_clipped(readings, ceiling, 1, offset, backend) else None,
    )


def _is_clipped(
    readings: Readings, limit: float, side: int, offset: float | None, backend: Backend
) -> bool:
    """Tell whether the readings that tie at the greatest (side 1) or least (−1) value are clipped.

    They may also be true, as those of a black or a white area are. They are clipped if the others
    predict most of them to lie beyond the limit. Through masks of both signs, no area gives one
    extreme value for several masks, so that is proof enough.
    """
    sampling, y = readings
    is_tie = y == limit
    if not _TIES <= is_tie.sum() < y.numel() / 2:
        return False
    if sampling.masks is not None and sampling.masks.min() < 0:
        return bool(is_tie.flatten(0, -2).any(0).sum() >= _TIES)
    if limit == 0:  # darkness
        return False
    worst = int(is_tie.flatten(1).sum(1).argmax())
    is_tie = is_tie[worst, None]
    if is_tie.all():
        return False
    others = Readings(sampling, y[worst, None].masked_fill(is_tie, torch.nan))
    predictions = filled(others, offset, backend)[is_tie]
    return bool(side * (predictions.median() - limit) > 0)
