"""Orthonormal transforms."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..runtime.precision import convert


def dct_matrix(length: int, like: Tensor) -> Tensor:
    """Return the DCT-II, with one frequency a row."""
    steps = torch.arange(length, dtype=torch.float64, device="cpu")
    waves = torch.cos(steps[:, None] * (steps + 0.5) * (torch.pi / length))
    return convert(waves / waves.norm(dim=1, keepdim=True), like)


def _twiddles(length: int, like: Tensor) -> Tensor:
    """``exp(−iπk / 2n)`` for the first half of the frequencies, scaled to keep the norm."""
    steps = torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device)
    scale = torch.full_like(steps, (2 / length) ** 0.5).masked_fill(steps == 0, length**-0.5)
    return torch.polar(scale, steps * (-torch.pi / 2 / length))


def _dct(x: Tensor) -> Tensor:
    """The DCT-II along the last axis, by one real FFT of the same length (Makhoul, 1980)."""
    length = x.shape[-1]
    folded = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    half = torch.fft.rfft(folded) * _twiddles(length, x)
    return torch.cat([half.real, -half.imag[..., 1 : (length + 1) // 2].flip(-1)], -1)


def _inverse_dct(spectrum: Tensor) -> Tensor:
    length = spectrum.shape[-1]
    upper = F.pad(spectrum[..., length - length // 2 :].flip(-1), (1, 0))
    half = torch.complex(spectrum[..., : length // 2 + 1], -upper) / _twiddles(length, spectrum)
    folded = F.pad(torch.fft.irfft(half, length), (0, length % 2))
    evens, odds = folded.chunk(2, -1)
    odds = odds.roll(length % 2, -1) if length % 2 else odds
    return torch.stack([evens, odds.flip(-1)], -1).flatten(-2)[..., :length]


def dct2(images: Tensor) -> Tensor:
    """Transform the last two axes. The result is transposed: ``(..., W, H)``."""
    return _dct(_dct(images).mT)


def inverse_dct2(spectra: Tensor) -> Tensor:
    """Undo :func:`dct2`."""
    return _inverse_dct(_inverse_dct(spectra).mT)


def hartley(x: Tensor) -> Tensor:
    """The Hartley transform along the last axis, which is its own inverse."""
    half = torch.fft.rfft(x, norm="ortho")
    mirrored = (half.real + half.imag)[..., 1 : (x.shape[-1] + 1) // 2].flip(-1)
    return torch.cat([half.real - half.imag, mirrored], -1)
