"""Finding the readings that are dark, saturated or wild."""

from dataclasses import replace

import scipy.special
import torch
from torch import Tensor

from .back_projection import slopes, variation
from .evidence import GAUSSIAN, HeldOutScore
from .fault_model import FaultModel
from .suspects import Suspects, flag_groups

_FALSE_ALARM = 1e-3  # the chance that a run with no bad reading loses one
_ROUNDS = 10  # of looking for spikes: a large one hides the smaller
# Under structured patterns, a reading is tried in the picture if it is so many robust σ too large.
_WILD = 6
_WILDEST = 20  # a scene may give some of those, so a run has spikes only if one reaches this
_COARSEST = 32  # patterns, each of which may be a shape in the scene, so the picture cannot tell
_PATIENCE = 24  # after so many in a row that belong to the scene, the search ends, to save time
# The picture must be smoothest with more than this share of the reading removed. With a half, the
# scene's own strong readings pass for spikes.
_SPURIOUS = 0.8


def find_bad_readings(run: FaultModel, suspects: Suspects) -> Tensor:
    """Return a flag for each reading, which is true if it is to be left out."""
    if run.model.can_predict:
        return _contradicted(run, suspects.groups)
    certain = flag_groups(len(run.y), suspects.certain)
    return certain | _spoiling_the_picture(run, certain)


def _contradicted(run: FaultModel, groups: list[Tensor]) -> Tensor:
    """Flag the suspect groups that the other readings contradict, and the readings they show up.

    Many spikes make the residuals' tails look heavy, and heavy tails would excuse them. So every
    reading that is too far for a Gaussian is doubted. If the rest are then Gaussian, the doubted
    ones are held to that; if not, the tails are the scene's own, and stay as first fitted.
    """
    level = _FALSE_ALARM / run.patterns
    largest_miss = -scipy.special.ndtri(level / 2)
    score = HeldOutScore(run)
    first_degrees = score.degrees
    for _ in range(_ROUNDS):
        numbers, _, trusted = run.pair()
        is_new = trusted & (score.misses > largest_miss)
        if not is_new.any():
            break
        groups = [*groups, *numbers[is_new].split(1)]
        run = replace(run, doubted=flag_groups(len(run.y), groups))
        score = HeldOutScore(run)
    degrees = GAUSSIAN if score.degrees == GAUSSIAN else first_degrees

    def is_bad(group: Tensor) -> bool:
        patterns = group - run.lag
        patterns = patterns[(patterns >= 0) & (patterns < run.patterns)]
        return len(patterns) > 0 and score.chance(patterns, degrees) < level

    return flag_groups(len(run.y), filter(is_bad, groups))


def _spoiling_the_picture(run: FaultModel, certain: Tensor) -> Tensor:
    """Flag the readings that are too large for their patterns, and that roughen the picture.

    An edge that lines up with a pattern gives a large reading too. But without that reading, the
    pattern would show in the flat parts of the picture.
    """
    numbers, present, _ = run.pair()
    score = HeldOutScore(run)
    is_used = present & ~certain[numbers]
    readings = score.detrended * is_used[:, None]
    misses = score.misses * (is_used & ~_may_be_one_shape(run, numbers))

    def slopes_of(pattern: int) -> Tensor:
        alone = torch.zeros_like(readings)
        alone[pattern] = readings[pattern]
        return slopes(alone, run.model)

    def is_spurious(without: Tensor, own: Tensor) -> bool:
        return variation(without) < variation(without + 2 * (1 - _SPURIOUS) * own)

    picture = slopes(readings, run.model)
    spikes: list[int] = []
    refusals = 0
    for pattern in misses.argsort(descending=True).tolist():
        if misses[pattern] < (_WILD if spikes else _WILDEST) or refusals == _PATIENCE:
            break
        own = slopes_of(pattern)
        refusals += 1
        if is_spurious(picture - own, own):
            picture = picture - own
            spikes.append(pattern)
            refusals = 0

    # While spikes filled the flat parts, a good reading may have passed for one.
    confirmed = [pattern for pattern in spikes if is_spurious(picture, slopes_of(pattern))]
    has_spikes = bool((misses[confirmed] > _WILDEST).any())
    return flag_groups(len(run.y), [numbers[confirmed]] if has_spikes else [])


def _may_be_one_shape(run: FaultModel, numbers: Tensor) -> Tensor:
    """Flag the coarsest patterns, unless their readings are twice what all the light gives."""
    is_coarse = run.model.own_variances.argsort(descending=True).argsort() < _COARSEST
    deviations = run.deviations[numbers].norm(dim=1)
    all_light = deviations[run.model.brightness.abs().argmax()]
    return is_coarse & (deviations < 2 * all_light)
