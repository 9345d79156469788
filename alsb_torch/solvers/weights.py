"""Readings that count less than others, or not at all: noisy ones, and missing ones."""

import math

import torch
from torch import Tensor

from .. import checks
from ..operators.contract import Readings
from ..operators.weighting import flattened, weighted
from .units import Calibration

# No reading is taken to be more than so many times as exact as the median one. One without noise
# would otherwise leave no weight for the others.
_MOST_EXACTNESS = 10


def noise_and_weights(noise_std: object, y: Tensor) -> tuple[float, Tensor | None]:
    """Return one level of noise, and the weights that bring each reading's own noise to it.

    The weights have y's shape, and a mean square of 1. There are none if all noise is equal.
    """
    y = checks.as_tensor("y", y, complex_too=True)
    stds = checks.as_tensor("noise_std", noise_std).detach()
    if stds.is_complex() or not (stds >= 0).all() or stds.isinf().all():
        raise ValueError("noise_std must hold real numbers of 0 or more, not all of them infinite")
    try:
        stds.expand(y.shape)
    except RuntimeError:
        raise ValueError(
            f"noise_std, of shape {tuple(stds.shape)}, must broadcast to y, {tuple(y.shape)}"
        ) from None
    stds = stds.cpu().double()
    if (stds == stds.max()).all():
        return float(stds.max()), None
    levels = stds[(stds > 0) & stds.isfinite()]
    if not len(levels):
        return 0.0, (stds == 0).to(y.real).expand(y.shape)
    exactness = 1 / stds.clamp(min=levels.median() / _MOST_EXACTNESS)
    level = 1 / float(exactness.square().mean().sqrt())
    return level, (level * exactness).to(y.real).expand(y.shape)


def without_clipped(y: Tensor, units: Calibration) -> Tensor:
    """Return y with NaN for the readings that lie at the detector's floor or ceiling."""
    if units.floor is not None:
        y = y.masked_fill(y <= units.floor, math.nan)
    if units.ceiling is not None:
        y = y.masked_fill(y >= units.ceiling, math.nan)
    return y


def with_weights(readings: Readings, weights: Tensor | None) -> Readings:
    """Return ``W y`` and ``W A`` for one image, where a reading that is NaN has the weight 0."""
    sampling, y = readings
    is_present = ~y.isnan()
    if not is_present.any():
        raise ValueError("y has an image of which every reading is nan or clipped")
    if weights is None and sampling.masks is not None:
        by_mask = is_present.flatten(0, -2)
        if (by_mask == by_mask[0]).all():  # then all blocks still share one exact projection
            (rows,) = by_mask[0].nonzero(as_tuple=True)
            return Readings(sampling.select(rows), y.index_select(-1, rows))
    if weights is None:
        weights = torch.ones_like(y)
    weights = (weights * is_present).flatten().to(y.dtype)
    return Readings(weighted(flattened(sampling, y), weights), weights * y.nan_to_num().flatten(1))
