"""DWT: block compressed sensing with smoothed projected Landweber (BCS-SPL; Mun and Fowler)."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.patches import mirror, shifted_offset
from ..operators.contract import Projection
from ..runtime.precision import convert, matmul
from .problem import Problem

_WAVELET, _LEVELS = "sym8", 3
_ITERATIONS = 100
_STRENGTH = (20.0, 8.0)  # λ, first and last
_SMOOTHING = 0.15  # the share of the mean local variance that the Wiener filter takes for noise
_MARGIN, _SPIN = 8, 8
_TINY = 1e-20


def _local_mean(images: Tensor) -> Tensor:
    padded = mirror(images, 1, 1, 1, 1)
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return (rows[..., :-2] + rows[..., 1:-1]).add_(rows[..., 2:]).div_(9)


def _wiener(image: Tensor) -> Tensor:
    """The 3×3 adaptive Wiener filter."""
    mean = _local_mean(image)
    variance = _local_mean(image * image).addcmul_(mean, mean, value=-1).clamp_(min=_TINY)
    gain = (1 - _SMOOTHING * variance.mean((1, 2), keepdim=True) / variance).clamp_(min=0)
    return torch.lerp(mean, image, gain)


def _bank(length: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return one level's analysis and synthesis as matrices: low-pass half, then high-pass."""
    import pywt

    identity = np.eye(length, dtype=np.float64)
    analysis = np.concatenate(pywt.dwt(identity, _WAVELET, "periodization", axis=0))
    synthesis = pywt.idwt(*np.split(identity, 2), _WAVELET, "periodization", axis=0)
    return convert(torch.from_numpy(analysis), like), convert(torch.from_numpy(synthesis), like)


class _Shrinkage:
    """Bivariate shrinkage (Şendur and Selesnick): judge each coefficient with its parent."""

    def __init__(self, like: Tensor) -> None:
        # A mirrored margin keeps the periodic transform from joining opposite edges.
        unit = 2 ** (_LEVELS + 1)
        self._extra = [_MARGIN + -(length + 2 * _MARGIN) % unit for length in like.shape[1:]]
        size = [n + _MARGIN + extra for n, extra in zip(like.shape[1:], self._extra, strict=True)]
        self._banks = [[_bank(n >> level, like) for n in size] for level in range(_LEVELS + 1)]

    def __call__(self, image: Tensor, strength: float, shift: tuple[int, int]) -> Tensor:
        top, left = _MARGIN - shift[0], _MARGIN - shift[1]
        low = mirror(image, top, self._extra[0] + shift[0], left, self._extra[1] + shift[1])
        levels = []
        for (down, _), (across, _) in self._banks:
            both = matmul(matmul(down, low), across.T)
            bands = both.unflatten(2, (2, -1)).unflatten(1, (2, -1)).transpose(2, 3).flatten(1, 2)
            low = bands[:, 0]
            levels.append(bands)
        diagonal = levels[0][:, 3, ::2, ::2].flatten(1).abs()
        # On CUDA, median() along an axis has no deterministic form.
        median = diagonal.sort().values[:, diagonal.shape[1] // 2, None, None, None]
        noise = (median / 0.6745) ** 2

        low = levels[-2][:, 0]
        energies = [bands[:, 1:].square() for bands in levels]
        for level in reversed(range(_LEVELS)):
            bands, energy = levels[level], energies[level]
            local = _local_mean(energy.flatten(0, 1)).view(energy.shape)
            joint = energy + F.interpolate(energies[level + 1], scale_factor=2.0)
            scale = joint.mul_((local - noise).clamp_(min=0)).add_(_TINY).rsqrt_()
            bands[:, 1:] *= (1 - scale.mul_(strength * math.sqrt(3) * noise)).clamp_(min=0)
            bands[:, 0] = low.clone()
            (_, down), (_, across) = self._banks[level]
            both = bands.unflatten(1, (2, 2)).transpose(2, 3).flatten(3).flatten(1, 2)
            low = matmul(matmul(down, both), across.T)
        return low[:, top : top + image.shape[1], left : left + image.shape[2]]


def landweber(
    data: Projection, base: Tensor, iterations: int, start: Tensor | None = None
) -> Tensor:
    """Recover what the measurements add to ``base``, and return the sum."""

    def project(residual: Tensor) -> Tensor:
        return residual + data.correction(base + residual)

    first, last = _STRENGTH
    shrink = _Shrinkage(base)
    residual = project(torch.zeros_like(base) if start is None else start - base)
    for i in range(iterations):
        strength = first * (last / first) ** (i / max(iterations - 1, 1))
        residual = project(shrink(project(_wiener(residual)), strength, shifted_offset(i, _SPIN)))
    return base + residual


def smoothed_landweber(problem: Problem) -> Tensor:
    """BCS-SPL: a Wiener filter, projection and bivariate wavelet shrinkage, in turn."""
    return landweber(
        problem.data.projection, torch.zeros_like(problem.start), _ITERATIONS, problem.start
    )
