"""Judging a setting without the true image: by readings that its recovery has not seen.

A :class:`Fold` holds some readings out, and scores any estimate that was made from the others.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.contract import Readings, Sampling, others
from ..operators.noise import white_noise

HELD_OUT = 8  # one reading in so many
PROBES = 3  # images of noise, over which each reading's response is summed

_GOLDEN_SECTION = (5**0.5 - 1) / 2
_BLUR = 7  # pixels: the side of the box that makes a probe smooth
_DEAD = 1e-10  # of the strongest reading's energy: one with less measures nothing
# Only this share of the live readings may be held out: those that see least of a smooth image. That
# earns 1.3 dB with ``ScrambledCS`` and noise of 8 grey levels.
_FINE_SHARE = 0.6

Filter = Callable[[Tensor], Tensor]


class Fold:
    """One fold of a cross-validation. Folds count from 0, and hold out different readings.

    Attributes:
        held: the indices of the readings that are held out, along y's last axis.
        kept: the others, from which an estimate may be made.
    """

    def __init__(self, readings: Readings, number: int) -> None:
        sampling, y = readings
        self._readings = readings
        self.held = held_out(readings, number)
        rows = others(self.held, y.shape[-1])
        self.kept = Readings(sampling.select(rows), y.index_select(-1, rows))

    def squared_errors(self, images: Tensor) -> Tensor:
        """Return the images' squared errors on the held-out readings, ``(batch, ..., held)``."""
        sampling, y = self._readings
        return (y - sampling.measure(images)).index_select(-1, self.held).square()


def held_out(
    readings: Readings, fold: int = 0, one_in: int = HELD_OUT, bundles: Tensor | None = None
) -> Tensor:
    """Return the indices, along y's last axis, of the readings that a fold holds out.

    ``bundles`` are the operator's. Without them, the same masks are held out in every block.
    """
    sampling, y = readings
    if bundles is not None:
        numbers = bundles[bundles >= 0].unique()
        is_held = torch.isin(bundles, numbers[fold::one_in])
    elif sampling.masks is not None:
        is_held = _scattered(len(sampling.masks), fold, one_in)
        brightest = sampling.masks.flatten(1).sum(1).abs().argmax().cpu()
        is_held[brightest] = False  # it may be alone in seeing the mean
    else:
        return _fine_readings(sampling, y, fold, one_in)
    return is_held.nonzero()[:, 0].to(y.device)


def _scattered(count: int, fold: int, one_in: int) -> Tensor:
    """Flag some of so many, by the rank of ``index · golden section mod 1``.

    That has no period that a structured Φ might share.
    """
    indices = torch.arange(count, dtype=torch.float64, device="cpu")
    ranks = (indices * _GOLDEN_SECTION % 1).argsort().argsort()
    return ranks % one_in == one_in - 1 - fold


def _fine_readings(sampling: Sampling, like: Tensor, fold: int, one_in: int) -> Tensor:
    """Return the indices of some random readings, all of fine detail.

    Coarse ones are never held out, since the error in one of them would outweigh all others.
    """
    blur = partial(F.avg_pool2d, kernel_size=_BLUR, stride=1, padding=_BLUR // 2)
    live = finest_first(sampling, like, blur)
    fine = live[: int(_FINE_SHARE * len(live))]
    shuffled = fine[white_noise((len(fine),), like).argsort()]
    count = len(live) // one_in
    return shuffled[fold * count : (fold + 1) * count]


def finest_first(sampling: Sampling, like: Tensor, blur: Filter) -> Tensor:
    """Return the indices of the readings that measure anything, in order of their coarseness.

    That is the energy of a reading's response to blurred noise, over that to white noise.
    """
    energies = [probe_energies(sampling, like, blur, seed) for seed in range(PROBES)]
    of_white, of_blurred = torch.stack(energies).sum(0)
    (live,) = (of_white > _DEAD * of_white.max()).nonzero(as_tuple=True)
    return live[(of_blurred[live] / of_white[live]).argsort()]


def probe_energies(sampling: Sampling, like: Tensor, blur: Filter, seed: int) -> Tensor:
    """Return ``(2, M)``: the squared responses to white noise, and to the same noise blurred."""
    white = white_noise((sampling.channels, *sampling.size), like, seed)
    return torch.cat([sampling.measure(white), sampling.measure(blur(white))]).square()
