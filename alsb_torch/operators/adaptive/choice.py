"""Which coefficients of the lapped transform to read next, given those that have been read.

A coefficient is expected to be as large as its neighbours that are known: those of nearby
frequencies in its block, and of the same ones in the blocks around. Magnitudes are taken to fall as
1 / frequency from there. Each round reads the coefficients of which most is expected. So the
readings follow both the places and the directions of a picture's detail.

A decoder replays this from y, so nothing here is to be tuned. Only the octave of each reading
counts, against the largest of the first round, and ties go to the lower index. The choice is
therefore the same on every machine, and in any units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

ROUNDS = 16
_FIRST_SHARE = 15  # per cent of the readings, which are spent evenly
_NEXT_FREQUENCY = 1 / 2  # the weight of a neighbour, for each step in frequency
_NEXT_BLOCK = 1 / 8  # and for each step from block to block
_OCTAVES = 16  # below the largest reading, all count alike
_RANKED_BITS = 30  # of an expectation, which leaves out the rounding of its sums


class Chooser:
    """Predicts the magnitudes of unread coefficients from those that have been read.

    Coefficients have the axes (row of blocks, vertical frequency, column of blocks, horizontal
    frequency, colour). With K the weighted sum over neighbours that are read, and p the prior
    ``1 / √(frequency + ½)``, the predicted root of a magnitude is ``p · K(√|reading|) / K(p)``.

    Args:
        exists: flags the coefficients that there are; a shorter block lacks its last frequency.
    """

    def __init__(self, exists: Array) -> None:
        _, down, _, across, _ = exists.shape
        frequencies = np.sqrt(np.add.outer(np.arange(down) ** 2, np.arange(across) ** 2))
        # Roots of magnitudes are averaged, so that one large reading does not outweigh the rest.
        self._usual = np.sqrt(1 / (frequencies + 0.5))[:, None, :, None]
        self._is_detail = (frequencies > 0)[:, None, :, None]
        self._is_open = exists.copy()
        self._roots = np.zeros(exists.shape)  # of the readings, and else zero
        self._peak = 0.0

    def run(self, count: int, read: Callable[[Array], Array]) -> Array:
        """Choose so many coefficients, have ``read`` read them, and return their flat indices."""
        rounds = []
        done = 0
        for end in _ends_of_rounds(count):
            picks = _highest(self.expectations().ravel(), end - done)
            self.record(picks, read(picks))
            rounds.append(picks)
            done = end
        return np.concatenate(rounds)

    def record(self, picks: Array, readings: Array) -> None:
        """Keep the root of each reading's magnitude, rounded to its octave, and mark it as read."""
        magnitudes = abs(readings.astype(np.float64))
        self._peak = self._peak or float(magnitudes.max())
        # The π keeps the octaves' limits away from the simple ratios of a drawn picture.
        shares = np.maximum(np.pi * magnitudes / (self._peak or 1.0), 2.0**-_OCTAVES)
        _, octaves = np.frexp(shares)
        self._roots.ravel()[picks] = np.sqrt(np.ldexp(1.0, octaves))
        self._is_open.ravel()[picks] = False

    def expectations(self) -> Array:
        """Return the root of the magnitude to expect of each open coefficient, and else 0."""
        known = self._roots * self._is_detail
        least = self._usual * 2.0**-60  # decides where nothing is known, as in the first round
        seen = _pooled(known) + least
        usual = _pooled((known > 0) * self._usual) + least
        return self._usual * seen / usual * self._is_open


def _ends_of_rounds(count: int) -> list[int]:
    """Return how many readings there are after each round. The rounds grow longer."""
    first = max(count * _FIRST_SHARE // 100, 1)
    last = ROUNDS - 1
    steps = (number * (number + last) for number in range(ROUNDS))
    return sorted({first + (count - first) * step // (2 * last**2) for step in steps})


def _pooled(values: Array) -> Array:
    """Return the weighted sum of each coefficient's neighbours, and of itself."""
    for axis in (1, 3):
        steps = np.arange(values.shape[axis])
        weights = _NEXT_FREQUENCY ** abs(steps[:, None] - steps)
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    for axis in (0, 2):
        own = np.moveaxis(values, axis, 0)
        total = own.copy()
        total[1:] += _NEXT_BLOCK * own[:-1]
        total[:-1] += _NEXT_BLOCK * own[1:]
        values = np.moveaxis(total, 0, axis)
    return values


def _highest(values: Array, count: int) -> Array:
    """Return the rising indices of so many highest values, once those are rounded."""
    ranks = np.ascontiguousarray(values).view(np.int64) >> (52 - _RANKED_BITS)
    limit = np.partition(ranks, -count)[-count]
    is_taken = ranks > limit
    (ties,) = (ranks == limit).nonzero()
    is_taken[ties[: count - is_taken.sum()]] = True
    return is_taken.nonzero()[0]
