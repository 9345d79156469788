"""Timing jobs side by side, on a machine whose speed varies."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from alsb_torch.methods import Method, Outcome
from alsb_torch.operators.blocks import BlockCS
from alsb_torch.runtime import devices

Name = TypeVar("Name")


def best_times(
    jobs: Mapping[Name, Callable[[], object]], device: torch.device, rounds: int
) -> dict[Name, float]:
    """Run every job once a round, and return each job's least time in seconds.

    The jobs take turns, so that a slow spell of the machine hits them all. The first round may
    include loading and compiling, so ask for at least two unless the jobs have run before.
    """
    least = dict.fromkeys(jobs, math.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = devices.clock(device)
            job()
            seconds = devices.clock(device) - began
            least[name] = min(least[name], seconds)
    return least


def recovery_job(name: str, image: Tensor, device: torch.device) -> Callable[[], Outcome]:
    """Return a function that recovers ``image``, ``(H, W)``, with the preset or baseline ``name``.

    The image is measured here, off the clock, with the seed-0 Gaussian matrix at 30 %.
    """
    method = Method.named(name, device)
    op = BlockCS.gaussian(subrate=0.3).to(device)
    y = op(image.to(device))
    height, width = image.shape
    return partial(method, y, op, size=(height, width))
