"""Choosing the ordering of Hadamard patterns by the picture that it gives, or checking a given one.

``calibration/pattern_order.py`` scores the pictures.
"""

import math
from collections.abc import Callable, Sequence

import torch

from ...calibration.pattern_order import Smoothness, smoothness, without_baseline
from ...formats.arrays import Array
from ...formats.guards import Note
from ...operators.hadamard import HadamardCS
from ...solvers.repair import SHORTEST_RUN, paired
from .missing import fill_missing

_PLAIN_CHANCES = 2  # times what chance gives, by which a plainly better coherence is higher
_LATEST_START = 12  # readings that may come before the first pattern's
# Above so many pixels, trying every ordering takes seconds, so a given one that works is trusted.
_LARGE_PICTURE = 512**2
_NO_PICTURE_CAUSES = (
    "The likely causes, in order: other patterns were shown; --size or --seed is wrong; the "
    "readings are --pairs or --frames; some are missing; the scene is blank, or noise drowns it"
)


def settle_ordering(
    y: Array,
    make: Callable[[str], HadamardCS],
    *,
    names: Sequence[str],
    given: str | None,
    note: Note,
) -> HadamardCS:
    """Return the operator of the given ordering, or else of the one with plainly the best picture.

    A given one gets a warning if another is plainly better, or if none shows anything.

    Args:
        y: ``(series, M)``.
        make: returns the operator of an ordering.
        names: the orderings to try.

    Raises:
        ValueError: if none is given, and none gives a picture or several do about equally.
    """
    ops = {}
    scores = {}
    for name in dict.fromkeys(names if given is None else [given, *names]):
        ops[name] = make(name)
        scores[name] = _score(y, ops[name])
        is_large = math.prod(ops[name].size) > _LARGE_PICTURE
        if name == given and is_large and scores[name].shows_picture:
            return ops[name]
    showing = [name for name in scores if scores[name].shows_picture]
    best = max(showing, key=lambda name: scores[name].coherence, default=None)

    if given is not None:
        if best is not None and _is_plainly_better(scores[best], scores[given]):
            note(
                f"warning: --ordering {given} is probably wrong; --ordering {best} gives a plainly "
                "better picture"
            )
        elif best is None and scores[given].shows_nothing:
            note(
                "warning: the readings show no picture in this ordering or in any other known one, "
                f"so the result is probably wrong. {_NO_PICTURE_CAUSES}"
            )
        return ops[given]

    if best is None:
        raise ValueError(
            f"the readings show no picture in any known ordering ({', '.join(names)}); give "
            f"--ordering, which also takes a file of rows. {_NO_PICTURE_CAUSES}"
        )
    rivals = [
        name
        for name in showing
        if not _is_plainly_better(scores[best], scores[name])
        and not _has_same_patterns(ops[name], ops[best])
    ]
    if rivals:
        raise ValueError(
            f"the orderings {' and '.join([best, *rivals])} give about equally good pictures; "
            "give --ordering"
        )
    note(f"inferred: the ordering is {best}, whose picture is plainly the best (--ordering)")
    return ops[best]


def _score(y: Array, op: HadamardCS) -> Smoothness:
    """Score the picture of the mean of the series. Too short a run cannot tell.

    The run may have begun late. The first pattern's reading is as a rule the strongest, so the
    readings are also tried from the strongest of the first few.
    """
    if y.shape[1] < 2 * SHORTEST_RUN:
        return Smoothness(coherence=0, chance=1, alignment=1)
    detail = without_baseline(torch.from_numpy(fill_missing(y).mean(0, dtype=float)))
    scores = []
    for lag in {0, int(detail[: _LATEST_START + 1].abs().argmax())}:
        numbers, present = paired(len(detail), op.count, lag)
        scores.append(smoothness(detail[numbers] * present, op))
    return max(scores, key=lambda score: score.coherence)


def _is_plainly_better(score: Smoothness, other: Smoothness) -> bool:
    """Tell whether a coherence exceeds another beyond chance."""
    return score.coherence > other.coherence + _PLAIN_CHANCES * score.chance


def _has_same_patterns(op: HadamardCS, other: HadamardCS) -> bool:
    """Tell whether two orderings coincide, as most do for a picture of one row."""
    return torch.equal(op.rows, other.rows) and torch.equal(op.order, other.order)
