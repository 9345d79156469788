"""Fitting images to readings with nothing but products with A and Aᵀ."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..contract import ROUGH_ERROR, Projection, Sampling
from .conjugate_gradients import LinearMap, solve

# The start minimises ‖y − Ax‖² + ε‖∇x‖², with ε = _SMOOTHNESS + (noise / _USUAL_SLOPE)². With
# 30 % of the pixels it earns 0.7 dB over the adjoint, and the second term earns 0.1 dB with
# Hadamard patterns and noise of 20 grey levels.
_SMOOTHNESS = 0.02  # small enough to keep the fit, and large enough to fill gaps in a few steps
_USUAL_SLOPE = 0.06  # the difference between neighbouring pixels, for images in [0, 1]
START_STEPS = 16  # of conjugate gradients; each carries a value one pixel further into a gap

# An operator whose projection takes more steps than this is ill-conditioned. Random masks are not,
# and would lose 0.5 dB as such. Several coils are, though they settle sooner; that earns 0.5 dB.
_EASY_STEPS = 9
_EASY_STEPS_OF_COILS = 2
# From a good guess, a correction with the ridge λ takes ``_STEPS_AT_UNIT_RIDGE / √λ`` steps, since
# the steps go by the root of the condition number. That earns 1.3 dB on a blur without noise.
_STEPS_AT_UNIT_RIDGE = 0.4
_LEAST_STEPS = 3
_PEAK = 10  # times gain²: a frequency that is measured so strongly calls for a preconditioner


def roughness(images: Tensor) -> Tensor:
    """Return ``∇ᵀ∇ images`` for ``(n, H, W)``: the sum of each pixel less each of its neighbours.

    That is the negative of the five-point Laplacian. The border is repeated.
    """
    padded = torch.cat([images[:, :1], images, images[:, -1:]], 1)
    total = torch.add(padded[:, :-2] + padded[:, 2:], images, alpha=-4)
    padded = torch.cat([images[..., :1], images, images[..., -1:]], 2)
    return -(total + padded[..., :-2] + padded[..., 2:])


class MatrixFreeProjection(Projection):
    """Fits images to readings ``(batch, M)`` by conjugate gradients.

    In the equations below, A, y and the noise are divided by the gain, so that no scale of the
    operator can overflow.

    Args:
        steps: those of a correction; see ``Conditioning``.
        start_steps: those of the start. With 0, the start is the adjoint.
    """

    def __init__(
        self, sampling: Sampling, y: Tensor, noise_std: float, steps: int, start_steps: int
    ) -> None:
        self.subrate = sampling.readings_per_pixel
        self._sampling = sampling
        self._y = y
        self._gain = sampling.gain
        self._steps = steps
        self._start_steps = start_steps
        easy_steps = _EASY_STEPS_OF_COILS if sampling.signal.is_complex else _EASY_STEPS
        self.is_ill_conditioned = self._steps > easy_steps
        self._noise = noise_std / self._gain
        self._ridge = (self._noise / ROUGH_ERROR) ** 2

    def correction(self, image: Tensor) -> Tensor:
        """Solve ``(AᵀA + λI) change = Aᵀ(y − A · image)``."""
        target = self._back_projected_residual(image)
        if self._steps == 0:  # AᵀA leaves the target as it is
            return target / (1 + self._ridge) if self._ridge else target
        return self._solve(target, self._ridge, self._steps)

    def refine(self, image: Tensor, ridge: float, guess: Tensor) -> Tensor:
        wanted = _STEPS_AT_UNIT_RIDGE / math.sqrt(ridge) if ridge else math.inf
        steps = max(round(min(wanted, self._steps)), _LEAST_STEPS)
        unsolved = self._back_projected_residual(image + guess).add(guess, alpha=-ridge)
        return self._solve(unsolved, ridge, steps, base=guess)

    def start(self) -> Tensor:
        """Return ``Aᵀy`` if it is to take no steps, or else minimise ‖y − Ax‖² + ε‖∇x‖².

        Unlike the estimate from a covariance, which blocks use, that is safe in float32.
        """
        if self._start_steps == 0:
            return self._sampling.spread(self._y) / self._gain**2
        weight = _SMOOTHNESS + (self._noise / _USUAL_SLOPE) ** 2

        def system(images: Tensor) -> Tensor:
            rough = roughness(self._sampling.signal.weigh_roughness(images))
            return self._normal(images).add(rough, alpha=weight)

        # Smoothness says nothing of the mean, which would converge last, so it is fitted first. It
        # fills wide holes. A complex image's mean is no guess for the pixels that no coil sees.
        # Preconditioned, a real one's start strays far out of range, as a lensless camera's does.
        flat = self._flat_fit()
        preconditioner = None
        if self._sampling.signal.is_complex:
            flat = torch.zeros_like(flat)
            preconditioner = self._preconditioner(weight)
        target = self._back_projected_residual(flat)
        batch = len(self._y)
        return solve(
            system,
            target,
            batch=batch,
            steps=self._start_steps,
            base=flat,
            preconditioner=preconditioner,
        )

    def _solve(
        self, target: Tensor, ridge: float, steps: int, base: Tensor | None = None
    ) -> Tensor:
        """Return ``base + (AᵀA + ridge · I)⁻¹ target``, as far as so many steps get."""

        def system(change: Tensor) -> Tensor:
            return self._normal(change).add(change, alpha=ridge)

        batch = len(self._y)
        preconditioner = self._preconditioner(ridge)
        return solve(
            system, target, batch=batch, steps=steps, base=base, preconditioner=preconditioner
        )

    def _preconditioner(self, ridge: float) -> LinearMap | None:
        """Return the circulant preconditioner of ``AᵀA + ridge · I``, if its spectrum has peaks."""
        if self._peaks is None:
            return None
        gains = 1 / (self._peaks + ridge)
        return lambda images: torch.fft.irfft2(torch.fft.rfft2(images) * gains, images.shape[-2:])

    @cached_property
    def _peaks(self) -> Tensor | None:
        """How strongly an ill-conditioned A measures each frequency, if some stand out.

        It is the spectrum of the point spread of AᵀA, as if that were a convolution. Spirals,
        spokes and projections measure the lowest frequencies hundreds of times. Values below 1 are
        raised to it, as a preconditioner would else magnify what is not measured at all.
        """
        if not self.is_ill_conditioned or self._y.is_meta:
            return None
        height, width = self._sampling.size
        point = self._y.new_zeros(self._sampling.channels, height, width)
        point[:, height // 2, width // 2] = 1
        with torch.no_grad():
            spread = torch.fft.ifftshift(self._normal(point).mean(0))
        spectrum = torch.fft.rfft2(spread).real
        return spectrum.clamp(min=1) if float(spectrum.max()) > _PEAK else None

    def _flat_fit(self) -> Tensor:
        """Return the constant images that fit best: their level is ``⟨y, A1⟩ / ‖A1‖²``."""
        ones = self._y.new_ones(self._sampling.channels, *self._sampling.size)
        response = self._sampling.measure(ones) / self._gain
        # The second term leaves the level at 0 if the operator does not see a mean.
        energy = response.square().sum() + 1e-6 * ones.numel()
        levels = (self._y / self._gain * response).sum(1) / energy
        return (levels[:, None, None, None] * ones).flatten(0, 1)

    def _back_projected_residual(self, images: Tensor) -> Tensor:
        """Return ``Aᵀ(y − A images)``."""
        result = self._sampling.spread(self._y - self._sampling.measure(images))
        return result if self._gain == 1 else result / self._gain**2

    def _normal(self, images: Tensor) -> Tensor:
        """Return ``AᵀA images``."""
        return self._sampling.spread(self._sampling.measure(images)) / self._gain**2
