"""What the axes of a stored Φ and of a stored y may mean, judged by their lengths alone.

Throughout, M is the number of masks, which is also the number of readings in each block.
"""

import math
from typing import NamedTuple

import numpy as np

from ...formats.arrays import Array
from ...operators.contract import Size

Shape = tuple[int, ...]


def square_of(area: int) -> Size | None:
    """Return the square of this area, if its side is a whole number."""
    side = math.isqrt(area)
    return (side, side) if side**2 == area else None


def oriented(shape: Shape, order: str) -> Size:
    """Return a shape of two axes as it is for the order ``"row"``, and transposed otherwise."""
    first, second = shape
    return (first, second) if order == "row" else (second, first)


class PhiAxes(NamedTuple):
    """One interpretation of Φ's axes.

    Attributes:
        layout: whether the ``"first"`` or the ``"last"`` axis counts the masks.
        mask_count: M.
        mask_shape: the other axes: ``(h, w)``, or ``(pixels,)`` if the masks are flattened.
    """

    layout: str
    mask_count: int
    mask_shape: Shape

    @property
    def is_flattened(self) -> bool:
        """Whether Φ is a matrix, and so does not show the shape of a block."""
        return len(self.mask_shape) == 1

    @property
    def pixels(self) -> int:
        """The pixels in one mask."""
        return math.prod(self.mask_shape)

    def block_shape(self, pixel_order: str = "row") -> Size | None:
        """Return the shape that Φ alone suggests: the masks' own, or else a square, if any."""
        if self.is_flattened:
            return square_of(self.pixels)
        return oriented(self.mask_shape, pixel_order)

    def as_matrix(self, phi: Array) -> Array:
        """Return Φ as ``(M, pixels)``. Masks with two axes are flattened by row."""
        if self.layout == "first":
            return phi.reshape(self.mask_count, -1)
        return phi.reshape(-1, self.mask_count).T


class YAxes(NamedTuple):
    """One interpretation of y's axes.

    Attributes:
        layout: ``"rows"`` if the axis of a block's M readings comes after those of the blocks,
            ``"columns"`` if it comes before them, and ``""`` for a vector or a single block.
        permutation: puts the axes in the order channel, blocks, readings.
        channels: 1 or 3.
        blocks: ``(count,)`` for a list of blocks, or ``(rows, cols)`` for a grid of them.
    """

    layout: str
    permutation: Shape
    channels: int
    blocks: Shape

    @property
    def block_count(self) -> int:
        """The blocks in one channel."""
        return math.prod(self.blocks)

    def as_block_list(self, y: Array) -> Array:
        """Return y as ``(channels, blocks, M)``. A grid of blocks is flattened by row."""
        return np.transpose(y, self.permutation).reshape(self.channels, self.block_count, -1)


def list_phi_axes(shape: Shape, layout: str | None = None) -> list[PhiAxes]:
    """List the interpretations of a grey Φ that have this layout, or any. The likeliest is first.

    Axes of length 1 are ignored, except that a first one may mean a single mask.
    """
    lengths = tuple(length for length in shape if length != 1)
    found = []
    if len(lengths) in (2, 3):
        found = [
            PhiAxes("first", lengths[0], lengths[1:]),
            PhiAxes("last", lengths[-1], lengths[:-1]),
        ]
        found.sort(key=_unlikeliness)
    if len(lengths) in (1, 2) and shape[0] == 1:
        place = 0 if lengths[0] == lengths[-1] else len(found)
        found.insert(place, PhiAxes("first", 1, lengths))
    return [axes for axes in found if layout in (None, axes.layout) and 0 not in shape]


def _unlikeliness(axes: PhiAxes) -> tuple[bool, bool]:
    """Return a sort key: square masks come first, and then no more masks than pixels."""
    shape = axes.block_shape()
    is_square = shape is not None and shape[0] == shape[1]
    return not is_square, axes.mask_count > axes.pixels


def list_y_axes(shape: Shape, mask_count: int) -> list[YAxes]:
    """List the interpretations of y that give each block M readings, the grey ones first.

    A vector is taken as one block after another. The channels may be the first or the last axis
    that is longer than 1.
    """
    total = math.prod(shape)
    if not shape or total == 0:
        return []
    if len(shape) <= 2 and total in shape:
        block_count, rest = divmod(total, mask_count)
        return [] if rest else [YAxes("", tuple(range(len(shape))), 1, (block_count,))]

    found = _y_axes_with_channels(shape, mask_count, channel_axes=[])
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    for axis in long_axes:
        if shape[axis] == 3 and axis in (long_axes[0], long_axes[-1]):
            found += _y_axes_with_channels(shape, mask_count, channel_axes=[axis])
    return found


def _y_axes_with_channels(shape: Shape, mask_count: int, channel_axes: list[int]) -> list[YAxes]:
    """List the interpretations in which the one axis listed, or none, counts the channels.

    Of the other axes, the last or the first holds the M readings, and at most two count blocks.
    Where there are more, those of length 1 are ignored, such as that of a batch.
    """
    axes = [axis for axis in range(len(shape)) if axis not in channel_axes]
    surplus = max(len(axes) - 3, 0) if mask_count > 1 else 0
    ignored_axes = [axis for axis in axes if shape[axis] == 1][:surplus]
    axes = [axis for axis in axes if axis not in ignored_axes]

    found = []
    reading_axes = {axes[-1]: "rows", axes[0]: "columns"}
    for reading_axis, layout in reading_axes.items():
        block_axes = [axis for axis in axes if axis != reading_axis]
        blocks = tuple(shape[axis] for axis in block_axes) or (1,)
        if shape[reading_axis] == mask_count and len(blocks) <= 2:
            interpretation = YAxes(
                layout=layout if math.prod(blocks) > 1 else "",
                permutation=(*ignored_axes, *channel_axes, *block_axes, reading_axis),
                channels=3 if channel_axes else 1,
                blocks=blocks,
            )
            found.append(interpretation)
    return found


def is_joint_colour(phi_shape: Shape) -> bool:
    """Tell whether Φ is ``(M, 3, h, w)``, the weight of a convolution over three channels."""
    return len(phi_shape) == 4 and phi_shape[1] == 3 and min(phi_shape) > 1


def could_be_phi(shape: Shape) -> bool:
    """Tell whether an array of this shape could be a Φ, grey or joint."""
    return is_joint_colour(shape) or bool(list_phi_axes(shape))


def could_be_y_of(y_shape: Shape, phi_shape: Shape) -> bool:
    """Tell whether y could hold a reading for each mask of Φ, or a pair of readings for each."""
    if is_joint_colour(phi_shape):
        return phi_shape[0] in y_shape
    counts = [axes.mask_count for axes in list_phi_axes(phi_shape)]
    return any(list_y_axes(y_shape, count) or list_y_axes(y_shape, 2 * count) for count in counts)
