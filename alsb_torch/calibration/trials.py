"""The short recoveries by which settings are tried on held-out readings."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..config import Config
from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..solvers.bounds import UNBOUNDED, Bounds
from ..solvers.problem import Problem
from ..solvers.run import Run
from ..solvers.stages import list_stages
from .holdout import HELD_OUT, Fold

MOST_FOLDS = 3  # a small image is tried so often, each time with other readings held out
_ENOUGH_HELD_OUT = 1100  # readings, to compare levels of noise
# Two log mean squared errors differ by chance by this, over the root of the number of readings.
_SCATTER = 0.28

# It need only rank the settings, so it is short and coarse.
_SHORT_RECOVERY = Config(
    iterations=10,
    sigma=(16.0, 8.0),
    sigma_slope=1.5,
    by_texture=False,
    relaxation=1.0,
    momentum=0.0,
    average=0.4,
    stride=3,
    coarse=0.0,
    atoms=128,
    cautious=False,
)
# A dictionary that learns turns rounding errors into differences as large as those between levels
# of noise, so those are tried with a fixed one.
_STEADY_RECOVERY = replace(_SHORT_RECOVERY, dictionary="dct")


def short_recovery(
    readings: Readings, noise_std: float, backend: Backend, config: Config = _SHORT_RECOVERY
) -> Callable[[Bounds], Tensor]:
    """Return the function that recovers these readings within some bounds."""
    stages = list_stages(config)
    problem = Problem.pose(readings, noise_std, backend, stage=stages[0])
    return lambda bounds: Run(problem, stages, bounds=bounds).finish()


class NoiseTrials:
    """Tries levels of noise on the held-out readings of one image in [0, 1]."""

    def __init__(self, readings: Readings, backend: Backend, most_folds: int = MOST_FOLDS) -> None:
        self._backend = backend
        held_out = readings.y.numel() / HELD_OUT
        count = min(most_folds, math.ceil(_ENOUGH_HELD_OUT / held_out))
        self._folds = [Fold(readings, number) for number in range(count)]
        self._scatter = _SCATTER / min(count * held_out, _ENOUGH_HELD_OUT) ** 0.5
        self._least_error = 1e-6 * readings.sampling.gain
        self._errors: dict[float, float] = {}

    def error(self, noise_std: float) -> float:
        """Return the root mean square error on held-out readings, if this noise is assumed.

        Over blocks it is the geometric mean, or texture would hide what noise does to smooth ones.
        """
        if noise_std not in self._errors:
            squares = []
            for fold in self._folds:
                recover = short_recovery(fold.kept, noise_std, self._backend, _STEADY_RECOVERY)
                squares.append(fold.squared_errors(recover(UNBOUNDED)))
            errors = torch.cat(squares, -1).mean(-1).sqrt().nan_to_num()  # none may be held out
            self._errors[noise_std] = float(errors.clamp(min=self._least_error).log().mean().exp())
        return self._errors[noise_std]

    def consensus(self, levels: list[float]) -> float:
        """Return the mean of the levels, each weighted by how likely it is to predict best.

        They are tried in their order, until one is so much worse that those after it need no try.
        """
        scores = {}
        for level in levels:
            scores[level] = 2 * math.log(self.error(level)) / self._scatter
            if scores[level] > min(scores.values()) + 3:
                break
        best = min(scores.values())
        weights = {level: math.exp(best - score) for level, score in scores.items()}
        return sum(level * weight for level, weight in weights.items()) / sum(weights.values())
