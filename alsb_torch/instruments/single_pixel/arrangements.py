"""Every way in which a y and a Φ can make a picture, as their shapes and the options allow."""

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from ...formats.guards import describe
from ...operators.blocks.layout import block_grid
from ...operators.contract import Size
from ..options import Options
from .axes import PhiAxes, Shape, YAxes, list_phi_axes, list_y_axes, oriented, square_of


class Arrangement(NamedTuple):
    """One way to make a picture of the two arrays.

    Attributes:
        phi_axes, y_axes: what their axes mean.
        block_shape: ``(h, w)``, as a block lies in the picture.
        pixel_order: whether a row of Φ runs through a block by ``"row"`` or by ``"column"``.
        block_order: whether y runs through the grid of blocks by ``"row"`` or by ``"column"``.
        size: the picture's ``(H, W)``.
    """

    phi_axes: PhiAxes
    y_axes: YAxes
    block_shape: Size
    pixel_order: str
    block_order: str
    size: Size

    @property
    def grid(self) -> Size:
        """The blocks down and across: ``(rows, cols)``."""
        return block_grid(self.size, self.block_shape)

    def on_grid(self, blocks: Tensor) -> Tensor:
        """Fold ``(channels, blocks, ...)`` to ``(channels, rows, cols, ...)``."""
        if self.block_order == "row":
            return blocks.unflatten(1, self.grid)
        return blocks.unflatten(1, self.grid[::-1]).transpose(1, 2)


def list_arrangements(
    y_shape: Shape, phi_shape: Shape, options: Options, convention: str
) -> list[Arrangement]:
    """List the arrangements, the most usual first. All of them have the first one's M.

    ``convention`` is the order, ``"row"`` or ``"column"``, in which the program that wrote the file
    usually flattens an array.
    """
    found = []
    for phi_axes, y_axes in matching_axes(y_shape, phi_shape, options):
        for pixel_order, block_order in _orders(phi_axes, y_axes, options, convention):
            for shape in _block_shapes(phi_axes, y_axes, options, pixel_order):
                size = _picture_size(y_axes, shape, block_order, given=options.size)
                if size is not None:
                    found.append(
                        Arrangement(phi_axes, y_axes, shape, pixel_order, block_order, size)
                    )
    found = [each for each in found if each.phi_axes.mask_count == found[0].phi_axes.mask_count]

    y_layouts = {each.y_axes.layout for each in found}
    if "rows" in y_layouts and "columns" in y_layouts:
        raise ValueError(
            f"y is {describe(y_shape)}, so a block may be a row or a column of it; give "
            "--y-layout rows or --y-layout columns"
        )
    return found


def matching_axes(
    y_shape: Shape, phi_shape: Shape, options: Options
) -> list[tuple[PhiAxes, YAxes]]:
    """List the interpretations of Φ and of y that agree on M, and with the options."""
    matches: list[tuple[PhiAxes, YAxes]] = []
    for phi_axes in list_phi_axes(phi_shape, options.phi_layout):
        # A square Φ fits y either way round, and nobody stores that one transposed.
        is_square_matrix = phi_axes.mask_shape == (phi_axes.mask_count,)
        if is_square_matrix and matches and matches[0][0].mask_count == phi_axes.mask_count:
            continue
        for y_axes in list_y_axes(y_shape, phi_axes.mask_count):
            has_the_channels = options.channels in (None, y_axes.channels)
            has_the_layout = not y_axes.layout or options.y_layout in (None, y_axes.layout)
            if has_the_channels and has_the_layout:
                matches.append((phi_axes, y_axes))
    return matches


def _orders(
    phi_axes: PhiAxes, y_axes: YAxes, options: Options, convention: str
) -> list[tuple[str, str]]:
    """List the pairs of a pixel order and a block order, the most usual first.

    What was flattened usually follows the convention. What has both of its axes usually lies as it
    is stored, which is the order ``"row"``, and that is the last thing to be doubted.
    """
    usual_pixel_order = convention if phi_axes.is_flattened else "row"
    pixel_orders = _given_or_both(options.pixel_order or options.order, usual_pixel_order)

    has_two_block_axes = len(y_axes.blocks) == 2
    is_grid = has_two_block_axes and 1 not in y_axes.blocks
    if is_grid or (has_two_block_axes and options.size is None):
        # --order tells how things were flattened, so it does not transpose a stored grid.
        implied = "row" if options.order else None
        block_orders = _given_or_both(options.block_order or implied, "row")
    else:
        block_orders = _given_or_both(options.block_order or options.order, convention)

    if is_grid and phi_axes.is_flattened:
        return [(pixel, block) for block, pixel in itertools.product(block_orders, pixel_orders)]
    return list(itertools.product(pixel_orders, block_orders))


def _given_or_both(given: str | None, usual: str) -> list[str]:
    """List the given order alone, or else both orders, with the usual one first."""
    both = ["row", "column"] if usual == "row" else ["column", "row"]
    return [given] if given else both


def _block_shapes(
    phi_axes: PhiAxes, y_axes: YAxes, options: Options, pixel_order: str
) -> list[Size]:
    """List the shapes that a block may have, the likeliest first.

    A matrix may leave that to the size. The usual shapes are then a square, the whole picture, one
    column and one row. Any other is considered only if none of those tiles the picture, and the
    pixels make no square.
    """
    pixels = phi_axes.pixels
    size = options.size
    if phi_axes.is_flattened and options.block_shape is not None:
        return [options.block_shape] if math.prod(options.block_shape) == pixels else []
    if not phi_axes.is_flattened or size is None:
        shape = phi_axes.block_shape(pixel_order)
        return [shape] if shape and options.block_shape in (None, shape) else []

    def tiles(shape: Size) -> bool:
        block_count = math.prod(block_grid(size, shape))
        return math.prod(shape) == pixels and block_count == y_axes.block_count

    square = square_of(pixels)
    column = (size[0], 1)
    row = (1, size[1])
    lines = [row, column] if y_axes.layout == "rows" else [column, row]
    usual = [shape for shape in dict.fromkeys([square, size, *lines]) if shape and tiles(shape)]
    if usual or square:
        return usual
    oblongs = ((height, pixels // height) for height in range(2, pixels // 2 + 1))
    return [shape for shape in oblongs if tiles(shape)]


def _picture_size(
    y_axes: YAxes, block_shape: Size, block_order: str, given: Size | None
) -> Size | None:
    """Return the ``given`` size if y's blocks fill it, or without one the size of y's own grid.

    It is None if the blocks do not fill that size, or if y shows no grid.
    """
    grid = oriented(y_axes.blocks, block_order) if len(y_axes.blocks) == 2 else (1, *y_axes.blocks)
    if given is None:
        shows_grid = len(y_axes.blocks) == 2 or y_axes.block_count == 1
        return (grid[0] * block_shape[0], grid[1] * block_shape[1]) if shows_grid else None
    needed_grid = block_grid(given, block_shape)
    folds_to_it = 1 in grid and math.prod(needed_grid) == y_axes.block_count  # as any list does
    return given if folds_to_it or needed_grid == grid else None
