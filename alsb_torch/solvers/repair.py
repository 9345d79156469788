"""Allowing for a run's faults: pairing readings with patterns, and ignoring what is not sound."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import checks
from ..operators.contract import Operator, Readings, Size, without
from ..runtime.precision import convert
from .units import Calibration

SHORTEST_RUN = 32  # readings; fewer cannot check each other


def paired(readings: int, patterns: int, lag: int) -> tuple[Tensor, Tensor]:
    """Return the number of each pattern's reading, and whether it has one. Both are ``(M,)``.

    Pattern i has reading ``i + lag``. Where there is none, the nearest stands in.
    """
    numbers = torch.arange(patterns, device="cpu") + lag
    present = (numbers >= 0) & (numbers < readings)
    return numbers.clamp(0, readings - 1), present


def drift_shapes(patterns: int, count: int) -> Tensor:
    """Return ``(M, count)`` in float64: orthonormal slow shapes over a run, each without a mean.

    They span a ramp, a parabola and then the slowest cosines. Cosines alone are level at both ends,
    where a fading lamp is not.
    """
    times = torch.arange(0.5, patterns, dtype=torch.float64, device="cpu")[:, None] / patterns
    powers = torch.arange(min(count, 2) + 1, device="cpu")
    half_periods = torch.arange(1, max(count - 1, 1), device="cpu")
    shapes = torch.cat([times**powers, torch.cos(torch.pi * times * half_periods)], 1)
    return torch.linalg.qr(shapes).Q[:, 1:]


def lamp_shapes(patterns: int, count: int) -> Tensor:
    """Return the drift's shapes with a root mean square of 1, so that their amounts are shares."""
    return drift_shapes(patterns, count) * patterns**0.5


def with_steady_lamp(y: Tensor, units: Calibration) -> Tensor:
    """Return readings ``(..., count)`` whose variation no longer follows the lamp.

    That is ``y + (y − mean) · S a``, for the shapes S and the amounts a of ``units.lamp``. Over
    the readings that are used, neither S nor the change has a mean.
    """
    if not units.lamp:
        return y
    count = y.shape[-1]
    patterns = count - units.surplus
    own_patterns, is_paired = paired(patterns, count, -units.lag)
    is_used = is_paired & ~flags(count, units.left_out)
    amounts = torch.tensor(units.lamp, dtype=torch.float64, device="cpu")
    shares = (lamp_shapes(patterns, len(amounts)) @ amounts)[own_patterns]
    weights = convert(is_used / is_used.sum(), y)

    def less_mean(values: Tensor) -> Tensor:
        return values - (values * weights).sum(-1, keepdim=True)

    return y + less_mean(less_mean(y) * less_mean(convert(shares, y)))


def bind_run(op: Operator, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
    """Do what ``op.bind`` does, but let a run have up to half more or fewer readings than patterns.

    Such readings are of no use until :func:`repair` has paired them with their patterns.
    """
    patterns = op.run_length
    if patterns is None or not y.ndim or not is_nearly(y.shape[-1], patterns):
        return op.bind(y, size)
    numbers, _ = paired(y.shape[-1], patterns, lag=0)
    (sampling, batch), leading = op.bind(y[..., numbers], size)
    checks.finite("y", y)
    return Readings(sampling, y.reshape(*batch.shape[:-1], y.shape[-1])), leading


def is_nearly(readings: int, patterns: int) -> bool:
    """Tell whether so many readings can be a run of these patterns that was cut short or ran on."""
    differs_little = 0 < abs(readings - patterns) <= patterns / 2
    return differs_little and min(readings, patterns) >= SHORTEST_RUN


def repair(readings: Readings, units: Calibration) -> Readings:
    """Return the readings and the operator that remain once the run's faults are taken out.

    Each pattern gets its own reading, and those without a sound one go. The drift's shapes are
    projected out of y and of Φ alike, so that it does not matter how much of each there was.
    """
    sampling, y = readings
    patterns = sampling.run_length
    count = y.shape[-1]
    if not units.has_faults:
        if patterns not in (None, count):
            raise ValueError(f"y has {count} readings, but the operator has {patterns} patterns")
        return readings
    if patterns is None:
        raise ValueError(
            "lag, surplus, left_out, drift and lamp are for masks or Hadamard patterns, which are "
            "shown one after another"
        )
    if count != patterns + units.surplus:
        raise ValueError(
            f"y has {count} readings, but {patterns} patterns and a surplus of {units.surplus} "
            f"make {patterns + units.surplus}"
        )
    kept, numbers = sound_readings(y, units)
    if len(kept) <= units.drift + 1:
        raise ValueError(
            f"of {count} readings, a lag of {units.lag} and leaving out {len(units.left_out)} keep "
            f"{len(kept)}, which is too few with a drift of {units.drift}"
        )
    # Without their means, the shapes leave a constant offset as it is.
    shapes = drift_shapes(patterns, units.drift)[kept]
    basis, _ = torch.linalg.qr(shapes - shapes.mean(0))
    # A missing reading adds nothing to the drift if it stands at the mean.
    is_missing = y.isnan()
    filled = torch.where(is_missing, y.detach().nanmean(-1, keepdim=True), y)
    sound = without(with_steady_lamp(filled, units).index_select(-1, numbers), basis)
    sound = sound.masked_fill(is_missing.index_select(-1, numbers), torch.nan)
    return Readings(sampling.select(kept, ignored=basis), sound)


def sound_readings(y: Tensor, units: Calibration) -> tuple[Tensor, Tensor]:
    """Return the numbers of the patterns that have a sound reading in y, and of those readings."""
    count = y.shape[-1]
    numbers, present = paired(count, count - units.surplus, units.lag)
    (kept,) = (present & ~flags(count, units.left_out)[numbers]).nonzero(as_tuple=True)
    return kept, numbers[kept].to(y.device)


def flags(count: int, numbers: Sequence[int]) -> Tensor:
    """Return ``(count,)`` flags that are true for the readings with these numbers."""
    if numbers and max(numbers) >= count:
        raise ValueError(f"reading {max(numbers)} cannot be left out: they are 0 to {count - 1}")
    result = torch.zeros(count, dtype=torch.bool, device="cpu")
    result[list(numbers)] = True
    return result
