"""Timing side by side, against a yardstick that makes machines comparable."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..operators.blocks import BlockCS
from ..runtime import devices
from .methods import Method, Outcome

Name = TypeVar("Name")


def yardstick(device: torch.device) -> Callable[[], None]:
    """Return the main arithmetic of one ISTA-Net+ pass on a 256² image."""
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(64, 32, 33, 33, generator=generator).to(device)
    weights = torch.randn(32, 32, 3, 3, generator=generator).to(device)

    @torch.no_grad()
    def run() -> None:
        for _ in range(36):
            torch.conv2d(features, weights, padding=1)

    return run


def best_times(
    jobs: Mapping[Name, Callable[[], object]], device: torch.device, rounds: int
) -> dict[Name, float]:
    """Return each job's least time. The jobs take turns, so a slow spell hits them all.

    The first round also warms up, so use two unless the jobs are warm.
    """
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = devices.clock(device)
            job()
            best[name] = min(best[name], devices.clock(device) - began)
    return best


def recovery_job(name: str, image: Tensor, device: torch.device) -> Callable[[], Outcome]:
    """Return one whole recovery at 30 %, the factoring of Φ included."""
    op = BlockCS.gaussian(0.3).to(device)
    size = image.shape[0], image.shape[1]
    return partial(Method.named(name, device), op(image.to(device)), op, size)
