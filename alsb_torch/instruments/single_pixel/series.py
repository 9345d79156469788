"""What a y of Hadamard or scrambled readings holds: one list, colours or frames, maybe in pairs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...formats.arrays import Array
from ...formats.guards import Note, describe, ignore
from ..hints import Hints
from .channels import are_named_rgb, ask_for_column
from .frames import are_alike, count_repeats, note_frames, split_frames
from .pairs import Merged, merge_hadamard_pairs, merge_two_detectors

# A list that could be one picture's is suspected of holding frames only if they are this alike.
_SUSPICIOUSLY_ALIKE = 0.9


class Series(NamedTuple):
    """The readings ``(n, M)`` of n channels or, with ``has_frames``, of n frames.

    ``most_noise`` is an upper bound on their noise.
    """

    y: Array
    has_frames: bool
    most_noise: float = math.inf


def infer_series(
    y: Array, *, columns: Sequence[str], patterns: int, hints: Hints, note: Note
) -> Series:
    """Return y with one row for each channel or frame, and with any pairs merged.

    Args:
        y: as it is stored. Without ``--frames``, its longer axis holds the readings.
        columns: the headers, if y is a table.
        patterns: the most patterns that one picture can have.
    """
    y = np.atleast_2d(y.squeeze())
    if y.ndim > 2:
        raise ValueError(
            "y must be one list of readings, or one for each colour or frame; got "
            f"{describe(y.shape)}"
        )
    if hints.frame_count > 1:
        return _with_pairs_merged(split_frames(y, hints.frame_count), hints, note, has_frames=True)
    if y.shape[0] > y.shape[1]:
        y = y.T

    if hints.channels == 3 and len(y) != 3:
        raise ValueError(f"--channels 3 needs three lists, but y is {describe(y.shape)}")
    if len(y) == 1:
        return _from_one_list(y, patterns=patterns, hints=hints, note=note)
    if len(y) == 2 and hints.operator == "hadamard":
        merged = merge_two_detectors(y, hints, note)
        if merged is not None:
            return Series(merged.y, has_frames=False, most_noise=merged.most_noise)
    if _is_colour(y, columns, hints):
        return _with_pairs_merged(y, hints, note, has_frames=False)

    # A table's columns may be any signals, and three that are alike may be colours or frames.
    may_be_colours = len(y) == 3 and hints.channels is None
    if len(columns) > 1 and (may_be_colours or not are_alike(y)):
        raise ValueError(ask_for_column(columns))
    if hints.frames == 1:
        raise ValueError(f"y ({describe(y.shape)}) holds several lists; leave out --frames 1")
    note_frames(len(y), note)
    return _with_pairs_merged(y, hints, note, has_frames=True)


def _is_colour(y: Array, columns: Sequence[str], hints: Hints) -> bool:
    """Tell whether there are three series, which are no table's columns under other headers."""
    if hints.channels is None:
        return len(y) == 3 and (not columns or are_named_rgb(columns))
    return hints.channels == 3


def _from_one_list(y: Array, *, patterns: int, hints: Hints, note: Note) -> Series:
    """Return ``(1, n)`` as one picture's readings if they can be, and else as frames."""
    # The list may hold pairs as a whole, or only frame by frame.
    first_frame = y[:, : y.size // (count_repeats(y, longest=2 * patterns) or 1)]
    has_pairs = any(_merge_pairs(part, hints, ignore) is not None for part in (y, first_frame))
    complete = 2 * patterns if has_pairs else patterns
    if hints.frames is None and y.size > complete:
        count = _count_frames(y, complete, hints)
        if count is not None:
            note_frames(count, note)
            return _with_pairs_merged(split_frames(y, count), hints, note, has_frames=True)
    elif hints.frames is None:
        count = count_repeats(y, longest=complete, least_resemblance=_SUSPICIOUSLY_ALIKE)
        if count is not None:
            note(
                f"undecided: the readings repeat {count} times, and are taken for one picture; if "
                f"they are frames, give --frames {count}"
            )
    return _with_pairs_merged(y, hints, note, has_frames=False)


def _count_frames(y: Array, complete: int, hints: Hints) -> int | None:
    """Return the frames in a list that is longer than one ``complete`` run, if it has any.

    They show by repeating. Where they do not, a whole number of complete runs is taken for frames
    if a subrate was stated, or if the check of the ordering will tell whether they are pictures.
    """
    is_hadamard = hints.operator == "hadamard"
    complete_runs = y.size // complete if y.size % complete == 0 else None
    if hints.subrate is not None and complete_runs is not None:
        return complete_runs
    count = count_repeats(y, longest=complete)
    if count is None and is_hadamard:
        return complete_runs
    return count


def _merge_pairs(y: Array, hints: Hints, note: Note) -> Merged | None:
    """Merge the pairs in each of ``(n, 2M)``, if the operator has complements and y shows them."""
    if hints.operator != "hadamard":
        return None
    return merge_hadamard_pairs(y, hints, note)


def _with_pairs_merged(y: Array, hints: Hints, note: Note, *, has_frames: bool) -> Series:
    """Return the series of ``(n, M)`` readings, or of ``(n, 2M)`` in pairs."""
    merged = _merge_pairs(y, hints, note)
    if merged is not None:
        return Series(merged.y, has_frames, merged.most_noise)
    if hints.demands_pairs:
        raise ValueError(
            f"y ({describe(y.shape)}) cannot hold pairs of readings; leave out --pairs"
        )
    return Series(y, has_frames)
