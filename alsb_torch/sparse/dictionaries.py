"""Fixed dictionaries, and atom norms."""

import math

import torch
from torch import Tensor


def overcomplete_dct(patch_size: int, atoms: int) -> Tensor:
    """Return the ``(atoms, patch_size²)`` separable DCT, in float64.

    The first atom is constant, the others are mean-free, and all have unit norm.
    """
    side = math.isqrt(atoms - 1) + 1
    frequency = torch.arange(side, dtype=torch.float64, device="cpu") * (math.pi / side)
    waves = torch.cos(frequency[:, None] * torch.arange(patch_size, device="cpu"))
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    return unit_atoms(torch.kron(waves, waves)[:atoms])[0]


def unit_atoms(dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows scaled to unit norm, and what they were divided by. Zero rows stay."""
    norms = torch.linalg.vector_norm(dictionary, dim=-1, keepdim=True)
    norms = norms.masked_fill(norms == 0, 1)
    return dictionary / norms, norms
