"""A sampling that is given by two functions."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import convert, matmul
from ...signals.contract import Signal
from ...signals.grey import GREY
from ..contract import HELD_OUT, Projection, Readings, Sampling, Size
from .conditioning import Conditioning, probe
from .conjugate_gradients import LinearMap
from .holdout import held_out_indices
from .projection import START_STEPS, MatrixFreeProjection


class MatrixFreeSampling(Sampling):
    """A and Aᵀ as functions, with readings ``(batch, M)``.

    Args:
        measure: A, from ``(batch · channels, H, W)`` to ``(batch, M)``.
        spread: its adjoint.
        size: ``(H, W)``.
        like: has the dtype and the device with which the functions work.
        channels: how many images are measured together.
        signal: the kind of signal that they hold.
        conditioning: if it is known. Otherwise a probe finds it when it is first needed.
        start_steps: of conjugate gradients, for the start. With 0, the start is the adjoint.
        projection: makes its projection, from the sampling, y and the noise.
        is_light, run_length: see :class:`Sampling`.
    """

    window = (32, 32)  # as large as a usual block

    def __init__(
        self,
        measure: LinearMap,
        spread: LinearMap,
        *,
        size: Size,
        like: Tensor,
        channels: int = 1,
        signal: Signal = GREY,
        conditioning: Conditioning | None = None,
        start_steps: int = START_STEPS,
        projection: Callable[..., Projection] = MatrixFreeProjection,
        is_light: bool = True,
        run_length: int | None = None,
    ) -> None:
        self._measure = measure
        self.spread = spread
        self.size = size
        self._like = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))
        self.channels = channels
        self.signal = signal
        self.is_complex = signal.is_complex
        self.family = signal.family
        self._known_conditioning = conditioning
        self.start_steps = start_steps
        self._projection = projection
        self.is_light = is_light
        self.run_length = run_length

    @cached_property
    def conditioning(self) -> Conditioning:
        """The operator's subrate and gain, and the steps that a projection takes."""
        if self._known_conditioning is not None:
            return self._known_conditioning
        return probe(self.normal, (self.channels, *self.size), self._like)

    @property
    def gain(self) -> float:
        return self.conditioning.gain

    @property
    def readings_per_pixel(self) -> float:
        return self.conditioning.subrate

    def measure(self, images: Tensor) -> Tensor:
        if images.device == self._like.device:
            return self._measure(images)
        # Such as images in float64, on the CPU because the operator's device has no float64.
        moved = images.to(self._like.dtype).to(self._like.device)
        return self._measure(moved).cpu().to(images)

    def normal(self, images: Tensor) -> Tensor:
        """Return ``AᵀA images``."""
        return self.spread(self._measure(images))

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        return self._projection(self, y, noise_std)

    def split(self, y: Tensor, fold: int) -> tuple[Readings, Readings]:
        held = held_out_indices(self._measure, (self.channels, *self.size), y, fold)
        return self._without(y, held), self._only(y, held)

    def select(self, rows: Tensor, ignored: Tensor) -> "MatrixFreeSampling":
        count = self.run_length or 0
        rows = rows.to(self._like.device)
        basis = convert(ignored, self._like)

        def blind(readings: Tensor) -> Tensor:
            own_basis = basis.to(readings.dtype)
            return readings - matmul(matmul(readings, own_basis), own_basis.T)

        def spread(readings: Tensor) -> Tensor:
            zeros = readings.new_zeros(len(readings), count)
            return self.spread(zeros.index_copy(1, rows, blind(readings)))

        conditioning = None
        if self._known_conditioning is not None:  # orthonormal rows stay so
            share = (len(rows) - basis.shape[1]) / count
            conditioning = self.conditioning._replace(subrate=self.conditioning.subrate * share)
        return MatrixFreeSampling(
            measure=lambda images: blind(self._measure(images).index_select(1, rows)),
            spread=spread,
            size=self.size,
            like=self._like,
            channels=self.channels,
            signal=self.signal,
            conditioning=conditioning,
            is_light=self.is_light,
        )

    def _without(self, y: Tensor, held: Tensor) -> Readings:
        """Return the readings ``(batch, M)`` of A with the rows ``held`` set to zero."""
        keep = torch.ones_like(y[0]).index_fill(0, held, 0)
        subrate, gain, steps = self.conditioning
        # Only rows that are known to be orthonormal are sure to stay as easy when some are gone.
        is_orthonormal = self._known_conditioning is not None and steps == 0
        if not is_orthonormal:
            steps = max(steps, 1) + 1
        sampling = MatrixFreeSampling(
            measure=lambda images: self._measure(images) * keep,
            spread=lambda readings: self.spread(readings * keep),
            size=self.size,
            like=y,
            channels=self.channels,
            signal=self.signal,
            conditioning=Conditioning(subrate * (1 - 1 / HELD_OUT), gain, steps),
            start_steps=self.start_steps,
        )
        return Readings(sampling, y * keep)

    def _only(self, y: Tensor, held: Tensor) -> Readings:
        """Return the readings ``(batch, len(held))`` of the rows ``held`` alone."""
        count = y.shape[1]

        def measure(images: Tensor) -> Tensor:
            return self._measure(images)[:, held]

        def spread(readings: Tensor) -> Tensor:
            zeros = readings.new_zeros(len(readings), count)
            return self.spread(zeros.index_copy(1, held, readings))

        sampling = MatrixFreeSampling(
            measure, spread, size=self.size, like=y, channels=self.channels, signal=self.signal
        )
        return Readings(sampling, y[:, held])
