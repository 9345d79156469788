"""Reading ``Signals`` inside a kernel, where they lie.

A kernel that reads signals takes these arguments, which :func:`signal_arguments` supplies:

    signals_ptr     the first item of the first signal
    n               the signals of one image
    layers          the layers in one row of their grid
    columns         the signals of one layer in that row
    length          the items of one signal
    height          the lines of a signal in one frame
    width           the items in one line, which are contiguous
    image_step      the distance in memory from one image to the next,
    row_step          from one row of the grid to the next,
    frame_step        from one frame to the next, for layers and within a signal alike,
    column_step       from one column of the grid to the next,
    pitch             and from one line of a signal to the next
    mean_share      1 / length if each signal's mean is to be subtracted, and else 0
"""

from typing import Any

import triton
import triton.language as tl

from ..patches import Signals


def signal_arguments(signals: Signals) -> dict[str, Any]:
    """Return, by name, the arguments by which a kernel finds these signals."""
    view = signals.view
    if view.stride(6) != 1:  # only listed signals can be so
        view = view.contiguous()
    _, rows, layers, columns, depth, height, width = view.shape
    image_step, row_step, layer_step, column_step, depth_step, pitch, _ = view.stride()
    length = depth * height * width
    return {
        "signals_ptr": view,
        "n": rows * layers * columns,
        "layers": layers,
        "columns": columns,
        "length": length,
        "height": height,
        "width": width,
        "image_step": image_step,
        "row_step": row_step,
        "frame_step": layer_step if layers > 1 else depth_step,
        "column_step": column_step,
        "pitch": pitch,
        "mean_share": 1 / length if signals.centred else 0.0,
    }


@triton.jit
def signal_offset(
    number: tl.tensor,
    layers: tl.tensor,
    columns: tl.tensor,
    row_step: tl.tensor,
    frame_step: tl.tensor,
    column_step: tl.tensor,
) -> tl.tensor:
    """Return how far the signal with this int32 number lies from the first one of its image."""
    line = number // columns
    return line // layers * row_step + line % layers * frame_step + number % columns * column_step


@triton.jit
def item_offsets(
    items: tl.tensor, height: tl.tensor, width: tl.tensor, frame_step: tl.tensor, pitch: tl.tensor
) -> tl.tensor:
    """Return how far these items of a signal lie from its first one."""
    lines = items // width
    return lines // height * frame_step + lines % height * pitch + items % width
