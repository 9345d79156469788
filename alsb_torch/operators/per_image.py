"""An operator of its own for each image of a batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import checks
from ..signals.contract import Signal
from .contract import Operator, Projection, Readings, Sampling, Size, require_operator

_ONE_BY_ONE = (
    "a PerImage operator is for recover, ALSB and the baselines; give this function each image's y "
    "with its own operator"
)


class PerImage(Operator):
    """Measures ``x[i]`` with ``operators[i]``. Their y must all have one shape.

    >>> from alsb_torch import BlockCS
    >>> op = PerImage(BlockCS.gaussian(0.25, block_size=8, seed=seed) for seed in range(3))
    >>> op(torch.ones(3, 16, 16)).shape
    torch.Size([3, 2, 2, 16])
    """

    def __init__(self, operators: Iterable[Operator]) -> None:
        super().__init__()
        self.operators = nn.ModuleList(map(require_operator, operators))
        if len({type(op) for op in self.operators}) != 1:
            raise ValueError("operators must be one or more, and all of one kind")

    @property
    def first(self) -> Operator:
        """The first operator, which stands for the kind of all."""
        return require_operator(self.operators[0])

    @property
    def subrate(self) -> float:
        return sum(require_operator(op).subrate for op in self.operators) / len(self.operators)

    @property
    def signal(self) -> Signal:
        return self.first.signal

    def has_real_readings(self, like: Tensor) -> bool:
        return self.first.has_real_readings(like)

    def forward(self, x: Tensor) -> Tensor:
        readings = [op(image) for op, image in self._paired("x", x)]
        if len({y.shape for y in readings}) > 1:
            raise ValueError("the operators must give equally many readings")
        return torch.stack(readings)

    def adjoint(self, y: Tensor, size: Size | None = None) -> Tensor:
        return torch.stack([op.adjoint(own, size) for op, own in self._paired("y", y)])

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        bound = [op.bind(own, size) for op, own in self._paired("y", y)]
        _, leading = bound[0]
        sampling = _Samplings([readings for readings, _ in bound])
        longest = max(sampling.counts)
        padded = [F.pad(each.y, (0, longest - each.y.shape[-1])) for each, _ in bound]
        return Readings(sampling, torch.cat(padded)), (len(bound), *leading)

    def without(self, held: Tensor, y: Tensor) -> NoReturn:
        raise ValueError(_ONE_BY_ONE)

    def _paired(self, name: str, batch: Tensor) -> list[tuple[Operator, Tensor]]:
        """Return each operator with its own entry along the first axis."""
        batch = checks.as_tensor(name, batch, complex_too=True)
        if batch.ndim < 2 or len(batch) != len(self.operators):
            raise ValueError(
                f"{name} must have one entry for each of the {len(self.operators)} operators along "
                f"its first axis, got shape {tuple(batch.shape)}"
            )
        return list(zip(map(require_operator, self.operators), batch, strict=True))


class _Samplings(Sampling):
    """The samplings of a batch, which is taken apart before any work is done on it.

    Attributes:
        counts: how many readings each has. Masks take more or fewer, and y is padded with zeros.
    """

    run_length = None
    is_shared = False

    def __init__(self, each_own: Sequence[Readings]) -> None:
        self._samplings = [readings.sampling for readings in each_own]
        self.counts = [readings.y.shape[-1] for readings in each_own]
        first = self._samplings[0]
        self.size = first.size
        self.channels = first.channels
        self.signal = first.signal
        self.needs_threads = first.needs_threads

    def split(self, y: Tensor, parts: int) -> list[Readings]:
        repeats, rest = divmod(parts, len(self.counts))
        if rest:
            raise ValueError(_ONE_BY_ONE)
        found = []
        own_ys = y.chunk(len(self.counts))
        for sampling, own, count in zip(self._samplings, own_ys, self.counts, strict=True):
            found += sampling.split(own[..., :count], repeats)
        return found

    def _refuse(self, *arguments: object) -> NoReturn:
        raise ValueError(_ONE_BY_ONE)

    gain = readings_per_pixel = property(_refuse)
    measure = spread = project = select = _refuse  # type: ignore[assignment]


class JointProjection(Projection):
    """The projections of equally many images each, as that of one batch."""

    def __init__(self, projections: Sequence[Projection]) -> None:
        self._projections = projections
        self.subrate = projections[0].subrate
        self.is_ill_conditioned = projections[0].is_ill_conditioned

    def start(self) -> Tensor:
        return self._each(lambda own: own.start())

    def correction(self, image: Tensor) -> Tensor:
        return self._each(lambda own, part: own.correction(part), image)

    def refine(self, image: Tensor, ridge: float, guess: Tensor) -> Tensor:
        return self._each(lambda own, part, first: own.refine(part, ridge, first), image, guess)

    def _each(self, step: Callable[..., Tensor], *batches: Tensor) -> Tensor:
        """Do a step with each projection, on its part of the batches."""
        parts = [batch.chunk(len(self._projections)) for batch in batches]
        return torch.cat(list(map(step, self._projections, *parts)))
