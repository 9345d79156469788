"""How an image divides into blocks.

The padding right of and below the image is known to be zero, so a block that reaches into it has
fewer unknowns. That gives up to four rectangles, in each of which all blocks are cut alike: the
whole blocks, the last column, the last row, and the corner.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract import Size


def block_grid(size: Size, block: Size) -> Size:
    """Return how many blocks cover an image, down and across."""
    rows = (size[0] + block[0] - 1) // block[0]
    columns = (size[1] + block[1] - 1) // block[1]
    return rows, columns


def to_blocks(image: Tensor, height: int, width: int) -> Tensor:
    """Turn ``(..., rows · height, cols · width)`` into ``(..., rows, cols, height · width)``."""
    *leading, down, across = image.shape
    tiles = image.reshape(*leading, down // height, height, across // width, width)
    return tiles.transpose(-3, -2).flatten(-2)


def as_tiles(blocks: Tensor, height: int, width: int) -> Tensor:
    """View blocks in the order of the image's pixels: ``(..., rows, height, cols, width)``."""
    return blocks.unflatten(-1, (height, width)).transpose(-3, -2)


def from_blocks(blocks: Tensor, height: int, width: int) -> Tensor:
    """Undo :func:`to_blocks`."""
    *leading, rows, columns, _ = blocks.shape
    return as_tiles(blocks, height, width).reshape(*leading, rows * height, columns * width)


def join_colours(blocks: Tensor) -> Tensor:
    """Turn ``(..., 3, rows, cols, n)`` into ``(..., rows, cols, 3 n)``, as colour masks see it."""
    return blocks.movedim(-4, -2).flatten(-2)


def part_colours(blocks: Tensor) -> Tensor:
    """Undo :func:`join_colours`."""
    return blocks.unflatten(-1, (3, -1)).movedim(-2, -4)


class Cut(NamedTuple):
    """A rectangle of blocks of which the same part lies within the image.

    Attributes:
        pixels: the rectangle in the image, down and across.
        grid: the same in the grid of blocks.
        shape: the height and the width of that part of a block.
    """

    pixels: tuple[slice, slice]
    grid: tuple[slice, slice]
    shape: Size

    def blocks(self, image: Tensor) -> Tensor:
        """Return this rectangle of ``(..., H, W)``, as ``(..., rows, cols, height · width)``."""
        return to_blocks(image[..., self.pixels[0], self.pixels[1]], *self.shape)

    def measurements(self, y: Tensor) -> Tensor:
        """Return this rectangle of ``(..., rows, cols, M)``."""
        return y[..., self.grid[0], self.grid[1], :]

    def matrix(self, masks: Tensor) -> Tensor:
        """Return the columns of Φ that see the image, from its masks ``(M, ..., h, w)``."""
        height, width = self.shape
        return masks[..., :height, :width].flatten(1)


class _Span(NamedTuple):
    """A :class:`Cut` along one axis."""

    pixels: slice
    grid: slice
    side: int


def _spans(length: int, side: int) -> list[_Span]:
    """Divide an axis into its whole blocks and its last, partial one. Either may be absent."""
    whole, rest = divmod(length, side)
    spans = []
    if whole:
        spans.append(_Span(slice(0, whole * side), slice(0, whole), side))
    if rest:
        spans.append(_Span(slice(whole * side, length), slice(whole, None), rest))
    return spans


def cuts(size: Size, block: Size) -> list[Cut]:
    """Return the rectangles of an image of this size, in reading order."""
    vertical = _spans(size[0], block[0])
    horizontal = _spans(size[1], block[1])
    return [
        Cut((down.pixels, across.pixels), (down.grid, across.grid), (down.side, across.side))
        for down, across in itertools.product(vertical, horizontal)
    ]


def assemble(parts: list[Cut], blocks: list[Tensor]) -> Tensor:
    """Return ``(..., H, W)`` from the blocks of each of its rectangles: undo :meth:`Cut.blocks`."""
    tiles = [from_blocks(own, *cut.shape) for cut, own in zip(parts, blocks, strict=True)]
    if len(tiles) == 1:
        return tiles[0]
    across = len([cut for cut in parts if cut.grid[0] == parts[0].grid[0]])
    strips = [torch.cat(tiles[i : i + across], -1) for i in range(0, len(tiles), across)]
    return torch.cat(strips, -2)
