"""Many frames or wavelengths in one y: along its first or last axis, or one after another."""

import math
from collections.abc import Sequence

import numpy as np

from ...formats.arrays import Array
from ...formats.guards import Note, describe
from ...solvers.repair import is_nearly
from ..hints import Hints
from .axes import list_phi_axes
from .channels import ALIKE_CORRELATION, detail_correlation

# Hadamard and scrambled readings begin with the coarsest patterns, in which frames differ least.
_HEAD = 64  # readings of each frame that are compared
_MOST_COMPARED = 64  # frames
_SHORTEST_FRAME = 32  # readings
_ALIKE = 0.5  # the resemblance of frames; two unrelated photographs have more, by their brightness
_AS_ALIKE = 0.9  # of the highest resemblance: several frames taken as one resemble each other too


def split_frames(y: Array, count: int) -> Array:
    """Return y as ``(count, ...)``: by its first or last axis, or else by cutting up one list."""
    if count == 1:
        return y[None]
    lengths = [length for length in y.shape if length > 1]
    if len(lengths) == 1 and y.size % count == 0:
        return y.reshape(count, -1)
    if len(lengths) > 1 and count in (lengths[0], lengths[-1]):
        axes = [axis for axis, length in enumerate(y.shape) if length > 1]
        axis = axes[0] if lengths[0] == count else axes[-1]
        return np.ascontiguousarray(np.moveaxis(y, axis, 0))
    raise ValueError(f"y ({describe(y.shape)}) does not divide into --frames {count}")


def note_frames(count: int, note: Note) -> None:
    """Note that y was found to hold so many frames."""
    note(f"inferred: y holds {count} frames or wavelengths, with one picture each (--frames)")


def resemblance(series: Array) -> float:
    """Return the median of ``2⟨a, b⟩ / (‖a‖² + ‖b‖²)`` over neighbours among ``(n, M)`` series.

    a and b are the first readings of two series, less their medians. It is 1 for equal series,
    about 0 for unrelated ones, and −1 for the readings of patterns and of their complements.
    """
    heads = series[:_MOST_COMPARED, :_HEAD].astype(float)
    heads -= np.median(heads, 1, keepdims=True)
    heads /= abs(heads).max() or 1.0
    energies = np.square(heads).sum(1) + np.finfo(float).tiny
    products = (heads[:-1] * heads[1:]).sum(1)
    return float(np.median(2 * products / (energies[:-1] + energies[1:])))


def are_alike(series: Array) -> bool:
    """Tell whether ``(n, M)`` series begin so alike that they are frames of one run of patterns."""
    return resemblance(series) > _ALIKE


def count_repeats(y: Array, longest: int, least_resemblance: float = _ALIKE) -> int | None:
    """Return into how many like frames of up to ``longest`` readings a list divides, if it does."""
    counts = np.arange(2, y.size // _SHORTEST_FRAME + 1)
    counts = counts[(y.size % counts == 0) & (y.size <= counts * longest)]
    scores = {int(count): resemblance(y.reshape(count, -1)) for count in counts}
    highest = max(scores.values(), default=0.0)
    if highest <= least_resemblance:
        return None
    return max(count for count, score in scores.items() if score >= _AS_ALIKE * highest)


def count_mask_frames(y: Array, phi: Array, columns: Sequence[str], hints: Hints) -> int | None:
    """Return the frames in a y that holds several runs of Φ's masks, or None if that is not plain.

    The runs could be blocks or a table's unrelated signals too. They are frames if each mask is
    known to cover the picture, or at least shows its own shape and the runs are alike. In a table
    they must be alike anyhow, and three may be colours.
    """
    long_axes = [length for length in y.shape if length > 1]
    if hints.channels == 3 or len(long_axes) > 2 or (len(columns) == 3 and hints.channels is None):
        return None
    possible = [
        axes for axes in list_phi_axes(phi.shape) if hints.phi_layout in (None, axes.layout)
    ]
    if len(long_axes) == 1 and any(is_nearly(y.size, axes.mask_count) for axes in possible):
        return None  # one run that was cut short or ran on
    for axes in possible:
        count, rest = divmod(y.size, axes.mask_count)
        has_whole_runs = rest == 0 and (len(long_axes) == 1 or axes.mask_count in long_axes)
        if not has_whole_runs or count < 2 or axes.mask_count < _SHORTEST_FRAME:
            continue
        is_whole_picture = hints.size is not None and math.prod(hints.size) == axes.pixels
        if is_whole_picture and len(columns) < 2:
            return count
        if is_whole_picture or (hints.size is None and not axes.is_flattened):
            runs = split_frames(y, count).reshape(count, 1, -1)
            if detail_correlation(runs, axes.as_matrix(phi)) > ALIKE_CORRELATION:
                return count
        return None
    return None


def holds_frames(count: int, hints: Hints, note: Note) -> bool:
    """Tell whether so many planes of y are frames, and not one grey or colour picture."""
    if hints.frame_count > 1:
        if hints.frames != count:
            raise ValueError(f"y holds {count} pictures, and not --frames {hints.frames}")
        return True
    if count == 1 or (count == 3 and hints.channels != 1):
        return False
    if hints.frames == 1 or hints.channels == 3:
        raise ValueError(f"y holds {count} pictures; leave out --frames and --channels")
    note_frames(count, note)
    return True
