"""Readings that look bad whatever patterns they belong to.

A few bad readings would spoil the prediction of all others. So these are not trusted at first, and
the model then decides on each group of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...solvers.repair import flags
from .evidence import rounding, spread

_FAR = 8  # median deviations from the median, which is 5.4 σ of a Gaussian
_WINDOW = 8  # readings in a row that are flat
_FLAT = 0.25  # if their standard deviation is below so many median deviations
_TIES = 3  # readings that equal the greatest, or the least, suggest saturation
_BY_CHANCE = 1e-9  # a stretch is certainly dark if it keeps within its range with a smaller chance


class Suspects(NamedTuple):
    """Groups of readings, each as its indices.

    Attributes:
        groups: each stretch of far or of flat readings, and the readings at each extreme.
        certain: those groups that no scene is likely to give, whatever the patterns.
    """

    groups: list[Tensor]
    certain: list[Tensor]


def find_suspects(y: Tensor) -> Suspects:
    """Return the suspects among ``(readings, series)``, which are in the order of time."""
    deviations = y - y.median(0).values
    deviations = deviations / spread(deviations, rounding(y))
    is_far = deviations.abs().mean(1) > _FAR
    is_suspect = torch.zeros_like(is_far)
    groups = []
    for is_odd in (is_far, _is_flat(deviations)):
        if _is_minority(is_suspect | is_odd):
            groups += _stretches(is_odd & ~is_suspect)
            is_suspect |= is_odd
    certain = [group for group in groups if _is_dark(y, group)]

    is_certain = flag_groups(len(y), certain)
    for extreme in y.aminmax(dim=0):
        is_tie = (y == extreme).all(1) & ~is_certain
        if is_tie.sum() >= _TIES and _is_minority(is_suspect | is_tie):
            ties = is_tie.nonzero()[:, 0]
            groups.append(ties)
            is_suspect |= is_tie
            if _is_clipped(y, ties):
                certain.append(ties)
    return Suspects(groups, certain)


def flag_groups(count: int, groups: Iterable[Tensor]) -> Tensor:
    """Return ``(count,)`` flags that are true at the groups' indices."""
    return flags(count, [number for group in groups for number in group.tolist()])


def _is_minority(is_odd: Tensor) -> bool:
    """Tell whether under half are true. What most readings do is usual, and no cause for doubt."""
    return 2 * int(is_odd.sum()) < len(is_odd)


def _is_flat(deviations: Tensor) -> Tensor:
    """Tell for each reading whether it lies in a window over which the readings hardly change."""
    is_flat_window = deviations.unfold(0, _WINDOW, 1).std(2).mean(1) < _FLAT
    padded = F.pad(is_flat_window, (_WINDOW - 1, _WINDOW - 1))
    return padded.unfold(0, _WINDOW, 1).any(1)


def _stretches(is_odd: Tensor) -> list[Tensor]:
    """Return the indices of each unbroken run of true values."""
    (indices,) = is_odd.nonzero(as_tuple=True)
    (breaks,) = (indices.diff() > 1).nonzero(as_tuple=True)
    return list(torch.tensor_split(indices, breaks + 1)) if len(indices) else []


def _is_dark(y: Tensor, stretch: Tensor) -> bool:
    """Tell whether a stretch keeps within a range that the readings around it seldom meet.

    If a share p of those lie in that range, n in a row do so with the chance pⁿ. The first patterns
    of a run are unlike the others, so a stretch needs readings before it to be judged.
    """
    first = int(stretch[0])
    end = first + len(stretch)
    if min(first, len(stretch)) < _WINDOW:
        return False
    middle = y[stretch].median(0).values
    reach = (y[stretch] - middle).abs().quantile(0.9, dim=0) + rounding(y)
    is_within = ((y - middle).abs() <= reach).all(1)
    before = is_within[max(first - len(stretch), 0) : first]
    after = is_within[end : end + len(stretch)]
    share = max((int(side.sum()) + 1) / (len(side) + 2) for side in (before, after) if len(side))
    return share ** len(stretch) < _BY_CHANCE


def _is_clipped(y: Tensor, ties: Tensor) -> bool:
    """Tell whether readings tie at an extreme although those nearest to it all differ."""
    distances = (y - y[ties[0]]).abs().sum(1)
    nearest = distances[distances > 0].sort().values[: max(len(ties), _WINDOW)]
    return 2 * int((nearest.diff() > rounding(y).sum()).sum()) > len(nearest)
