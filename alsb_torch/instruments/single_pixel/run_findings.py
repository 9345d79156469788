"""Saying which faults a run has, and how far its picture can be trusted."""

import math
from collections.abc import Iterator, Sequence

from ...calibration.detector import Known, Survey
from ...solvers.units import Calibration

_MOST_LISTED = 12  # stretches of readings in one line


def fault_findings(found: Calibration, known: Known) -> Iterator[str]:
    """Yield a line for each fault that was found. Each names the flag that overrides it."""
    if found.surplus:
        comparison = "more" if found.surplus > 0 else "fewer"
        yield f"inferred: there are {abs(found.surplus)} {comparison} readings than masks"
    if known.lag is None and (found.lag or found.surplus):
        yield f"inferred: {_describe_lag(found.lag)} (--lag {found.lag})"
    if known.left_out is None and found.left_out:
        count = len(found.left_out)
        subject = "1 reading is" if count == 1 else f"{count} readings are"
        yield (
            f"inferred: {subject} dark, saturated or wild, and left out; counted from 0: "
            f"{_describe_numbers(found.left_out)} (--leave-out)"
        )
    for limit in (found.floor, found.ceiling):
        if limit is not None and not known.keeps_clipped:
            yield f"inferred: readings of {limit:.6g} are clipped, and left out (--keep-clipped)"
    if known.drift is None and found.drift:
        yield f"inferred: the lamp or the baseline drifts, which is ignored (--drift {found.drift})"
    if found.lamp:
        share = math.hypot(*found.lamp)
        yield f"inferred: the lamp changes by {share:.1%}, now divided out (--drift 0 leaves it)"


def _describe_lag(lag: int) -> str:
    """Say in words which reading belongs to the first mask."""
    if lag > 0:
        return f"the masks begin after {lag} of the readings"
    if lag < 0:
        return f"the readings begin after {-lag} of the masks"
    return "the readings and the masks begin together"


def _describe_numbers(numbers: Sequence[int]) -> str:
    """Write sorted numbers as ``--leave-out`` takes them: ``3,7-9``."""
    stretches: list[list[int]] = []
    for number in numbers:
        if stretches and number == stretches[-1][1] + 1:
            stretches[-1][1] = number
        else:
            stretches.append([number, number])
    parts = [f"{first}" if first == last else f"{first}-{last}" for first, last in stretches]
    if len(parts) > _MOST_LISTED:
        parts = [*parts[:_MOST_LISTED], "..."]
    return ",".join(parts)


def trust_finding(found: Survey) -> str:
    """Return the line that says how well the picture predicts readings that it has not seen."""
    if found.explained is None:
        return (
            "undecided: these readings do not predict each other, so only a gross mistake in the "
            "operator would show; judge the picture by eye, or by --check"
        )
    share = f"{100 * found.explained:.0f} %"
    return f"checked: the picture explains {share} of held-out readings' variation"
