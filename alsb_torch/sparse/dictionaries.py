"""Fixed dictionaries."""

import math

import torch
from torch import Tensor

from ..kernels.contract import unit_atoms


def overcomplete_dct(patch_size: int, atoms: int, depth: int = 1) -> Tensor:
    """Return the ``(atoms, depth · patch_size²)`` overcomplete DCT, in float64 on the CPU.

    With K = ⌈√atoms⌉, there are K waves cos(π k i / K) along the pixels i of an axis, all but the
    first less their means. An atom is the outer product of two of them, at unit norm. So the first
    atom is constant, and the others are mean-free.

    With a depth, the atoms are shared out among that many orthogonal waves in time.
    """
    if depth > 1:
        times = torch.arange(depth, dtype=torch.float64, device="cpu")
        in_time = torch.cos(torch.outer(times, times + 0.5) * (math.pi / depth))
        in_space = overcomplete_dct(patch_size, math.ceil(atoms / depth))
        return unit_atoms(torch.kron(in_time, in_space)[:atoms])[0]
    wave_count = math.isqrt(atoms - 1) + 1
    orders = torch.arange(wave_count, dtype=torch.float64, device="cpu")
    frequencies = orders * (math.pi / wave_count)
    pixels = torch.arange(patch_size, device="cpu")
    waves = torch.cos(frequencies[:, None] * pixels)
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    dictionary, _ = unit_atoms(torch.kron(waves, waves)[:atoms])
    return dictionary
