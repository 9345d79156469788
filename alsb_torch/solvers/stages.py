"""A preset as a list of stages: each is a prior, a loop and a schedule."""

from dataclasses import dataclass

from .. import checks
from ..config import Config, Schedule
from ..priors.contract import Prior
from ..priors.dictionary import DictionaryPrior
from ..priors.groups import GroupPrior
from .loops import IterativeShrinkage, Loop, SplitBregman


@dataclass(frozen=True)
class Stage:
    """One run of a loop, which starts from the result of the stage before.

    Attributes:
        prior: a subclass of ``Prior``, which is made from the schedule and a ``Context``.
        loop: the algorithm.
        schedule: the iterations, their σ, and whatever settings the prior has.
        keep: the share of its start in its result. Mixing two estimates helps if their errors
            differ.
    """

    prior: type[Prior]
    loop: Loop = SplitBregman()
    schedule: Schedule = Schedule()
    keep: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.prior, type) and issubclass(self.prior, Prior)):
            raise TypeError(f"prior must be a subclass of Prior, got {self.prior!r}")
        if not isinstance(self.loop, Loop) or not isinstance(self.schedule, Schedule):
            raise TypeError("a stage is made as Stage(prior, schedule=Schedule(...))")
        checks.number("keep", self.keep, high=1)


def list_stages(config: Config) -> list[Stage]:
    """Return the stages that these settings stand for. A new prior is a new line here."""
    loop = _choose_loop(config)
    stages = [Stage(DictionaryPrior, loop, config)] if config.iterations else []
    if config.groups is not None:
        stages.append(Stage(GroupPrior, loop, config.groups, keep=config.groups.keep))
    if not all(isinstance(stage, Stage) for stage in config.stages):
        raise TypeError(f"stages must be a list of Stage, got {config.stages!r}")
    return [*stages, *config.stages]


def _choose_loop(config: Config) -> Loop:
    """Return the loop that the settings name."""
    if config.solver == "ist":
        return IterativeShrinkage()
    return SplitBregman(mu=config.mu, exact=config.u_step == "exact")
