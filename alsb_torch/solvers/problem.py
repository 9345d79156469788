"""From a caller's arguments to batches in [0, 1] and back: what all methods share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import checks, memory
from ..config import BACKENDS
from ..precision import no_autocast
from ..sensing import BlockCS
from ..sparse import backends
from .data import DataTerm
from .starts import linear_start
from .units import Calibration, denormalise, normalise

_MARGIN = 0.25  # by which a block's estimated mean may leave the range before we object
_FARTHEST = 0.65  # in root mean square from mid-grey; no image in [0, 1] is beyond 0.5
_ABSURD = 1e12  # times the range: float32 could not hold the squares of such values


@dataclass(frozen=True)
class Problem:
    """The recovery of a batch of images in [0, 1], ready to be solved."""

    y: Tensor
    op: BlockCS
    noise_std: float
    data: DataTerm
    start: Tensor  # (batch, H, W), the linear estimate
    backend: str

    @classmethod
    def pose(
        cls, y: Tensor, op: BlockCS, size: tuple[int, int], noise_std: float, backend: str
    ) -> "Problem":
        """Factor the operator and make the linear estimate."""
        backend = backends.prefer(backend, y)
        data = DataTerm(y, op, size, noise_std, packed=backend == "numba")
        return cls(y, op, noise_std, data, linear_start(data), backend)

    def check_range(self, units: Calibration) -> list[bool]:
        """Tell for each image whether it may lie in its stated range, and warn if one does not."""
        start = self.start.detach()
        if start.is_meta or not units.bounded:
            return [True] * len(start)
        means = F.avg_pool2d(start, list(map(min, self.op.block_shape, start.shape[1:])))
        spreads = torch.linalg.vector_norm(start - 0.5, dim=(1, 2)) / start[0].numel() ** 0.5
        lows, highs, distances = torch.stack([*means.flatten(1).aminmax(dim=1), spreads]).tolist()
        inside = [
            low >= -_MARGIN and high <= 1 + _MARGIN and distance <= _FARTHEST
            for low, high, distance in zip(lows, highs, distances, strict=True)
        ]
        low, high = (units.black + value * units.data_range for value in (min(lows), max(highs)))
        if not all(inside) or (units.data_range > 2 and 0 < high <= 1 + _MARGIN):
            checks.warn(
                f"data_range is {units.data_range:g}, but the image's block means run from "
                f"{low:.3g} to {high:.3g}, and it is not clamped. The result may be poor unless "
                'the pixels span about [0, data_range]; data_range="auto" finds their range'
            )
        return inside


class Readings:
    """A caller's measurements, checked.

    Attributes:
        batch: ``y`` with its leading axes flattened into one.
        leading: those axes.
    """

    def __init__(self, y: Tensor, op: BlockCS, size: tuple[int, int] | None) -> None:
        if not isinstance(op, BlockCS):
            raise TypeError(f"op must be a BlockCS, got {type(op).__name__}")
        y, self.size = op.check(y, size)
        self._gain = checks.finite("phi", op.phi)
        if not self._gain and not op.phi.is_meta:
            raise ValueError("phi must measure something, got all zeros")
        self.op, self.leading = op, y.shape[:-3]
        self.batch = y.reshape(-1, *y.shape[-3:])

    def pose(
        self, calibrations: Sequence[Calibration], device: torch.device, backend: str
    ) -> list[Problem]:
        """Return a problem for each calibration: there is one for all images, or one for each."""
        problems = []
        for y, units in zip(self.batch.chunk(len(calibrations)), calibrations, strict=True):
            if (peak := checks.finite("y", y)) > _ABSURD * self._gain * units.data_range:
                raise ValueError(f"y reaches {peak:g}, far beyond data_range {units.data_range:g}")
            y = normalise(y.to(device), self.op, self.size, units)
            noise_std = units.noise_std / units.data_range
            problems.append(Problem.pose(y, self.op, self.size, noise_std, backend))
        return problems

    def restore(self, images: Sequence[Tensor], calibrations: Sequence[Calibration]) -> Tensor:
        """Give the problems' results the caller's shape, units and device."""
        pairs = zip(images, calibrations, strict=True)
        parts = [denormalise(*pair, self.batch.dtype).to(self.batch.device) for pair in pairs]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).reshape(
            *self.leading, *self.size
        )

    def solve(self, method: Callable[[torch.device, str], Tensor], backend: str) -> Tensor:
        """Return ``method(device, backend)``, in full precision and wherever it fits in memory."""
        checks.choice("backend", backend, BACKENDS)
        if not len(self.batch):
            return self.batch.new_zeros(*self.leading, *self.size)
        with no_autocast(self.batch.device):
            return memory.with_cpu_fallback(method, self.batch.device, backend)
