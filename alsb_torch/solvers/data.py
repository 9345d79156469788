"""The data term ``½‖y − Φu‖²``: how far an estimate is moved towards noisy measurements.

With noise, the u step is ``u = v + Φᵀ(ΦΦᵀ + λI)⁻¹(y − Φv)`` for a Φ of gain 1, and λ decides how
much of the noise the picture keeps. It follows from the discrepancy principle: an estimate x should
miss the readings by as much as their noise.

Where split Bregman has settled, the denoiser is given ``x + Φᵀ(y − Φx) / λ``, and returns x. A
denoiser at the level σ takes away about ``c σ`` a pixel, where c depends on its prior. At the
subrate δ, a miss of n in each reading is ``n √δ`` a pixel. So ``λ = n √δ / (c σ)``.

An ill-conditioned Φ has no one gain, so there λ must act inside the solve, on each singular value
in its own way: ``(ΦᵀΦ + λI) u = Φᵀy + λv``. That u is the likeliest if v is wrong by e a pixel and
``λ = (n / e)²``, whatever the gain is taken to be.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..config import STATED_SUBRATE, Schedule
from ..operators.contract import ROUGH_ERROR, Projection, Sampling
from ..signals.contract import Signal


def _noise_at_prior(noise: float, subrate: float) -> float:
    """Return the level by which noise n raises σ and hides texture: ``n · max(δ / 0.3, 1)``.

    The more is measured, the more of the noise reaches the prior. With every pixel measured, the
    presets' σ is then about n, as in plain denoising.
    """
    return noise * max(subrate / STATED_SUBRATE, 1)


def _ridge(noise: float, subrate: float, removed: float) -> float:
    """Return ``λ = n √δ / (c σ)``, where ``removed`` is ``c σ``."""
    return noise * math.sqrt(subrate) / removed


def noise_to_project(
    noise: float, sampling: Sampling, schedule: Schedule, *, removal: float
) -> float:
    """Return the noise, at a gain of 1, that gives a projection the λ of the first iteration.

    A projection's own ridge tells the directions that Φ measures well from those that it measures
    weakly. The loop can add to it by shortening the step, but cannot take from it. λ grows as σ
    falls, so the first is the least.
    """
    redundancy = max(sampling.readings_per_pixel, 1)
    subrate = sampling.readings_per_pixel / redundancy
    noise = noise / math.sqrt(redundancy)
    sigma = max(schedule.sigmas(subrate, _noise_at_prior(noise, subrate)))
    return ROUGH_ERROR * math.sqrt(redundancy * _ridge(noise, subrate, removal * sigma))


@dataclass(frozen=True)
class DataTerm:
    """The measurements of images in [0, 1], and the steps that pull an image towards them.

    Attributes:
        projection: the operator and its readings.
        signal: the kind of signal that the images hold.
        noise: n, the standard deviation of each independent measurement, at a gain of 1.
        projected_noise: the n for which the projection was made, which sets its own ridge.
        removal: c, the root mean square that the prior takes from an image, as a multiple of σ.
        keeps_noise: whether a finished estimate is fitted as closely as the projection allows.
    """

    projection: Projection
    signal: Signal
    noise: float
    projected_noise: float
    removal: float = 1.0
    keeps_noise: bool = False

    @property
    def subrate(self) -> float:
        """δ, the independent measurements per pixel."""
        return self.projection.subrate

    @property
    def noise_at_prior(self) -> float:
        """The level by which the noise raises σ and hides texture."""
        return _noise_at_prior(self.noise, self.subrate)

    def correction(self, image: Tensor) -> Tensor:
        """Return the least change that makes the image fit: ``Φᵀ(ΦΦᵀ + λI)⁻¹(y − Φ · image)``."""
        return self.projection.correction(image)

    def solve(self, target: Tensor, mu: float = 0.0) -> Tensor:
        """Return the ``u`` that minimises ``½‖y − Φu‖² + ½μ‖u − target‖²`` (equation 13).

        The first norm is the one in which the rows of Φ are orthonormal, so the solution is
        ``target + correction(target) / (1 + μ)``.
        """
        return self.projection.add_correction(target, target, share=1 / (1 + mu))

    def refine(self, target: Tensor, *, mu: float, sigma: float, guess: Tensor) -> Tensor:
        """Return ``u − target`` for an ill-conditioned operator, from a ``guess`` of it.

        The weight μ is raised for the noise at this σ.
        """
        ridge = mu + self._inner_ridge(self.signal.expected_error.per_sigma * sigma)
        return self.projection.refine(target, ridge, guess)

    def ridge(self, sigma: float) -> float:
        """Return the λ with which an estimate misses the readings by their noise."""
        return _ridge(self.noise, self.subrate, self.removal * sigma)

    def weight_for(self, ridge: float) -> float:
        """Return the μ with which :meth:`solve` goes ``1 / (1 + ridge)`` of the way to the data.

        The projection already holds back by its own ridge, and μ supplies whatever is left.
        """
        own_ridge = (self.projected_noise / ROUGH_ERROR) ** 2
        return max((1 + ridge) / (1 + own_ridge) - 1, 0)

    def final_fit(self, image: Tensor) -> Tensor:
        """Move a finished estimate towards the measurements, as far as their noise justifies."""
        error = self.signal.expected_error.final
        if self.projection.is_ill_conditioned:
            ridge = self._inner_ridge(error)
            return image + self.projection.refine(image, ridge, guess=torch.zeros_like(image))
        if self.keeps_noise:
            return self.solve(image)
        return self.solve(image, self.weight_for((self.noise / error) ** 2))

    def _inner_ridge(self, error: float) -> float:
        """Return ``λ = (n / e)²``, where e is this error of an estimate and a share of n."""
        error_from_noise = self.signal.expected_error.per_noise * self.noise
        return (self.noise / math.hypot(error, error_from_noise)) ** 2
