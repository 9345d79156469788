"""What a y of Hadamard or scrambled readings holds: one list, colours or frames, maybe in pairs."""

from collections.abc import Sequence

import numpy as np

from ...formats.arrays import Array
from ...formats.guards import Note, describe, ignore
from ...solvers.repair import SHORTEST_RUN
from ..options import Options
from .pairs import Merged, merge_hadamard_pairs
from .series import (
    ALIKE,
    are_colours,
    ask_for_column,
    holds_frames,
    note_frames,
    resemblance,
    split_frames,
)

_NEARLY_EQUAL = 0.9  # a resemblance that the parts of one picture's list do not reach


def infer_lists(
    y: Array, *, columns: Sequence[str], patterns: int, options: Options, note: Note
) -> tuple[Merged, bool]:
    """Return ``(series, M)`` readings with any pairs merged, and whether the series are frames.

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
    if options.frame_count > 1:
        y = split_frames(y, options.frame_count)
    elif y.shape[0] > y.shape[1]:
        y = y.T
    if options.channels == 3 and len(y) != 3:
        raise ValueError(f"--channels 3 needs three lists, but y is {describe(y.shape)}")

    if len(y) == 2 and options.frame_count == 1:
        merged = merge_hadamard_pairs(y, options, note, two_detectors=True)
        if merged is not None:
            return merged, False
    if len(columns) > 1 and options.frame_count == 1 and len(y) > 1:
        # A table's columns may be any signals, and three that are alike may be colours or frames.
        is_open = (len(y) == 3 and options.channels is None) or resemblance(y) <= ALIKE
        if is_open and not are_colours(len(y), columns, options):
            raise ValueError(ask_for_column(columns))
    if len(y) == 1 and options.frames is None:
        y = y.reshape(_count_frames(y, patterns, options, note), -1)
        has_frames = len(y) > 1
    else:
        has_frames = holds_frames(len(y), options, note, columns)

    merged = merge_hadamard_pairs(y, options, note)
    if merged is None and options.demands_pairs:
        raise ValueError(
            f"y ({describe(y.shape)}) cannot hold pairs of readings; leave out --pairs"
        )
    return merged or Merged(y), has_frames


def _count_frames(y: Array, patterns: int, options: Options, note: Note) -> int:
    """Return the frames in one list ``(1, n)``, which is 1 if it can be one picture's.

    Frames show by repeating. Where they do not, a whole number of complete runs is taken for frames
    if a subrate was stated, or if the check of the ordering will tell whether they are pictures.
    """
    # The list may hold pairs as a whole, or only frame by frame.
    first_frame = y[:, : y.size // _count_repeats(y, longest=2 * patterns)]
    has_pairs = any(merge_hadamard_pairs(part, options, ignore) for part in (y, first_frame))
    complete = 2 * patterns if has_pairs else patterns
    if y.size <= complete:
        count = _count_repeats(y, longest=complete, least_resemblance=_NEARLY_EQUAL)
        if count > 1:
            note(
                f"undecided: the readings repeat {count} times, and are taken for one picture; if "
                f"they are frames, give --frames {count}"
            )
        return 1

    count = _count_repeats(y, longest=complete)
    trusts_length = options.subrate is not None or (count == 1 and options.operator == "hadamard")
    if trusts_length and y.size % complete == 0:
        count = y.size // complete
    if count > 1:
        note_frames(count, note)
    return count


def _count_repeats(y: Array, longest: int, least_resemblance: float = ALIKE) -> int:
    """Return into how many like frames of up to ``longest`` readings a list divides, or else 1.

    Several frames taken as one resemble each other too, so it is the most that do about as well.
    """
    counts = np.arange(2, y.size // SHORTEST_RUN + 1)
    counts = counts[(y.size % counts == 0) & (y.size <= counts * longest)]
    scores = {int(count): resemblance(y.reshape(count, -1)) for count in counts}
    highest = max(scores.values(), default=0.0)
    if highest <= least_resemblance:
        return 1
    return max(count for count, score in scores.items() if score >= _NEARLY_EQUAL * highest)
