"""A weight for each reading: ``W y = W A x + W noise``, in which the noise is even again."""

from dataclasses import replace

from torch import Tensor

from ...runtime.precision import convert
from ..contract import Sampling
from .conditioning import probe
from .projection import START_STEPS
from .sampling import MatrixFreeSampling, by_conjugate_gradients


def flattened(sampling: Sampling, y: Tensor) -> MatrixFreeSampling:
    """Return the sampling as a pair of functions, whose readings are ``y.flatten(1)``."""
    if isinstance(sampling, MatrixFreeSampling):
        return sampling
    shape = y.shape[1:]
    like = y.new_empty(0)

    def normal(images: Tensor) -> Tensor:
        return sampling.spread(sampling.measure(images))

    return MatrixFreeSampling(
        forward=lambda images: sampling.measure(images).flatten(1),
        adjoint=lambda readings: sampling.spread(readings.unflatten(1, shape)),
        count=shape.numel(),
        like=like,
        find_conditioning=lambda: probe(normal, (sampling.channels, *sampling.size), like),
        start_steps=START_STEPS,
        make_projection=by_conjugate_gradients,
        size=sampling.size,
        channels=sampling.channels,
        signal=sampling.signal,
        run_length=None,
        needs_threads=sampling.needs_threads,
    )


def weighted(sampling: MatrixFreeSampling, weights: Tensor) -> MatrixFreeSampling:
    """Return ``W A``, for the ``(count,)`` weights on the diagonal of W."""

    def forward(images: Tensor) -> Tensor:
        return sampling.forward(images) * convert(weights, images)

    def adjoint(readings: Tensor) -> Tensor:
        return sampling.adjoint(readings * convert(weights, readings))

    shape = (sampling.channels, *sampling.size)
    return replace(
        sampling,
        forward=forward,
        adjoint=adjoint,
        find_conditioning=lambda: probe(lambda x: adjoint(forward(x)), shape, sampling.like),
        # Coarse readings may be among the weak ones, and the adjoint is then a poor start.
        start_steps=sampling.start_steps or START_STEPS,
        run_length=None,
        weights=weights,
    )
