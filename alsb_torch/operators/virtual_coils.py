"""Mixing a scanner's coils into virtual ones, whose noise is equal and independent, and fewer."""

import torch
from torch import Tensor

from ..runtime.precision import to_double

_RING = 0.05  # of the samples: the outermost show the noise, and the innermost the signal
_FEWEST_KEPT = 8  # virtual coils; weak ones still help to unfold
_WEAKEST = 0.02  # of the strongest virtual coil's amplitude: a weaker one is dropped


def whitener(samples: Tensor, frequencies: Tensor, noise: Tensor | None = None) -> Tensor:
    """Return the ``(coils, coils)`` matrix that whitens the noise. White noise keeps its level.

    Args:
        samples: ``(coils, n)``.
        frequencies: ``(n,)``, how far each lies from the middle of k-space.
        noise: ``(coils, m)``, a scan without signal. Without one, the rim of k-space serves.
    """
    count = max(round(_RING * len(frequencies)), 1)
    innermost_first = frequencies.argsort(stable=True)
    middle = to_double(samples[:, innermost_first[:count]]).cpu()
    if noise is None:
        rim = to_double(samples[:, innermost_first[-count:]]).cpu()
        covariance = _without_signal(_covariance(rim), _covariance(middle))
    else:
        count = noise.shape[1]
        covariance = _covariance(to_double(noise).cpu())

    variances, axes = torch.linalg.eigh(covariance)
    if variances[0] <= 0:  # there is no noise, or the signal hides it
        variances = torch.ones_like(variances)
    by_chance = variances.mean() * len(samples) / count
    gains = (variances + by_chance).rsqrt()
    return axes * (gains / gains.square().mean().sqrt()) @ axes.mH


def compression(middle: Tensor) -> Tensor:
    """Return orthonormal rows that keep the signal of samples ``(coils, n)``, strongest first."""
    energies, combinations = torch.linalg.eigh(_covariance(middle))
    kept = max(int((energies > _WEAKEST**2 * energies[-1]).sum()), _FEWEST_KEPT)
    return combinations.flip(1)[:, :kept].mH


def mix(matrix: Tensor, coils: Tensor) -> Tensor:
    """Multiply the first axis of readings or maps by a matrix, which may be in double precision."""
    return torch.tensordot(matrix.to(coils.dtype).to(coils.device), coils, 1)


def _covariance(samples: Tensor) -> Tensor:
    return samples @ samples.mH / samples.shape[1]


def _without_signal(rim: Tensor, signal: Tensor) -> Tensor:
    """Return the rim's covariance with white noise in place of its part that is like the signal's.

    The rim holds signal too, and whitening that would favour the coils that see least.
    """
    identity = torch.eye(len(rim), dtype=rim.dtype, device=rim.device)
    uneven = signal - signal.diagonal().mean() * identity
    share = (uneven.conj() * rim).real.sum() / uneven.abs().square().sum().clamp(min=1e-300)
    return rim - share.clamp(min=0) * uneven
