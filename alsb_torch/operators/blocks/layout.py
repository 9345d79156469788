"""How an image divides into blocks.

The padding right of and below the image is known to be zero, so a block that reaches into it has
fewer unknowns. That gives up to four rectangles, in each of which all blocks are cut alike.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor


def block_grid(size: tuple[int, int], block: tuple[int, int]) -> tuple[int, int]:
    """Return how many blocks cover an image, down and across."""
    return -(-size[0] // block[0]), -(-size[1] // block[1])


def to_blocks(image: Tensor, height: int, width: int) -> Tensor:
    """``(..., rows * height, cols * width)`` to ``(..., rows, cols, height * width)``."""
    tiles = image.unflatten(-1, (-1, width)).unflatten(-3, (-1, height))
    return tiles.transpose(-3, -2).flatten(-2)


def from_blocks(blocks: Tensor, height: int, width: int) -> Tensor:
    """Undo :func:`to_blocks`."""
    return blocks.unflatten(-1, (height, width)).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def join_colours(blocks: Tensor) -> Tensor:
    """``(batch · 3, rows, cols, n)`` to ``(batch, rows, cols, 3 n)``."""
    return blocks.unflatten(0, (len(blocks) // 3, 3)).movedim(1, -2).flatten(-2)


def part_colours(blocks: Tensor) -> Tensor:
    """Undo :func:`join_colours`."""
    return blocks.unflatten(-1, (3, -1)).movedim(-2, 1).flatten(0, 1)


class Cut(NamedTuple):
    """A rectangle of blocks that have the same real pixels."""

    pixels: tuple[slice, slice]
    grid: tuple[slice, slice]  # which blocks
    shape: tuple[int, int]  # the real pixels of one block

    def blocks(self, image: Tensor) -> Tensor:
        """Take this part of ``(..., H, W)``, as ``(..., rows, cols, height * width)``."""
        return to_blocks(image[..., self.pixels[0], self.pixels[1]], *self.shape)

    def measurements(self, y: Tensor) -> Tensor:
        """Take this part of ``(..., rows, cols, M)``."""
        return y[..., self.grid[0], self.grid[1], :]

    def matrix(self, masks: Tensor) -> Tensor:
        """Return Φ for the real pixels, by row, from its ``(M, ..., h, w)`` masks."""
        return masks[..., : self.shape[0], : self.shape[1]].flatten(1)


def _spans(length: int, side: int) -> list[tuple[slice, slice, int]]:
    whole, rest = divmod(length, side)
    spans = [(slice(0, whole * side), slice(0, whole), side)] if whole else []
    return spans + ([(slice(whole * side, length), slice(whole, None), rest)] if rest else [])


def cuts(size: tuple[int, int], block: tuple[int, int]) -> list[Cut]:
    """Return an image's rectangles, in reading order."""
    pairs = itertools.product(*map(_spans, size, block))
    return [Cut((a[0], b[0]), (a[1], b[1]), (a[2], b[2])) for a, b in pairs]


def assemble(parts: list[Cut], blocks: list[Tensor]) -> Tensor:
    """Undo :meth:`Cut.blocks` for all of an image's rectangles."""
    tiles = [from_blocks(found, *cut.shape) for cut, found in zip(parts, blocks, strict=True)]
    if len(tiles) == 1:
        return tiles[0]
    across = sum(cut.grid[0] == parts[0].grid[0] for cut in parts)
    strips = [torch.cat(tiles[i : i + across], -1) for i in range(0, len(tiles), across)]
    return torch.cat(strips, -2)
