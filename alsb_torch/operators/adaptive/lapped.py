"""A lapped orthogonal transform of any size: the DCT of blocks, after a filter across their edges.

The filter (Tran, Liang and Tu, 2003) lets each basis function fade out beyond its block. That earns
0.1 dB over the plain DCT. Stored files rest on this transform, so nothing here is to be tuned.
"""

import torch
from torch import Tensor

from ...runtime.precision import matmul
from ..transforms import dct_matrix

_OVERLAP = 4  # pixels on each side of an edge
_DOUBLE = torch.empty(0, dtype=torch.float64, device="cpu")


def block_lengths(length: int, side: int) -> list[int]:
    """Divide an axis into blocks of about this side, which differ by a pixel at most."""
    count = max((length + side // 2) // side, 1)
    shorter, longer_ones = divmod(length, count)
    return [shorter + 1] * longer_ones + [shorter] * (count - longer_ones)


def filter_bank(lengths: list[int]) -> tuple[Tensor, Tensor]:
    """Return the transform along one axis.

    Returns:
        ``(blocks, frequencies, window)``, each block's basis functions, with zeros for a frequency
        that a shorter block lacks; and ``(blocks, window)``, the pixels that they cover.
    """
    bank = _DOUBLE.new_zeros(len(lengths), lengths[0], lengths[0] + 2 * _OVERLAP)
    across_an_edge = _edge_filter()
    for number, length in enumerate(lengths):
        window = length + 2 * _OVERLAP
        filtered = torch.eye(window, dtype=torch.float64, device="cpu")
        if number > 0:
            filtered[: 2 * _OVERLAP, : 2 * _OVERLAP] = across_an_edge
        if number < len(lengths) - 1:
            filtered[-2 * _OVERLAP :, -2 * _OVERLAP :] = across_an_edge
        bank[number, :length, :window] = dct_matrix(length, _DOUBLE) @ filtered[_OVERLAP:-_OVERLAP]
    firsts = torch.tensor([0, *lengths[:-1]], device="cpu").cumsum(0) - _OVERLAP
    pixels = firsts[:, None] + torch.arange(bank.shape[2], device="cpu")
    return bank, pixels.clamp(0, sum(lengths) - 1)  # the functions are zero beyond the image


def _edge_filter() -> Tensor:
    """Return the orthogonal matrix that turns the part of a signal that is odd about an edge."""
    steps = torch.arange(_OVERLAP, dtype=torch.float64, device="cpu") + 0.5
    dct_iv = torch.cos(torch.pi * torch.outer(steps, steps) / _OVERLAP) * (2 / _OVERLAP) ** 0.5
    turn = (dct_matrix(_OVERLAP, _DOUBLE).T @ dct_iv).flip(0, 1)
    identity = torch.eye(_OVERLAP, dtype=torch.float64, device="cpu")
    sums = torch.cat([identity, identity.flip(0)], 1)
    differences = torch.cat([identity.flip(0), -identity], 1)
    return (sums.T @ sums + differences.T @ turn @ differences) / 2


def analyse(values: Tensor, bank: Tensor, pixels: Tensor) -> Tensor:
    """Transform the first axis of ``(length, n)`` to ``(blocks · frequencies, n)``."""
    windows = values.index_select(0, pixels.flatten()).unflatten(0, pixels.shape)
    return matmul(bank, windows).flatten(0, 1)


def synthesise(coefficients: Tensor, bank: Tensor, pixels: Tensor, length: int) -> Tensor:
    """Undo :func:`analyse`."""
    windows = matmul(bank.mT, coefficients.unflatten(0, bank.shape[:2]))
    values = windows.new_zeros(length, windows.shape[2])
    return values.index_add_(0, pixels.flatten(), windows.flatten(0, 1))
