"""A run of readings, with the faults that are assumed of it."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...solvers.repair import paired
from ..model import Hypothesis, Model


@dataclass(frozen=True)
class FaultModel:
    """One explanation of a run.

    Attributes:
        y: ``(readings, series)``, in the order of time.
        model: the covariance of sound readings.
        lag: pattern i has reading ``i + lag``.
        doubted: ``(readings,)``, true for those from which nothing is predicted.
        hypothesis: the model's settings, which include the drift.
    """

    y: Tensor
    model: Model
    lag: int
    doubted: Tensor
    hypothesis: Hypothesis

    @property
    def patterns(self) -> int:
        """How many were shown."""
        return len(self.model.brightness)

    @property
    def deviations(self) -> Tensor:
        """The readings less each series' median."""
        return self.y - self.y.median(0).values

    def pair(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the number of each pattern's reading, whether it has one, and if it is trusted."""
        numbers, present = paired(len(self.y), self.patterns, self.lag)
        return numbers, present, present & ~self.doubted[numbers]

    def assuming(self, **settings: Any) -> "FaultModel":
        """Return it with other settings of the model."""
        return replace(self, hypothesis=self.hypothesis._replace(**settings))
