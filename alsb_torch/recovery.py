"""``recover`` and ``ALSB``: assemble a start, a prior and a loop, and run them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from . import checks
from .compiling import opaque
from .config import BACKENDS, Config, Schedule, resolve
from .priors.dictionary import DictionaryPrior
from .priors.groups import GroupPrior
from .sensing import BlockCS
from .solvers.iterations import Prior, shrinkage, split_bregman
from .solvers.problem import Problem, solve


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees after an iteration. The images are computed only if they are read.

    Attributes:
        iteration: the number of the iteration just done, from 1.
        iterations: how many there are.
        dictionary: ``(..., atoms, patch_size²)``, one for each image.
        backend: the back end that codes the patches.
    """

    iteration: int
    iterations: int
    dictionary: Tensor = field(repr=False)
    backend: str
    _result: Callable[[], Tensor] = field(repr=False)
    _start: Callable[[], Tensor] = field(repr=False)

    @property
    def image(self) -> Tensor:
        """``(..., H, W)``: what the recovery returns if it stops now."""
        with torch.no_grad():
            return self._result()

    @property
    def start(self) -> Tensor:
        """``(..., H, W)``: the estimate before the first iteration."""
        with torch.no_grad():
            return self._start()


Callback = Callable[[Progress], bool | None]


def _start(problem: Problem, config: Config) -> Tensor:
    if config.start == "mh":
        from .baselines.multihypothesis import predict_and_refine

        with torch.no_grad():
            return predict_and_refine(problem)
    return problem.start if config.start == "linear" else torch.zeros_like(problem.start)


def _stage(
    problem: Problem, config: Config, schedule: Schedule, prior: Prior, start: Tensor
) -> Iterator[Callable[[], Tensor]]:
    """Run the loop with one prior. Each iteration yields a way to get the result so far."""
    data = problem.data

    def bound(image: Tensor) -> Tensor:
        return image.clamp(0, 1) if config.clamp and problem.in_range else image

    def bounded_prior(image: Tensor, sigma: float) -> Tensor:
        return bound(prior(image, sigma))

    def finish(total: Tensor, count: int, next_image: Callable[[], Tensor]) -> Tensor:
        return bound(data.fit(total / count) if schedule.average else next_image())

    arguments = data, bounded_prior, start, schedule.sigmas(data.subrate, data.noise)
    if config.solver == "ist":
        loop = shrinkage(*arguments)
    else:
        exact = config.u_step == "exact"
        loop = split_bregman(*arguments, mu=config.mu, relaxation=schedule.relaxation, exact=exact)
    skipped = schedule.iterations - round(schedule.average * schedule.iterations)
    total = start
    for done, (estimate, next_image) in enumerate(loop, 1):
        total = total + estimate if done > skipped + 1 else estimate
        yield partial(finish, total, max(done - skipped, 1), next_image)


def _stages(
    problem: Problem, config: Config, prior: DictionaryPrior, start: Tensor
) -> Iterator[Callable[[], Tensor]]:
    """Run the loop with the dictionary and then, from its result, with the groups."""
    for result in _stage(problem, config, config, prior, start):
        yield result
    if config.groups is not None:
        start, groups = result(), GroupPrior(config.groups, problem.backend)
        keep = config.groups.keep
        for result in _stage(problem, config, config.groups, groups, start):
            yield partial(lambda second: second().lerp(start, keep), result)


def _run(
    problem: Problem, config: Config, grad_steps: int | None, callback: Callback | None
) -> Tensor:
    start = _start(problem, config)
    prior = DictionaryPrior(config, problem.data.subrate, start, problem.backend)
    iterations = config.iterations + (config.groups.iterations if config.groups else 0)
    steps = _stages(problem, config, prior, start)
    recording = torch.is_grad_enabled()
    for iteration in range(1, iterations + 1):
        differentiated = grad_steps is None or iteration > iterations - grad_steps
        with torch.set_grad_enabled(recording and differentiated):
            result = next(steps)
        if callback is not None and callback(
            _progress(problem, iteration, iterations, prior, result, start)
        ):
            break
    return result()


def _progress(
    problem: Problem,
    iteration: int,
    iterations: int,
    prior: DictionaryPrior,
    result: Callable[[], Tensor],
    start: Tensor,
) -> Progress:
    dictionary = prior.dictionary.reshape(*problem.leading, *prior.dictionary.shape[1:])
    images = (lambda: problem.restore(result())), (lambda: problem.restore(start))
    return Progress(iteration, iterations, dictionary, prior.backend, *images)


@opaque
def recover(
    y: Tensor,
    op: BlockCS,
    size: tuple[int, int] | None = None,
    preset: str | Config = "balanced",
    data_range: float = 1.0,
    noise_std: float = 0.0,
    *,
    callback: Callback | None = None,
    grad_steps: int | None = None,
    backend: str = "auto",
) -> Tensor:
    """Recover images from their measurements: ``min ½‖y − Φ D∘α‖² + λ‖α‖₀``.

    Each leading index of ``y`` is recovered on its own, with its own dictionary. The result is
    differentiable in ``y`` and Φ, with the dictionaries and the chosen atoms held fixed.

    Args:
        y: ``(..., rows, cols, M)``. It decides the device and the dtype.
        op: the operator that made ``y``.
        size: ``(H, W)``; the rest of the block grid is taken to be zero. By default, all of it.
        preset: a name in ``PRESETS``, or a ``Config``.
        data_range: the value of white.
        noise_std: the standard deviation of the noise in ``y``, in its units.
        callback: gets a ``Progress`` after each iteration, and returns True to stop.
        grad_steps: how many last iterations are differentiated; by default, all and the start.
        backend: ``"auto"``, ``"torch"``, ``"numba"`` or ``"triton"``.

    Returns:
        ``(..., H, W)``.
    """
    if grad_steps is not None:
        checks.integer("grad_steps", grad_steps, 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    method = partial(_run, config=resolve(preset), grad_steps=grad_steps, callback=callback)
    return solve(method, y, op, size, data_range, noise_std, backend)


class ALSB(nn.Module):
    """:func:`recover` as a module. Its only state is its operator's.

    >>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
    >>> ALSB(op, preset="fast")(op(torch.zeros(2, 10, 12)), size=(10, 12)).shape
    torch.Size([2, 10, 12])
    """

    def __init__(
        self,
        op: BlockCS,
        preset: str | Config = "balanced",
        data_range: float = 1.0,
        noise_std: float = 0.0,
        *,
        grad_steps: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(op, BlockCS):
            raise TypeError(f"op must be a BlockCS, got {type(op).__name__}")
        resolve(preset)
        self.op, self.preset = op, preset
        self.data_range = checks.number("data_range", data_range, positive=True)
        self.noise_std = checks.number("noise_std", noise_std)
        self.grad_steps = (
            None if grad_steps is None else checks.integer("grad_steps", grad_steps, 0)
        )
        self.backend = checks.choice("backend", backend, BACKENDS)

    def forward(
        self, y: Tensor, size: tuple[int, int] | None = None, *, callback: Callback | None = None
    ) -> Tensor:
        """``(..., rows, cols, M)`` to ``(..., H, W)``."""
        return recover(
            *(y, self.op, size, self.preset, self.data_range, self.noise_std),
            callback=callback,
            grad_steps=self.grad_steps,
            backend=self.backend,
        )

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}"
