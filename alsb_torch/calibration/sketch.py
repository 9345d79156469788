"""A linear estimate that needs no calibration, and the offset and the levels that it shows."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..runtime.precision import convert, to_double
from ..solvers.units import flat_response

# The noise that a first estimate assumes, so that an ill-conditioned Φ cannot ruin it.
ASSUMED_NOISE = 4 / 255
_OFFSET_EVIDENCE = 25  # an offset counts if its pattern has so many readings' worth of roughness
LEAST_RESPONSE = 1e-4  # a response this much weaker than a typical one is rounding error
# Readings check each other if fewer than this share are independent. That shows an offset if no
# image could give this share of its energy.
_MOST_INDEPENDENT = 0.9
_LEAST_INCONSISTENT = 0.05
_SAMPLES = 2**18  # pixels that a statistic looks at, at most


class Sketch(NamedTuple):
    """A rough picture of ``y − offset``."""

    image: Tensor  # (batch, H, W), less its level
    level: float  # kept apart, since it may dwarf the image
    offset: float
    sees_level: bool  # if not, the operator is blind to brightness, and the level is 0
    sees_offset: bool  # if not, an offset cannot be told from brightness


class Levels(NamedTuple):
    """A picture's quantiles at 0.05, 5, 95 and 99.95 %: its range, and what most of it spans."""

    low: float
    mostly_low: float
    mostly_high: float
    high: float


class _Fit(NamedTuple):
    """The multiple of a pattern that some data hold, and one pattern's energy over what is left."""

    amount: float
    prominence: float


def levels(images: Tensor, blur: int = 1) -> Levels:
    """Return the levels of ``(batch, H, W)``, once averaged over squares of side ``blur``."""
    window = [min(blur, length) for length in images.shape[1:]]
    ordered = _sample(F.avg_pool2d(images, window, stride=1)).sort().values
    places = [round(share * (len(ordered) - 1)) for share in (0.0005, 0.05, 0.95, 0.9995)]
    return Levels(*ordered[places].tolist())


def sketch(
    readings: Readings, offset: float | None, backend: Backend, weights: Tensor | None = None
) -> Sketch:
    """Return the rough picture. An ``offset`` of None is found, and is 0 unless it is plain to see.

    The estimate is linear, so an offset adds a fixed pattern to it. Brightness and offset are
    first fitted to the readings in float64, and only the rest is put through the estimate.
    ``weights`` are those by which the readings, and so their offset, have been multiplied.
    """
    sampling, y = readings
    ones = to_double(torch.ones_like(y[:1]) if weights is None else weights)
    rest = to_double(y) - (offset or 0.0) * ones
    flat = flat_response(sampling, rest)
    sees_level = root_mean_square(flat) > LEAST_RESPONSE * sampling.gain

    def without_level(values: Tensor) -> tuple[Tensor, float]:
        """Return readings less those of the flat image that fits them best, and its level."""
        level = float((values * flat).mean() / flat.square().mean()) if sees_level else 0.0
        return values - level * flat, level

    # What an offset of 1 adds that brightness cannot, and the least-squares amount of that.
    rest, level = without_level(rest)
    unit_offset, level_of_unit_offset = without_level(ones)
    strength = root_mean_square(unit_offset)
    sees_offset = strength > LEAST_RESPONSE
    is_searching = offset is None and sees_offset
    rough_offset = float((rest * unit_offset).mean()) / strength**2 if is_searching else 0.0
    rest = rest - rough_offset * unit_offset

    # The linear estimate of the rest and, as one more image, of the offset.
    scale = root_mean_square(rest) or 1.0
    batch = torch.cat([rest / scale, unit_offset / strength]) if is_searching else rest / scale
    batch = convert(batch, y.new_empty(0, dtype=torch.float32))
    projection = sampling.project(batch, ASSUMED_NOISE * sampling.gain, backend)
    estimates = projection.start()
    image = estimates[: len(y) * sampling.channels]

    found = 0.0
    if is_searching:
        pattern = estimates[-sampling.channels :].repeat(len(y), 1, 1)
        fit = None
        if projection.subrate * image.numel() < _MOST_INDEPENDENT * y.numel():
            fit = _least_inconsistent(Readings(sampling, batch), backend)
        if fit is None:
            fit = _smoothest(image, pattern)
        found = rough_offset + fit.amount * scale / strength
        evidence = (found * strength / scale) ** 2 * fit.prominence * y.numel()
        # Like images are not independent, so each must give some evidence of its own.
        if evidence <= max(_OFFSET_EVIDENCE, len(y)):
            found = 0.0
        image = image - (found - rough_offset) * strength / scale * pattern
    return Sketch(
        image=image * scale,
        level=level - found * level_of_unit_offset,
        offset=offset or found,
        sees_level=sees_level,
        sees_offset=sees_offset,
    )


def root_mean_square(values: Tensor) -> float:
    """Return ``√mean(values²)``."""
    return float(values.square().mean().sqrt())


def _sample(values: Tensor) -> Tensor:
    """Return up to ``_SAMPLES`` of the values. The step is odd, so as not to follow the blocks."""
    flat = values.flatten()
    step = math.ceil(len(flat) / _SAMPLES)
    return flat[:: step | 1]


def _slopes(images: Tensor) -> Tensor:
    """Return a sample of the differences between neighbouring pixels."""
    return torch.cat([_sample(images.diff(dim=1)), _sample(images.diff(dim=2))])


def _smoothest(image: Tensor, pattern: Tensor) -> _Fit:
    """Fit the multiple of ``pattern`` whose removal leaves the least total variation.

    Reweighted least squares makes it rest on the smooth parts of the picture, where a pattern shows
    best.
    """
    image = _slopes(image)
    pattern = _slopes(pattern)
    weights = torch.ones_like(image)
    tiny = torch.finfo(image.dtype).tiny ** 0.5
    for _ in range(6):
        energy = (weights * pattern.square()).sum().clamp(min=tiny)
        amount = (weights * pattern * image).sum() / energy
        left = (image - amount * pattern).square()
        prominence = energy / (weights * left).sum().clamp(min=tiny)
        weights = (left + 0.1 * left.mean() + tiny).rsqrt()
    return _Fit(float(amount), float(prominence))


def _least_inconsistent(readings: Readings, backend: Backend) -> _Fit | None:
    """Fit the last of the batch to the others, by the part of them that no image could give.

    Unless that last one, the pattern, has such a part, there is no answer.
    """
    sampling, y = readings
    nothing = y.new_zeros(len(y) * sampling.channels, *sampling.size)
    least_squares = sampling.project(y, 0.0, backend).correction(nothing)
    unexplained = y - sampling.measure(least_squares)
    data = unexplained[:-1]
    pattern = unexplained[-1:]
    energy = float(pattern.square().mean())
    if energy < _LEAST_INCONSISTENT:
        return None
    amount = float((data * pattern).mean()) / energy
    left = float((data - amount * pattern).square().mean())
    return _Fit(amount, energy / (left + LEAST_RESPONSE**2))
