"""Finding which reading belongs to the first pattern."""

import math
from dataclasses import replace

from .back_projection import slopes, variation
from .evidence import CONVINCING, LEAST_EXPLAINED, HeldOutScore, explained_share
from .fault_model import FaultModel

_MOST_LAG = 12  # readings either way, beyond any difference in the counts
_ALIGNED = 0.5  # if so much of the variance is explained with no lag, the search is saved
# Structured patterns give weaker evidence. A lag must gain so many nats,
_LIKELIER = 7
_SMOOTHER = 0.02  # and lower the picture's total variation by this share,
_MUCH_SMOOTHER = 0.15  # or lose no more nats than that, and lower it by this
_BRIGHTER = 1.5  # it must also give the brightest pattern so many times the variation around it


def find_lag(run: FaultModel) -> int | None:
    """Return the lag, or None if the readings do not plainly show one.

    Those tried lie near none, or near the one that pairs the last reading with the last pattern.
    """
    if run.model.can_predict and explained_share(run) > _ALIGNED:
        return 0
    surplus = len(run.y) - run.patterns
    near = range(-_MOST_LAG, _MOST_LAG + 1)
    lags = {*near, *(surplus + lag for lag in near)}
    nats = {lag: HeldOutScore(replace(run, lag=lag)).nats for lag in lags}

    if run.model.can_predict:
        best, second, *_ = sorted(lags, key=lambda lag: -nats[lag])
        explains_some = explained_share(replace(run, lag=best)) > LEAST_EXPLAINED
        is_plain = explains_some and nats[best] > nats[second] + CONVINCING
        return best if is_plain else None

    # Neither the readings' sizes nor the picture is to be believed alone.
    possible = {lag for lag in lags if nats[lag] > nats[0] - _LIKELIER and _is_lit(run, lag)}
    possible |= {0, surplus}
    roughness = {lag: _roughness(replace(run, lag=lag)) for lag in possible | {-1, 1}}
    best, second, *_ = sorted(roughness, key=lambda lag: roughness[lag])
    is_likelier = best in (0, surplus) or nats[best] > nats[0] + _LIKELIER
    needed = _SMOOTHER if is_likelier else _MUCH_SMOOTHER
    is_plain = best in possible and roughness[best] < (1 - needed) * roughness[second]
    return best if is_plain else None


def _roughness(run: FaultModel) -> float:
    """Return the picture's total variation over the norm of the readings that the lag keeps."""
    numbers, present, _ = run.pair()
    deviations = run.deviations[numbers] * present[:, None]
    if not deviations.any():
        return math.inf
    return variation(slopes(deviations, run.model)) / float(deviations.norm())


def _is_lit(run: FaultModel, lag: int) -> bool:
    """Tell whether the brightest pattern gets a reading that outdoes the variation around it.

    Light is not negative, so no other pattern can see more of a scene. Without this test, a plain
    bar would pass for another one under a lag.
    """
    number = int(run.model.brightness.abs().argmax()) + lag
    if not 0 < number < len(run.y) - 1:
        return True
    deviations = run.deviations.norm(dim=1)
    before = deviations[max(number - _MOST_LAG, 0) : number]
    after = deviations[number + 1 : number + _MOST_LAG]
    return bool(deviations[number] > _BRIGHTER * max(before.max() - before.min(), after.mean()))
