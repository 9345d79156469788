"""Putting in words which arrangement was chosen, which other would do, or why there is none."""

import math
from collections.abc import Sequence

from ...formats.guards import Note, describe
from ...operators.blocks.layout import block_grid
from ..options import Options
from .arrangements import Arrangement, matching_axes
from .axes import PhiAxes, Shape, YAxes, list_phi_axes, square_of


def _flags_for(arrangement: Arrangement) -> dict[str, str]:
    """Return the flags that ask for an arrangement, with their values.

    An order is left out where it changes nothing: in a block, or a grid, that is a single line.
    """
    flags = {
        "--phi-layout": arrangement.phi_axes.layout,
        "--block-shape": describe(arrangement.block_shape),
    }
    if min(arrangement.block_shape) > 1:
        flags["--pixel-order"] = arrangement.pixel_order
    if min(arrangement.grid) > 1:
        flags["--block-order"] = arrangement.block_order
    return flags


def note_choice(
    chosen: Arrangement, *, y_shape: Shape, phi_shape: Shape, options: Options, note: Note
) -> None:
    """Note how Φ was read, and each other part of the arrangement that the options did not give."""
    note(
        f"inferred: Phi ({describe(phi_shape)}) holds {chosen.phi_axes.mask_count} masks of "
        f"{describe(chosen.block_shape)} along its {chosen.phi_axes.layout} axis "
        "(--phi-layout, --block-shape)"
    )
    if chosen.y_axes.layout and options.y_layout is None:
        where = f"the {chosen.y_axes.layout} of y ({describe(y_shape)})"
        note(f"inferred: the blocks' measurements are {where} (--y-layout)")
    if chosen.y_axes.channels == 3 and options.channels is None:
        note("inferred: y holds three colour channels (--channels)")
    if options.size is None:
        note(f"inferred: the size is {describe(chosen.size)}, the whole block grid (--size)")
    flags = _flags_for(chosen)
    if "--pixel-order" in flags and not (options.pixel_order or options.order):
        note(f"inferred: {chosen.pixel_order}-major pixels (--pixel-order)")
    if "--block-order" in flags and not (options.block_order or options.order):
        note(f"inferred: {chosen.block_order}-major blocks (--block-order)")


def note_tie(chosen: Arrangement, tied: Sequence[Arrangement], note: Note) -> None:
    """Note the flags for the first other picture that fits the readings as well, if there is one.

    Arrays that show both axes of the masks and of the grid are not suspected of being transposed.
    """
    shows_grid = len(chosen.y_axes.blocks) == 2 or min(chosen.grid) == 1
    if shows_grid and not chosen.phi_axes.is_flattened:
        tied = [other for other in tied if other.phi_axes != chosen.phi_axes]

    chosen_flags = _flags_for(chosen).items()
    for other in tied:
        changes = [" ".join(item) for item in _flags_for(other).items() if item not in chosen_flags]
        if changes:
            note(
                "undecided: the readings fit another order as well, so the file type's convention "
                f"chose. If the picture is transposed or scrambled, give {' '.join(changes)}"
            )
            return


def why_no_arrangement(y_shape: Shape, phi_shape: Shape, options: Options) -> str:
    """Say why these shapes and options allow no arrangement, and what would give one."""
    phi_text = describe(phi_shape)
    possible = list_phi_axes(phi_shape, options.phi_layout) or list_phi_axes(phi_shape)
    if not possible:
        return f"Phi is {phi_text}, but must be a matrix or a stack of grey masks"
    counts = " or ".join(
        f"{axes.mask_count} masks along its {axes.layout} axis" for axes in sorted(possible)
    )

    matches = matching_axes(y_shape, phi_shape, options)
    if not matches:
        condition = " with these flags" if matching_axes(y_shape, phi_shape, Options()) else ""
        return (
            f"y ({describe(y_shape)}) does not fit Phi ({phi_text}){condition}: each block or "
            f"frame needs one reading for each mask, and Phi holds {counts}"
        )

    cause = _why_blocks_do_not_fit(matches, phi_text, options)
    phi_axes, _ = matches[0]
    is_list = math.prod(y_shape) in y_shape
    if is_list and not phi_axes.is_flattened and phi_axes.mask_count < max(phi_shape):
        # The length of a list may be a multiple of a mask's side by chance.
        return (
            f"y holds {math.prod(y_shape)} readings, but Phi ({phi_text}) holds {counts}. If it "
            f"is {phi_axes.mask_count}: {cause}"
        )
    return cause


def _why_blocks_do_not_fit(
    matches: Sequence[tuple[PhiAxes, YAxes]], phi_text: str, options: Options
) -> str:
    """Say what is wrong with the shape of the blocks or with the size, where the axes agree.

    It is explained for the likeliest interpretation of Φ, and in colour if y may be that.
    """
    phi_axes, _ = matches[0]
    possible_y_axes = [of_y for of_phi, of_y in matches if of_phi == phi_axes]
    y_axes = max(possible_y_axes, key=lambda axes: axes.channels)
    count = y_axes.block_count
    if options.block_shape and math.prod(options.block_shape) != phi_axes.pixels:
        return f"--block-shape does not fit the {phi_axes.pixels} pixels of Phi ({phi_text})"

    block_shape = options.block_shape or phi_axes.block_shape()
    if block_shape is None:
        return (
            f"Phi is {phi_text}, and its {phi_axes.pixels} pixels make no square; give the --size "
            f"HEIGHTxWIDTH that y's {count} blocks fill, or --block-shape"
        )
    if options.size:
        grid = block_grid(options.size, block_shape)
        return (
            f"--size {describe(options.size)} takes {math.prod(grid)} blocks of "
            f"{describe(block_shape)}, {describe(grid)} of them, but y holds "
            f"{describe(y_axes.blocks)}"
        )
    message = f"y holds {count} blocks of {describe(block_shape)}; give --size HEIGHTxWIDTH"
    if square := square_of(count):
        message += f" (if square, {square[0] * block_shape[0]}x{square[1] * block_shape[1]})"
    return f"{message}, or --frames {count} if each is a picture"
