"""The readings of a part of an image, on which calibration can try settings cheaply."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.choice import Backend
from ..contract import Readings, Size
from .projection import BlockProjection
from .sampling import whole_blocks

Place = tuple[float, float]  # down and across an image, from 0 to 1

_FADED = 0.1  # of the longest row of Q: a shorter one is dependent, or drowned in noise


def inner_grid(masks: Tensor, size: Size) -> Size:
    """Return how many blocks lie wholly in the image, down and across; at least one."""
    return max(1, size[0] // masks.shape[-2]), max(1, size[1] // masks.shape[-1])


def excerpt(masks: Tensor, size: Size, y: Tensor, pixels: int, places: Sequence[Place]) -> Tensor:
    """Return a rectangle of the blocks of each image. It holds padding only if its place does.

    Args:
        y: ``(batch, rows, cols, M)``.
        pixels: about how many the rectangle has. It is a square if that fits.
        places: its middle in each image.
    """
    block = masks.shape[-2:]
    grid = inner_grid(masks, size)
    blocks = max(1, round(pixels / math.prod(block)))
    rows = _clamp(round(math.sqrt(pixels) / block[0]), 1, grid[0])
    columns = _clamp(blocks // rows, 1, grid[1])
    rows = _clamp(blocks // columns, 1, grid[0])  # a narrow image makes up for it in height

    parts = []
    for part, place in zip(y, places, strict=True):
        for axis, length in enumerate((rows, columns)):
            middle = int(place[axis] * size[axis]) // block[axis]
            end = max(grid[axis], middle + 1)
            part = part.narrow(axis, _clamp(middle - length // 2, 0, end - length), length)
        parts.append(part)
    return torch.stack(parts)


def orthonormalised(masks: Tensor, y: Tensor, noise_std: float, backend: Backend) -> Readings:
    """Return Q and z of ``factors.py`` for whole blocks, less the rows that have faded out."""
    size = whole_blocks(masks, y).sampling.size
    (region,) = BlockProjection(y, masks, size=size, noise_std=noise_std, backend=backend).regions
    norms = region.basis.rows.norm(dim=1)
    is_kept = norms > _FADED * norms.max()
    rows = region.basis.rows[is_kept].unflatten(1, masks.shape[1:])
    return whole_blocks(rows, region.measurements[..., is_kept])


def _clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)
