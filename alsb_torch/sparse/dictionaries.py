"""Fixed dictionaries."""

import math

import torch
from torch import Tensor

from ..kernels.contract import unit_atoms


def overcomplete_dct(patch_size: int, atoms: int) -> Tensor:
    """Return the ``(atoms, patch_size²)`` separable DCT, in float64.

    The first atom is constant, the others are mean-free, and all have unit norm.
    """
    side = math.isqrt(atoms - 1) + 1
    frequency = torch.arange(side, dtype=torch.float64, device="cpu") * (math.pi / side)
    waves = torch.cos(frequency[:, None] * torch.arange(patch_size, device="cpu"))
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    return unit_atoms(torch.kron(waves, waves)[:atoms])[0]
