"""From a caller's y to problems in [0, 1], and from their results back to the caller's units."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .. import checks, kernels
from ..kernels.choice import choose
from ..operators.contract import Operator, Readings, Size, require_operator
from ..operators.holography import bind_parts
from ..runtime import memory
from ..runtime.precision import no_autocast
from ..signals.complex import from_parts
from .problem import Problem
from .repair import bind_run, repair
from .stages import Stage
from .units import Calibration, denormalise, normalise

_MOST_OVERSHOOT = 1e12  # times the range: float32 could not hold the squares of such values


class Inputs:
    """A caller's y, operator and size, checked against each other.

    With ``any_count``, y may be a run with more or fewer readings than the operator has patterns.

    Attributes:
        readings: y as one batch, with the operator bound to the size.
        leading: the axes that the result has before H and W.
        size: ``(H, W)``.
    """

    def __init__(
        self, y: Tensor, op: Operator, size: Size | None, *, any_count: bool = False
    ) -> None:
        require_operator(op)
        self._y = checks.as_tensor("y", y, complex_too=True)
        self._bind = partial(bind_run, op) if any_count else op.bind
        if self._y.is_complex() and op.has_real_readings(self._y):
            self._bind = partial(bind_parts, self._bind)
        self.readings, self.leading = self._bind(self._y, size)
        self.size = self.readings.sampling.size

    def __len__(self) -> int:
        """Return the size of the batch. Channels that are measured together count once."""
        return len(self.readings.y)

    def split(self, parts: int, device: torch.device) -> list[Readings]:
        """Return the batch in so many equal parts, with it and the operator on a device."""
        readings = self.readings
        if device != readings.y.device:
            readings, _ = self._bind(self._y.to(device), self.size)
        sampling = readings.sampling.near(readings.y)
        return [Readings(sampling, part) for part in readings.y.chunk(parts)]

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
        for readings, units in zip(parts, calibrations, strict=True):
            readings = repair(readings, units)
            peak = checks.finite("y", readings.y)
            most = _MOST_OVERSHOOT * readings.sampling.gain * units.data_range
            if peak - abs(units.offset) > most:
                raise ValueError(f"y reaches {peak:g}, far beyond data_range {units.data_range:g}")
            normalised = normalise(readings, units)
            noise_std = units.noise_std / units.data_range
            chosen = choose(backend, normalised.y)
            problems.append(Problem.pose(normalised, noise_std, chosen, stage=stage))
        return problems

    def restore(self, images: Sequence[Tensor], calibrations: Sequence[Calibration]) -> Tensor:
        """Join the problems' images, and give them the caller's units, dtype, device and shape."""
        y = self.readings.y
        parts = [
            denormalise(part, units, y.dtype).to(y.device)
            for part, units in zip(images, calibrations, strict=True)
        ]
        return self._as_given(parts[0] if len(parts) == 1 else torch.cat(parts))

    def _as_given(self, batch: Tensor) -> Tensor:
        """Return a real batch as the caller's images: with y's leading axes, and maybe complex."""
        if self.readings.sampling.signal.is_complex:
            batch = from_parts(batch)
        return batch.reshape(*self.leading, *self.size)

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
