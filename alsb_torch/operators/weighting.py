"""A weight for each reading: ``W y = W A x + W noise``, in which the noise is even again."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from ..runtime.precision import convert
from .blocks.stepwise import StepwiseProjection
from .contract import Sampling
from .matrix_free.conditioning import Conditioning
from .matrix_free.projection import START_STEPS
from .matrix_free.sampling import MatrixFreeSampling

# Of conjugate gradients, at least, if the weights differ or the rows are not orthonormal. Twice as
# many earn 0.3 dB if the levels of noise differ a hundredfold, and else nothing.
_STEPS = 8


def flattened(sampling: Sampling, y: Tensor) -> MatrixFreeSampling:
    """Return the sampling as a pair of functions, whose readings are ``y.flatten(1)``."""
    if isinstance(sampling, MatrixFreeSampling):
        return sampling
    assert sampling.masks is not None
    block = (sampling.masks.shape[-2], sampling.masks.shape[-1])
    shape = y.shape[1:]
    # Several readings of each pixel raise the singular values, and not the subrate.
    redundancy = max(sampling.readings_per_pixel, 1)
    subrate = sampling.readings_per_pixel / redundancy
    return MatrixFreeSampling(
        forward=lambda images: sampling.measure(images).flatten(1),
        adjoint=lambda readings: sampling.spread(readings.unflatten(1, shape)),
        count=shape.numel(),
        like=y.new_empty(0),
        find_conditioning=lambda: Conditioning(subrate, sampling.gain * redundancy**0.5, _STEPS),
        start_steps=START_STEPS,
        make_projection=partial(StepwiseProjection, block=block),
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

    return replace(
        sampling,
        forward=forward,
        adjoint=adjoint,
        find_conditioning=lambda: _weighted_conditioning(sampling.conditioning, weights),
        # Coarse readings may be among the weak ones, and the adjoint is then a poor start.
        start_steps=sampling.start_steps or START_STEPS,
        run_length=None,
        weights=weights,
    )


def _weighted_conditioning(plain: Conditioning, weights: Tensor) -> Conditioning:
    """Return the conditioning of ``W A``, given that of A."""
    used = weights[weights > 0]
    kept = plain.of_some_rows(len(used) / len(weights))
    if (used == 1).all():
        return kept
    gain = kept.gain * float(used.square().mean().sqrt())
    return Conditioning(kept.subrate, gain, steps=max(kept.steps, _STEPS))
