"""A sampling that is given by two functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import convert, matmul
from ...signals.contract import Signal
from ..contract import Projection, Sampling, Size
from .conditioning import Conditioning
from .conjugate_gradients import LinearMap
from .projection import START_STEPS, MatrixFreeProjection


@dataclass(kw_only=True, eq=False)
class MatrixFreeSampling(Sampling):
    """A and Aᵀ as functions, with readings ``(batch, count)``.

    Attributes:
        forward: A, on images ``(batch · channels, H, W)``.
        adjoint: Aᵀ.
        like: has the dtype and the device with which the functions work.
        find_conditioning: is called when that is first needed, since it may take a probe.
        start_steps: of conjugate gradients, for the start. With 0, the start is the adjoint.
        make_projection: gets the sampling, y and the noise.
        weights: ``(count,)``, if the functions multiply the operator's own readings by them.
    """

    forward: LinearMap
    adjoint: LinearMap
    count: int
    like: Tensor
    find_conditioning: Callable[[], Conditioning]
    start_steps: int
    make_projection: Callable[["MatrixFreeSampling", Tensor, float], Projection]
    size: Size
    channels: int
    signal: Signal
    run_length: int | None
    needs_threads: bool
    weights: Tensor | None = None
    is_adaptive: bool = False

    @cached_property
    def conditioning(self) -> Conditioning:
        """The operator's subrate and gain, and the steps that a projection takes."""
        return self.find_conditioning()

    @property
    def gain(self) -> float:
        return self.conditioning.gain

    @property
    def readings_per_pixel(self) -> float:
        return self.conditioning.subrate

    def measure(self, images: Tensor) -> Tensor:
        if images.device == self.like.device:
            return self.forward(images)
        # Such as images in float64, on the CPU because the operator's device has no float64.
        return convert(self.forward(convert(images, self.like)), images)

    def spread(self, y: Tensor) -> Tensor:
        return self.adjoint(y)

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        return self.make_projection(self, y, noise_std)

    def select(self, rows: Tensor, ignored: Tensor | None = None) -> "MatrixFreeSampling":
        rows = rows.to(self.like.device)
        basis = self.like.new_empty(0, 0) if ignored is None else convert(ignored, self.like)

        def blind(readings: Tensor) -> Tensor:
            if not basis.numel():
                return readings
            own_basis = basis.to(readings.dtype)
            return readings - matmul(matmul(readings, own_basis), own_basis.T)

        def adjoint(readings: Tensor) -> Tensor:
            zeros = readings.new_zeros(len(readings), self.count)
            return self.adjoint(zeros.index_copy(1, rows, blind(readings)))

        share = (len(rows) - basis.shape[1]) / self.count
        return replace(
            self,
            forward=lambda images: blind(self.forward(images).index_select(1, rows)),
            adjoint=adjoint,
            count=len(rows),
            find_conditioning=lambda: self.conditioning.of_some_rows(share),
            # A repaired run may have lost coarse rows, without which the adjoint is a poor start.
            start_steps=self.start_steps if ignored is None else START_STEPS,
            make_projection=by_conjugate_gradients,
            run_length=None,
        )


def by_conjugate_gradients(sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
    """Return the projection that serves any pair of functions."""
    steps = sampling.conditioning.steps
    return MatrixFreeProjection(sampling, y, noise_std, steps, sampling.start_steps)
