"""Choosing the ordering of Hadamard patterns by the picture that it gives, or checking a given one.

``calibration/pattern_order.py`` judges the pictures.
"""

from collections.abc import Mapping

import torch

from ...calibration.pattern_order import Verdict, judge, without_baseline
from ...formats.arrays import Array
from ...formats.guards import Note
from ...operators.hadamard import HadamardCS
from ...solvers.repair import SHORTEST_RUN, paired

# One ordering is plainly better than another if its coherence is higher by this share of its own,
_PLAIN_SHARE = 0.15
_PLAIN_CHANCES = 2  # and by so many times what chance gives
_LATEST_START = 12  # readings that may come before the first pattern's
_NO_PICTURE_CAUSES = (
    "The likely causes, in order: other patterns were shown; --size or --seed is wrong; the "
    "readings are --pairs or --frames; some are missing; the scene is blank, or noise drowns it"
)


def choose_ordering(y: Array, candidates: Mapping[str, HadamardCS], note: Note) -> str:
    """Return the name of the candidate that gives ``(series, M)`` a plainly better picture.

    Raises:
        ValueError: if none gives a picture, or several do about equally.
    """
    verdicts = _verdicts(y, candidates)
    best = _best(verdicts)
    if best is None:
        raise ValueError(
            f"the readings show no picture in any known ordering ({', '.join(candidates)}); give "
            f"--ordering, which also takes a file of rows. {_NO_PICTURE_CAUSES}"
        )
    rivals = [
        name
        for name, verdict in verdicts.items()
        if verdict.shows_picture
        and not _is_plainly_better(verdicts[best], verdict)
        and not _has_same_patterns(candidates[name], candidates[best])
    ]
    if rivals:
        raise ValueError(
            f"the orderings {' and '.join([best, *rivals])} give about equally good pictures; "
            "give --ordering"
        )
    note(f"inferred: the ordering is {best}, whose picture is plainly the best (--ordering)")
    return best


def check_ordering(y: Array, given: str, candidates: Mapping[str, HadamardCS], note: Note) -> None:
    """Warn if another candidate is plainly better than the given one, or none shows anything."""
    verdicts = _verdicts(y, candidates)
    if not verdicts:
        return
    best = _best(verdicts)
    if best is not None and _is_plainly_better(verdicts[best], verdicts[given]):
        note(
            f"warning: --ordering {given} is probably wrong; --ordering {best} gives a plainly "
            "better picture"
        )
    elif best is None and verdicts[given].shows_nothing:
        note(
            "warning: the readings show no picture in this ordering or in any other known one, so "
            f"the result is probably wrong. {_NO_PICTURE_CAUSES}"
        )


def shows_picture(y: Array, op: HadamardCS) -> bool:
    """Tell whether ``(series, M)`` readings show a picture in this one ordering."""
    return _best(_verdicts(y, {"given": op})) is not None


def _verdicts(y: Array, candidates: Mapping[str, HadamardCS]) -> dict[str, Verdict]:
    """Judge the mean of the series under each candidate. Too short a run gets no verdicts.

    The run may have begun late. The first pattern's reading is as a rule the strongest, so the
    readings are also tried from the strongest of the first few.
    """
    if y.shape[1] < 2 * SHORTEST_RUN:
        return {}
    detail = without_baseline(torch.from_numpy(y.mean(0, dtype=float)))
    lags = {0, int(detail[: _LATEST_START + 1].abs().argmax())}

    def judge_with_lag(op: HadamardCS, lag: int) -> Verdict:
        numbers, present = paired(len(detail), op.count, lag)
        return judge(detail[numbers] * present, op)

    verdicts = {}
    for name, op in candidates.items():
        tried = [judge_with_lag(op, lag) for lag in lags]
        verdicts[name] = max(tried, key=lambda verdict: verdict.coherence)
    return verdicts


def _best(verdicts: Mapping[str, Verdict]) -> str | None:
    """Return the name with the highest coherence among those that show a picture, if any does."""
    showing = [name for name, verdict in verdicts.items() if verdict.shows_picture]
    return max(showing, key=lambda name: verdicts[name].coherence, default=None)


def _is_plainly_better(verdict: Verdict, other: Verdict) -> bool:
    """Tell whether a coherence exceeds another by a good share, and beyond chance."""
    margin = max(_PLAIN_SHARE * verdict.coherence, _PLAIN_CHANCES * verdict.chance)
    return verdict.coherence > other.coherence + margin


def _has_same_patterns(op: HadamardCS, other: HadamardCS) -> bool:
    """Tell whether two orderings coincide, as most do for a picture of one row."""
    return torch.equal(op.rows, other.rows) and torch.equal(op.order, other.order)
