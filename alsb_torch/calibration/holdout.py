"""Judging a setting without the true image: by readings that its recovery has not seen."""

import math

import torch
from torch import Tensor

from ..config import TRIAL
from ..precision import convert, matmul
from ..sensing import BlockCS, to_blocks
from ..solvers.problem import Problem
from ..solvers.stages import Bounds, Run

SHARE = 8  # one reading in so many is held out
_GOLDEN = (5**0.5 - 1) / 2


def window(op: BlockCS, pixels: int, grid: tuple[int, int]) -> tuple[int, int]:
    """Return the blocks down and across a squarish part of the grid with about so many pixels."""
    height, width = op.block_shape
    blocks = max(1, round(pixels / (height * width)))
    rows = min(grid[0], max(1, round(math.sqrt(pixels) / height)))
    columns = min(grid[1], max(1, blocks // rows))
    return min(grid[0], max(1, blocks // columns)), columns


def crop(y: Tensor, centre: tuple[int, int], shape: tuple[int, int]) -> Tensor:
    """Return the readings of ``shape`` blocks around a block of ``(..., rows, cols, M)``."""
    for axis, middle, length in zip((-3, -2), centre, shape, strict=True):
        y = y.narrow(axis, min(max(middle - length // 2, 0), y.shape[axis] - length), length)
    return y


def _held_rows(masks: Tensor, fold: int) -> Tensor:
    """Choose rows evenly but in no period, which a structured Φ might share."""
    turns = torch.arange(len(masks), dtype=torch.float64, device="cpu") * _GOLDEN % 1
    held = turns.argsort().argsort() % SHARE == SHARE - 1 - fold
    held[masks.sum((1, 2)).abs().argmax().cpu()] = False  # it may be alone in seeing the mean
    return held


class Trial:
    """Short recoveries of whole blocks ``(batch, rows, cols, M)`` from most of their readings."""

    def __init__(
        self, y: Tensor, op: BlockCS, noise_std: float, backend: str, fold: int = 0
    ) -> None:
        masks = op.masks.detach()
        held = _held_rows(masks, fold)
        kept, self._held = BlockCS(masks[~held]), convert(masks[held], y)
        self._unseen = y[..., held]
        known, size = kept.check(y[..., ~held], None)
        self._problem = Problem.pose(known, kept, size, noise_std, backend)

    def recover(self, bounds: Bounds, noise_std: float | None = None) -> Tensor:
        """Return the images, within these bounds and maybe with other noise assumed."""
        problem = self._problem
        data = problem.data if noise_std is None else problem.data.assuming(noise_std)
        return Run(data, problem.start, TRIAL, bounds, problem.backend).finish()

    def misses(self, images: Tensor) -> Tensor:
        """Return the images' squared errors on the held-out readings, ``(batch, readings)``."""
        predicted = matmul(to_blocks(images, *self._held.shape[1:]), self._held.flatten(1).T)
        return (self._unseen - predicted).flatten(1).square()
