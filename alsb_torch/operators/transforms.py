"""The orthonormal discrete cosine transform."""

import torch
from torch import Tensor

from ..runtime.precision import convert


def dct_matrix(length: int, like: Tensor) -> Tensor:
    """Return the DCT-II, with one frequency a row."""
    steps = torch.arange(length, dtype=torch.float64, device="cpu")
    waves = torch.cos(steps[:, None] * (steps + 0.5) * (torch.pi / length))
    return convert(waves / waves.norm(dim=1, keepdim=True), like)
