"""From a caller's arguments to a batch in [0, 1] and back: what all methods share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import checks, memory
from ..config import BACKENDS
from ..precision import no_autocast, working_dtype
from ..sensing import BlockCS
from ..sparse import backends
from .data import DataTerm
from .starts import linear_start

_MARGIN = 0.25  # by which a block's estimated mean may leave the range before we object
_FARTHEST = 0.65  # in root mean square from mid-grey; no image in [0, 1] is beyond 0.5
_ABSURD = 1e12  # times the range: float32 could not hold the squares of such values


@dataclass(frozen=True)
class Problem:
    """A recovery, ready to be solved."""

    data: DataTerm
    start: Tensor  # (batch, H, W), the linear estimate
    in_range: bool  # whether the images can be taken to lie in [0, 1]
    backend: str
    leading: tuple[int, ...]  # the axes that were flattened into the batch
    restore: Callable[[Tensor], Tensor]  # gives a batch the caller's shape, units and device


def _check_range(start: Tensor, block: tuple[int, int], data_range: float) -> bool:
    """Warn if the data does not suit ``data_range``; tell whether it lies within it."""
    if start.is_meta:
        return True
    means = F.avg_pool2d(start.detach(), list(map(min, block, start.shape[1:])))
    spread = (
        torch.linalg.vector_norm(start.detach() - 0.5, dim=(1, 2)).max() / start[0].numel() ** 0.5
    )
    low, high, distance = torch.stack([*means.aminmax(), spread]).tolist()
    inside = low >= -_MARGIN and high <= 1 + _MARGIN and distance <= _FARTHEST
    if not inside or (data_range > 2 and 0 < high * data_range <= 1 + _MARGIN):
        checks.warn(
            f"data_range is {data_range:g}, but the image's block means run from "
            f"{low * data_range:.3g} to {high * data_range:.3g}; the result will be poor unless "
            "the pixels span about [0, data_range]"
        )
    return inside


def solve(
    method: Callable[[Problem], Tensor],
    y: Tensor,
    op: BlockCS,
    size: tuple[int, int] | None,
    data_range: float,
    noise_std: float,
    backend: str,
) -> Tensor:
    """Check the arguments, and return ``method``'s result as ``(..., H, W)``."""
    if not isinstance(op, BlockCS):
        raise TypeError(f"op must be a BlockCS, got {type(op).__name__}")
    y, shape = op.check(y, size)
    data_range = checks.number("data_range", data_range, positive=True)
    noise_std = checks.number("noise_std", noise_std)
    checks.choice("backend", backend, BACKENDS)
    gain = checks.finite("phi", op.phi)
    if not gain and not op.phi.is_meta:
        raise ValueError("phi must measure something, got all zeros")
    if (peak := checks.finite("y", y)) > _ABSURD * gain * data_range:
        raise ValueError(f"y reaches {peak:g}, far beyond data_range {data_range:g}")
    if y.numel() == 0:
        return y.new_zeros(*y.shape[:-3], *shape)

    def restore(images: Tensor) -> Tensor:
        scaled = (images * data_range).to(y.dtype).to(y.device)
        return scaled.reshape(*y.shape[:-3], *shape)

    def run(device: torch.device, name: str) -> Tensor:
        batch = y.to(device).to(working_dtype(y)).reshape(-1, *y.shape[-3:]) / data_range
        name = backends.prefer(name, batch)
        data = DataTerm(batch, op, shape, noise_std / data_range, packed=name == "numba")
        start = linear_start(data)
        in_range = _check_range(start, op.block_shape, data_range)
        return restore(method(Problem(data, start, in_range, name, y.shape[:-3], restore)))

    with no_autocast(y.device):
        return memory.with_cpu_fallback(run, y.device, backend)
