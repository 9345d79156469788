"""Every way in which a y and a Φ can make a picture, as far as their shapes and the hints allow."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ...formats.guards import describe
from ...operators.blocks.layout import block_grid
from ...operators.contract import Size
from ..hints import Hints
from .axes import PhiAxes, Shape, YAxes, is_square, list_phi_axes, list_y_axes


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

    @property
    def stored_mask_shape(self) -> Size:
        """The shape to which a row of Φ folds by row: the block's, or its transpose's."""
        return oriented(self.block_shape, self.pixel_order)

    def on_grid(self, blocks: Tensor) -> Tensor:
        """Fold ``(channels, blocks, ...)`` to ``(channels, rows, cols, ...)``."""
        if self.block_order == "row":
            return blocks.unflatten(1, self.grid)
        return blocks.unflatten(1, self.grid[::-1]).transpose(1, 2)


def oriented(shape: Shape, order: str) -> Size:
    """Return a shape of two axes as it is for the order ``"row"``, and transposed otherwise."""
    first, second = shape
    if order == "row":
        return first, second
    return second, first


def list_arrangements(
    y_shape: Shape, phi_shape: Shape, hints: Hints, convention: str
) -> list[Arrangement]:
    """List the arrangements, the most usual first. All of them have the first one's M.

    ``convention`` is the order, ``"row"`` or ``"column"``, in which the program that wrote the file
    usually flattens an array.
    """
    found: list[Arrangement] = []
    for phi_axes, y_axes in matching_axes(y_shape, phi_shape, hints):
        found.extend(_arrangements_of(phi_axes, y_axes, hints, convention=convention))
    if not found:
        return []
    mask_count = found[0].phi_axes.mask_count
    found = [each for each in found if each.phi_axes.mask_count == mask_count]

    y_layouts = {each.y_axes.layout for each in found}
    if "rows" in y_layouts and "columns" in y_layouts:
        raise ValueError(
            f"y is {describe(y_shape)}, so a block may be a row or a column of it; give "
            "--y-layout rows or --y-layout columns"
        )
    return found


def matching_axes(y_shape: Shape, phi_shape: Shape, hints: Hints) -> list[tuple[PhiAxes, YAxes]]:
    """List the interpretations of Φ and of y that agree on M, and with the hints."""
    matches: list[tuple[PhiAxes, YAxes]] = []
    for phi_axes in list_phi_axes(phi_shape):
        if hints.phi_layout not in (None, phi_axes.layout):
            continue
        # A square Φ fits y either way round, and nobody stores that one transposed.
        is_square_matrix = phi_axes.mask_shape == (phi_axes.mask_count,)
        if is_square_matrix and matches and matches[0][0].mask_count == phi_axes.mask_count:
            continue
        for y_axes in list_y_axes(y_shape, phi_axes.mask_count):
            has_the_channels = hints.channels in (None, y_axes.channels)
            has_the_layout = not y_axes.layout or hints.y_layout in (None, y_axes.layout)
            if has_the_channels and has_the_layout:
                matches.append((phi_axes, y_axes))
    return matches


def _arrangements_of(
    phi_axes: PhiAxes, y_axes: YAxes, hints: Hints, convention: str
) -> Iterator[Arrangement]:
    """Yield the arrangements for one interpretation of the axes, the most usual first."""
    for pixel_order, block_order in _orders(phi_axes, y_axes, hints, convention=convention):
        for block_shape in _block_shapes(phi_axes, y_axes, hints, pixel_order=pixel_order):
            size = _picture_size(y_axes, block_shape, block_order=block_order, given=hints.size)
            if size is not None:
                yield Arrangement(
                    phi_axes=phi_axes,
                    y_axes=y_axes,
                    block_shape=block_shape,
                    pixel_order=pixel_order,
                    block_order=block_order,
                    size=size,
                )


def _orders(
    phi_axes: PhiAxes, y_axes: YAxes, hints: Hints, convention: str
) -> list[tuple[str, str]]:
    """List the pairs of a pixel order and a block order, the most usual first.

    What was flattened usually follows the convention. What has both of its axes usually lies as it
    is stored, which is the order ``"row"``, and that is the last thing to be doubted.
    """
    usual_pixel_order = convention if phi_axes.is_flattened else "row"
    pixel_orders = _given_or_both(hints.pixel_order or hints.order, usual_pixel_order)

    has_two_block_axes = len(y_axes.blocks) == 2
    is_grid = has_two_block_axes and 1 not in y_axes.blocks
    if is_grid or (has_two_block_axes and hints.size is None):
        # --order tells how things were flattened, so it does not transpose a stored grid.
        implied = "row" if hints.order else None
        block_orders = _given_or_both(hints.block_order or implied, "row")
    else:
        block_orders = _given_or_both(hints.block_order or hints.order, convention)

    if is_grid and phi_axes.is_flattened:
        return [(pixel, block) for block, pixel in itertools.product(block_orders, pixel_orders)]
    return list(itertools.product(pixel_orders, block_orders))


def _given_or_both(given: str | None, usual: str) -> list[str]:
    """List the given order alone, or else both orders, with the usual one first."""
    if given:
        return [given]
    return ["row", "column"] if usual == "row" else ["column", "row"]


def _block_shapes(phi_axes: PhiAxes, y_axes: YAxes, hints: Hints, pixel_order: str) -> list[Size]:
    """List the shapes that a block may have, the likeliest first."""
    if not phi_axes.is_flattened:
        shape = oriented(phi_axes.mask_shape, pixel_order)
        return [shape] if hints.block_shape in (None, shape) else []
    if hints.block_shape is not None:
        return [hints.block_shape] if math.prod(hints.block_shape) == phi_axes.pixels else []
    if hints.size is None:
        shape_if_square = shown_block_shape(phi_axes)
        return [] if shape_if_square is None else [shape_if_square]
    shapes = _shapes_that_tile(hints.size, phi_axes.pixels, y_axes.block_count)
    if y_axes.layout == "rows":  # then a line of the picture is more likely a row than a column
        shapes.sort(key=lambda shape: shape[1] == 1)
    return shapes


def shown_block_shape(phi_axes: PhiAxes, pixel_order: str = "row") -> Size | None:
    """Return the block's shape as Φ alone suggests it: the masks' own, or else a square, if any."""
    if not phi_axes.is_flattened:
        return oriented(phi_axes.mask_shape, pixel_order)
    if is_square(phi_axes.pixels):
        side = math.isqrt(phi_axes.pixels)
        return side, side
    return None


def _shapes_that_tile(size: Size, pixels: int, block_count: int) -> list[Size]:
    """List the shapes of so many pixels of which a picture of this size takes so many blocks.

    The usual ones are a square, the whole picture, one column and one row. Any other is considered
    only if none of those does, and the pixels make no square.
    """

    def tiles(shape: Size) -> bool:
        return math.prod(shape) == pixels and math.prod(block_grid(size, shape)) == block_count

    side = math.isqrt(pixels)
    usual = dict.fromkeys([(side, side), size, (size[0], 1), (1, size[1])])  # without repeats
    found = [shape for shape in usual if tiles(shape)]
    if found or is_square(pixels):
        return found
    oblongs = ((height, pixels // height) for height in range(2, pixels // 2 + 1))
    return [shape for shape in oblongs if tiles(shape)]


def _picture_size(
    y_axes: YAxes, block_shape: Size, block_order: str, given: Size | None
) -> Size | None:
    """Return the ``given`` size if y's blocks fill it, or without one the size of y's own grid.

    It is None if the blocks do not fill that size, or if y shows no grid.
    """
    stored_grid = None
    if y_axes.blocks == (1,):
        stored_grid = (1, 1)
    elif len(y_axes.blocks) == 2:
        stored_grid = oriented(y_axes.blocks, block_order)

    if given is None:
        if stored_grid is None:
            return None
        return stored_grid[0] * block_shape[0], stored_grid[1] * block_shape[1]

    needed_grid = block_grid(given, block_shape)
    if stored_grid is None or 1 in stored_grid:  # a list of blocks, which folds to any grid
        fills = math.prod(needed_grid) == y_axes.block_count
    else:
        fills = needed_grid == stored_grid
    return given if fills else None
