"""Whether several series of readings in y are colours, frames, blocks or unrelated signals.

Shapes and options decide where they can. Otherwise, series show one scene if they are alike.
``columns`` are a table's headers, as ``--column`` takes them. Other kinds of file have none.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...formats.arrays import Array
from ...formats.guards import Note, describe
from ...solvers.repair import SHORTEST_RUN, is_nearly
from ..options import Options
from .axes import Shape, list_phi_axes, list_y_axes
from .missing import centred, fill_missing

ALIKE = 0.5  # the least resemblance of one scene's series: halfway from unrelated to equal
_MOST_SIGNALS = 8  # in an instrument's table; one with more columns is a matrix
# Hadamard and scrambled readings begin with the coarsest patterns, in which frames differ least.
_HEAD = 64  # readings of each frame that are compared
_MOST_COMPARED = 64  # frames


def split_frames(y: Array, count: int) -> Array:
    """Return y as ``(count, ...)``: by its first or last axis, or else by cutting up one list."""
    if count == 1:
        return y[None]
    axes = [axis for axis, length in enumerate(y.shape) if length > 1]
    if len(axes) == 1 and y.size % count == 0:
        return y.reshape(count, -1)
    for axis in axes[:1] + axes[-1:]:
        if y.shape[axis] == count:
            return np.ascontiguousarray(np.moveaxis(y, axis, 0))
    raise ValueError(f"y ({describe(y.shape)}) does not divide into --frames {count}")


def as_planes(y: Array, size: Shape) -> Array | None:
    """Return ``(H, W)``, ``(n, H, W)`` or ``(H, W, n)`` as ``(n, H, W)``; None for other shapes."""
    if y.ndim <= 3 and y.shape[-2:] == size:
        return y.reshape(-1, *size)
    if y.ndim == 3 and y.shape[:2] == size:
        return np.ascontiguousarray(np.moveaxis(y, -1, 0))
    return None


def holds_frames(count: int, options: Options, note: Note, columns: Sequence[str] = ()) -> bool:
    """Tell whether so many series are frames, and not one grey or colour picture."""
    if options.frame_count > 1:
        if options.frames != count:
            raise ValueError(f"y holds {count} pictures, and not --frames {options.frames}")
        return True
    if count == 1 or are_colours(count, columns, options):
        return False
    if options.frames == 1 or options.channels == 3:
        raise ValueError(f"y holds {count} pictures; leave out --frames and --channels")
    note_frames(count, note)
    return True


def note_frames(count: int, note: Note) -> None:
    """Note that y was found to hold so many frames."""
    note(f"inferred: y holds {count} frames or wavelengths, with one picture each (--frames)")


def are_colours(count: int, columns: Sequence[str], options: Options) -> bool:
    """Tell whether there are three series, and any option or headers call them colours."""
    initials = [header[:1].upper() for header in columns]
    if options.channels is None:
        return count == 3 and initials in ([], ["R", "G", "B"])
    return count == 3 and options.channels == 3


def may_be_unrelated_signals(columns: Sequence[str], options: Options) -> bool:
    """Tell whether a table's columns may be different signals, of which only one is y."""
    is_few = 1 < len(columns) <= _MOST_SIGNALS
    return is_few and options.channels is None and not are_colours(len(columns), columns, options)


def ask_for_column(columns: Sequence[str]) -> str:
    """Return the message that refuses a table in which any of several columns may be y."""
    listed = " or ".join(repr(header) for header in columns[:_MOST_SIGNALS])
    return (
        f"the signal may be column {listed}; choose with --column, or give --channels 3 if they "
        f"are colours, or --frames {len(columns)} if each is a picture's"
    )


