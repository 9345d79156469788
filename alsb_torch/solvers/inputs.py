"""From a caller's y to problems in [0, 1], and from their results back to the caller's units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .. import checks, kernels
from ..kernels.choice import choose
from ..notes import muted
from ..operators.contract import Operator, Readings, Size, require_operator
from ..operators.holography import bind_parts
from ..runtime import memory
from ..runtime.gradients import refuse_other_modes
from ..runtime.precision import no_autocast
from .problem import Problem
from .repair import bind_run, repair, sound_readings
from .stages import Stage
from .units import Calibration, denormalise, normalise
from .weights import with_weights, without_clipped

_MOST_OVERSHOOT = 1e12  # times the range: float32 could not hold the squares of such values


class Inputs:
    """A caller's y, operator and size, checked against each other.

    With ``any_count``, y may be a run with more or fewer readings than the operator has patterns.
    ``weights`` have the shape of y.

    Attributes:
        readings: y as one batch, with the operator bound to the size. NaN is a missing reading.
        leading: the axes that the result has before H and W.
        size: ``(H, W)``.
    """

    def __init__(
        self,
        y: Tensor,
        op: Operator,
        size: Size | None,
        *,
        any_count: bool = False,
        weights: Tensor | None = None,
    ) -> None:
        refuse_other_modes()
        require_operator(op)
        self._y = checks.as_tensor("y", y, complex_too=True)
        self._bind = partial(bind_run, op) if any_count else op.bind
        if self._y.is_complex() and op.has_real_readings(self._y):
            self._bind = partial(bind_parts, self._bind)
        self._has_nan = not self._y.is_meta and bool(self._y.isnan().any())
        self.readings, self.leading = self._bind_with_gaps(self._y, size)
        self.size = self.readings.sampling.size
        self._weights = None if weights is None else self._for_each_reading(weights, self.size)

    def _bind_with_gaps(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        """Bind y, whose NaN an operator would refuse."""
        if not self._has_nan:
            return self._bind(y, size)
        is_missing = y.isnan()
        with muted():
            (sampling, batch), leading = self._bind(y.masked_fill(is_missing, 0), size)
        gaps = self._for_each_reading(is_missing.to(y.real), size) > 0
        return Readings(sampling, batch.masked_fill(gaps, torch.nan)), leading

    def _for_each_reading(self, values: Tensor, size: Size | None) -> Tensor:
        """Lay out real values, one for each entry of y, as the readings are."""
        if not self._y.is_complex():
            with muted():
                return self._bind(values, size)[0].y
        # The two parts share a value. Binding scales them, by √2 and by any weights of density.
        both = torch.complex(values, values)
        with muted():
            scales = self._bind(torch.full_like(both, 1 + 1j), size)[0].y
            return self._bind(both, size)[0].y / scales

    def __len__(self) -> int:
        """Return the size of the batch. Channels that are measured together count once."""
        return len(self.readings.y)

    def split(self, parts: int, device: torch.device) -> list[Readings]:
        """Return the batch in so many equal parts, with it and the operator on a device."""
        readings = self.readings
        if device != readings.y.device:
            readings, _ = self._bind_with_gaps(self._y.to(device), self.size)
        return readings.sampling.split(readings.y, parts)

    def sharing(self, units: Calibration) -> list[Calibration]:
        """Return one calibration as :meth:`pose` takes it: for the batch, or for each image.

        Images whose readings have weights or gaps cannot share an operator.
        """
        is_shared = self.readings.sampling.is_shared and not self._is_uneven(units)
        return [units] * (1 if is_shared else len(self))

    def _is_uneven(self, units: Calibration) -> bool:
        """Tell whether some readings may count less than others."""
        return self._has_nan or self._weights is not None or units.clips

    def pose(
        self,
        calibrations: Sequence[Calibration],
        device: torch.device,
        backend: str,
        stage: Stage | None = None,
    ) -> list[Problem]:
        """Return a problem for each calibration: there is one for all images, or one for each."""
        parts = self.split(len(calibrations), device)
        problems = []
        for number, (readings, units) in enumerate(zip(parts, calibrations, strict=True)):
            readings = self._normalised(readings, units)
            unweighted = None
            if self._is_uneven(units):
                unweighted = readings
                weights = self._sound_weights(units)
                if weights is not None:  # of which a PerImage pads the shorter ones
                    weights = weights[number, None, ..., : readings.y.shape[-1]].to(device)
                readings = with_weights(readings, weights)
            noise_std = units.noise_std / units.data_range
            problem = Problem.pose(readings, noise_std, choose(backend, readings.y), stage=stage)
            data = replace(problem.data, keeps_noise=units.keeps_noise)
            problems.append(replace(problem, data=data, unweighted=unweighted))
        return problems

    def prepared(self, units: Calibration) -> tuple[Readings, Tensor]:
        """Return the sound readings of the whole batch in [0, 1], and the weight of each."""
        (readings,) = self.split(1, self.readings.y.device)
        sampling, y = self._normalised(readings, units)
        y = y.float()
        weights = self._sound_weights(units)
        return Readings(sampling, y), torch.ones_like(y) if weights is None else weights.to(y)

    def _normalised(self, readings: Readings, units: Calibration) -> Readings:
        """Return the readings without their faults, as images in [0, 1] would give them."""
        sampling, y = repair(Readings(readings.sampling, without_clipped(readings.y, units)), units)
        peak = checks.finite("y", y.nan_to_num() if self._is_uneven(units) else y)
        if peak - abs(units.offset) > _MOST_OVERSHOOT * sampling.gain * units.data_range:
            raise ValueError(f"y reaches {peak:g}, far beyond data_range {units.data_range:g}")
        return normalise(Readings(sampling, y), units)

    def _sound_weights(self, units: Calibration) -> Tensor | None:
        """Return the weights of those readings that a repair keeps."""
        if self._weights is None or not units.has_faults:
            return self._weights
        _, numbers = sound_readings(self._weights, units)
        return self._weights.index_select(-1, numbers)

    def restore(self, images: Sequence[Tensor], calibrations: Sequence[Calibration]) -> Tensor:
        """Join the problems' images, and give them the caller's units, dtype, device and shape."""
        y = self.readings.y
        parts = [
            denormalise(part, units, y.dtype).to(y.device)
            for part, units in zip(images, calibrations, strict=True)
        ]
        return self._as_given(parts[0] if len(parts) == 1 else torch.cat(parts))

    def checked_start(self, start: Tensor) -> Tensor:
        """Return a caller's first estimate as a real batch, if it is finite and has its shape."""
        is_complex = self.readings.sampling.signal.is_complex
        start = checks.as_tensor("start", start, complex_too=True)
        shape = (*self.leading, *self.size)
        if start.squeeze().shape != tuple(length for length in shape if length > 1):
            raise ValueError(
                f"start must have the result's shape {shape}, got {tuple(start.shape)}"
            )
        if start.is_complex() and not is_complex:
            raise ValueError("start is complex, but this recovery is of real images")
        checks.finite("start", start.abs())
        return self.as_batch(start)

    def as_batch(self, images: Tensor) -> Tensor:
        """Return the caller's images as the real batch that the sampling takes."""
        return self.readings.sampling.signal.from_given(images.reshape(-1, *self.size))

    def _as_given(self, batch: Tensor) -> Tensor:
        """Return a real batch as the caller's images: with y's leading axes, and maybe complex."""
        return self.readings.sampling.signal.to_given(batch).reshape(*self.leading, *self.size)

    def run(self, method: Callable[[torch.device, str], Tensor], backend: str) -> Tensor:
        """Return ``method(device, backend)``, with autocast off, on the device of y.

        If that device runs out of memory, the method starts again on the CPU.
        """
        checks.choice("backend", backend, kernels.names())
        y = self.readings.y
        if not len(y):
            return self._as_given(y.new_zeros(0, *self.size))
        with no_autocast(y.device):
            return memory.with_cpu_fallback(method, y.device, backend)
