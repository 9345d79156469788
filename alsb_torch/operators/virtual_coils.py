"""Mixing a scanner's coils into virtual ones, whose noise is equal and independent, and fewer."""

import torch
from torch import Tensor

from ..runtime.precision import to_double

_RINGS = 20  # of equally many samples: the outermost shows the noise, and the innermost the signal
_FEWEST_KEPT = 8  # virtual coils; weak ones still help to unfold
_WEAKEST = 0.02  # of the strongest virtual coil's amplitude: a weaker one is dropped


def whitener(samples: Tensor, frequencies: Tensor, noise: Tensor | None = None) -> Tensor:
    """Return the ``(coils, coils)`` matrix that whitens the noise. White noise keeps its level.

    The covariance is drawn towards white as far as it is in doubt.

    Args:
        samples: ``(coils, n)``.
        frequencies: ``(n,)``, how far each lies from the middle of k-space.
        noise: ``(coils, m)``, a scan without signal. Without one, the rim of k-space serves.
    """
    if noise is None:
        rings = to_double(samples[:, frequencies.argsort(stable=True)]).tensor_split(_RINGS, 1)
        middle, outer, rim = (_covariance(rings[number]) for number in (0, -_RINGS // 3, -1))
        covariance = _without_signal(rim, middle)
        # Noise is as strong in all rings. Where the power still falls, the rim is mostly signal.
        fall = float((outer.trace().real / rim.trace().real - 1).clamp(min=0))
        doubt = len(samples) / max(rings[-1].shape[1], 1) + fall**2
    else:
        covariance = _covariance(to_double(noise))
        doubt = len(noise) / noise.shape[1]

    variances, axes = torch.linalg.eigh(covariance.nan_to_num())
    if variances[0] <= 0:  # there is no noise, or the signal hides it
        return torch.eye(len(samples), dtype=axes.dtype, device=axes.device)
    gains = (variances + doubt * variances.mean()).rsqrt()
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