def count_block_channels(
    y: Array, phi: Array, columns: Sequence[str], options: Options
) -> int | None:
    """Return the channels of a y that was measured in blocks, or None if the shapes will tell.

    An axis of length 3 may count channels or blocks. A size settles that; without one, only the
    readings can.
    """
    if options.frame_count > 1 or may_be_unrelated_signals(columns, options):
        return 1
    if options.channels is not None or options.size is not None:
        return options.channels
    for phi_axes in list_phi_axes(phi.shape):
        by_channels = {axes.channels: axes for axes in list_y_axes(y.shape, phi_axes.mask_count)}
        if len(by_channels) == 2:
            series = by_channels[3].as_block_list(y)
            return 3 if _detail_correlation(series, phi_axes.as_matrix(phi)) > ALIKE else 1
        if by_channels:
            break
    return None


def count_mask_frames(y: Array, phi: Array, columns: Sequence[str], options: Options) -> int:
    """Return the frames in a y that holds several runs of Φ's masks, or 1 if that is not plain.

    The runs could be blocks or a table's unrelated signals too. They are frames if each mask is
    known to cover the picture, or at least shows its own shape and the runs are alike. In a table
    they must be alike anyhow, and three may be colours.
    """
    lengths = [length for length in y.shape if length > 1]
    may_be_colours = options.channels == 3 or (len(columns) == 3 and options.channels is None)
    if may_be_colours or len(lengths) > 2 or masks_of_uneven_run(y, phi, options):
        return 1
    for axes in list_phi_axes(phi.shape, options.phi_layout):
        count, rest = divmod(y.size, axes.mask_count)
        has_whole_runs = rest == 0 and (len(lengths) == 1 or axes.mask_count in lengths)
        if not has_whole_runs or count < 2 or axes.mask_count < SHORTEST_RUN:
            continue
        is_whole_picture = options.size is not None and math.prod(options.size) == axes.pixels
        if is_whole_picture and len(columns) < 2:
            return count
        shows_shape = options.size is None and not axes.is_flattened
        runs = split_frames(y, count).reshape(count, 1, -1)
        are_alike = _detail_correlation(runs, axes.as_matrix(phi)) > ALIKE
        return count if are_alike and (is_whole_picture or shows_shape) else 1
    return 1


def masks_of_uneven_run(y: Array, phi: Array, options: Options) -> int | None:
    """Return the masks of Φ, if y is one list with somewhat more or fewer readings than that."""
    for axes in list_phi_axes(phi.shape, options.phi_layout):
        if y.size in y.shape and is_nearly(y.size, axes.mask_count):
            return axes.mask_count
    return None


def resemblance(series: Array) -> float:
    """Return the median of ``2⟨a, b⟩ / (‖a‖² + ‖b‖²)`` over neighbours among ``(n, M)`` series.

    a and b are the first readings of two series, less their medians. It is 1 for equal series,
    about 0 for unrelated ones, and −1 for the readings of patterns and of their complements.
    """
    heads = series[:_MOST_COMPARED, :_HEAD]
    is_shared = ~np.isnan(heads[:-1] + heads[1:])  # a reading that one lacks counts for neither
    heads = centred(heads)
    heads /= abs(heads).max() or 1.0
    products = (heads[:-1] * heads[1:]).sum(1)
    energies = (heads[:-1] ** 2 + heads[1:] ** 2).sum(1, where=is_shared) + np.finfo(float).tiny
    return float(np.median(2 * products / energies))


def _detail_correlation(y: Array, matrix: Array) -> float:
    """Return the mean correlation of each block's detail with that in the next series.

    The detail is y less its least-squares fit by Φ·1 and by 1: what a block's brightness and a
    detector's offset explain would make any two blocks look alike.

    Args:
        y: ``(channels or frames, blocks, M)``.
        matrix: Φ, as ``(M, pixels)``.
    """
    y = fill_missing(y, matrix)
    basis = np.stack([matrix.sum(1, dtype=float), np.ones(len(matrix))], 1)
    detail = y - y @ np.linalg.pinv(basis, 1e-6).T @ basis.T
    detail /= np.maximum(np.linalg.norm(detail, axis=2, keepdims=True), np.finfo(float).tiny)
    return float((detail[:-1] * detail[1:]).sum(2).mean())
