"""Judging faults by the picture, where the readings do not predict each other.

Structured patterns, such as Hadamard's, are nearly orthogonal, so any readings fit some image. But
the back-projection ``Φᵀy`` is then a fair picture, and a fault lays patterns over it, which raise
its total variation.
"""

import torch
from torch import Tensor

from ..model import Model


def slopes(y: Tensor, model: Model) -> Tensor:
    """Return the steps between neighbouring pixels of ``Φᵀy``, for ``(patterns, series)``."""
    scale = float(y.abs().max()) or 1.0  # float32 may not hold the readings'
    pictures = model.back_project(y / scale)
    steps = torch.cat([pictures.diff(dim=-2).flatten(), pictures.diff(dim=-1).flatten()])
    return steps.cpu().double() * scale


def variation(steps: Tensor) -> float:
    """Return the total variation of a picture with these slopes."""
    return float(steps.abs().sum())
