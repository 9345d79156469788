"""Running a list of stages on a problem, one iteration at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from ..priors.contract import Context, Prior
from ..priors.groups import GroupPrior
from ..priors.texture import Texture
from ..signals.contract import Signal
from ..signals.grey import GREY
from .bounds import UNBOUNDED, Bounds
from .data import DataTerm
from .detail import measure_texture, probe_subrate
from .problem import Problem
from .stages import Stage


@dataclass(frozen=True, kw_only=True)
class State:
    """A stage after one iteration. Its result is computed only if it is asked for.

    Attributes:
        total: the sum of the estimates that are averaged.
        count: how many they are. With none, the result is the loop's next u.
        next_image: computes that u.
        start: the images from which the stage started,
        keep: and their share in the result.
    """

    data: DataTerm
    bounds: Bounds
    total: Tensor
    count: int
    next_image: Callable[[], Tensor]
    start: Tensor
    keep: float

    def result(self) -> Tensor:
        """Return what the run gives if it stops here: the mean estimate, fitted to the data."""
        images = self.data.final_fit(self.total / self.count) if self.count else self.next_image()
        images = self.bounds.clamp(images)
        if self.keep:
            images = images.lerp(self.start, self.keep)
        return images


class Run:
    """The stages of one problem. Iterating over it does the work, and yields each ``State``.

    Attributes:
        start: the first estimate, ``(batch · channels, H, W)``; by default the linear one.
        iterations: how many the stages have in all.
        priors: the priors of the stages that have begun.
    """

    def __init__(
        self,
        problem: Problem,
        stages: Sequence[Stage],
        *,
        start: Tensor | None = None,
        bounds: Bounds = UNBOUNDED,
    ) -> None:
        self._problem = problem
        self._stages = stages
        self._bounds = bounds
        self.start = problem.start if start is None else start
        self.iterations = sum(stage.schedule.iterations for stage in stages)
        self.priors: list[Prior] = []

    def __iter__(self) -> Iterator[State]:
        state = None
        for stage in self._stages:
            start = self.start if state is None else state.result()
            for state in self._run_stage(stage, start):
                yield state

    def finish(self) -> Tensor:
        """Do every iteration, and return the result."""
        (last,) = deque(self, maxlen=1)
        return last.result()

    def _run_stage(self, stage: Stage, start: Tensor) -> Iterator[State]:
        """Run a stage's loop around its prior, and add up the last estimates."""
        data = replace(self._problem.data, removal=stage.prior.removal)
        signal = self._problem.signal.fitted_to(start) if stage.prior.works_on_planes else GREY
        prior = self._make_prior(stage, signal, start)
        self.priors.append(prior)

        def denoise(images: Tensor, sigma: Any) -> Tensor:
            planes = prior(signal.to_planes(images), sigma * signal.sigma_factor)
            images = signal.to_images(planes)
            return self._bounds.clamp(images) if stage.loop.clamps else images

        schedule = stage.loop.adapt(stage.schedule)
        first_averaged = schedule.iterations - round(schedule.average * schedule.iterations)
        total = start
        count = 0
        for iteration, iterate in enumerate(stage.loop.iterate(data, denoise, start, schedule)):
            if iteration <= first_averaged:  # until then, the newest estimate stands alone
                total = iterate.estimate
                count = 1
            else:
                total = total + iterate.estimate
                count += 1
            yield State(
                data=data,
                bounds=self._bounds,
                total=total,
                count=count if schedule.average else 0,
                next_image=iterate.next_image,
                start=start,
                keep=stage.keep,
            )

    def _make_prior(self, stage: Stage, signal: Signal, start: Tensor) -> Prior:
        """Return the stage's prior, told what it may know of the problem."""
        planes = signal.to_planes(start)
        context = Context(
            start=planes,
            backend=self._problem.backend,
            subrate=self._problem.data.subrate,
            probe_subrate=partial(probe_subrate, self._problem),
            noise=self._problem.data.noise,
            texture=self._texture if stage.schedule.by_texture else Texture.even(planes),
            frames=signal.frames,
        )
        return stage.prior(stage.schedule, context)

    @cached_property
    def _texture(self) -> Texture:
        """The factors on σ², which all stages share."""
        # An operator on the whole image spreads its errors over all places. The first stage alone
        # then loses by a σ that follows them: 0.2 dB on a small image through a Fourier mask. The
        # groups gain more.
        has_groups = any(stage.prior is GroupPrior for stage in self._stages)
        by_place = self._problem.readings.sampling.masks is not None or has_groups
        return measure_texture(self._problem, by_place)
