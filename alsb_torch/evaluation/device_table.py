"""The table that shows how a device does: each job's warm time and PSNR, beside the CPU's."""

import copy
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import baselines
from ..config import PRESETS
from ..formats.guards import Limits, ignore
from ..instruments.pictures.images import read_image, sample_photograph
from ..metrics import psnr
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..recovery import recover
from ..runtime import devices

SIDE = 256  # pixels, of every scene
_RUNS = 5  # after the first, which loads the kernels
_ENOUGH_SECONDS = 2.0  # no further run begins once the warm ones have taken so long


class Scene(NamedTuple):
    """A true image, an operator, and its readings of that image, with their noise."""

    truth: Tensor
    op: Operator
    y: Tensor
    noise_std: float = 0.0


def photograph(shift: int = 0) -> Tensor:
    """Return a grey ``(256, 256)`` crop in [0, 1], moved down and across by ``shift`` pixels."""
    portrait = read_image(sample_photograph(), Limits(), ignore, gray=True)
    top = 100 + shift
    left = 128 + shift
    return torch.from_numpy(portrait.pixels[0, top : top + SIDE, left : left + SIDE].copy())


def picture() -> Scene:
    """Return the photograph, measured at 30 % in Gaussian blocks."""
    image = photograph()
    op = BlockCS.gaussian(subrate=0.3)
    return Scene(image, op, y=op(image))


class Job(NamedTuple):
    """One row of the table.

    Attributes:
        name: the row's.
        method: a preset or a baseline.
        scene: makes what is recovered.
        copies: of the scene in one batch, on a GPU. The CPU takes one, since it gains nothing.
        backward: whether the gradient with respect to the readings is timed too.
    """

    name: str
    method: str
    scene: Callable[[], Scene] = picture
    copies: int = 1
    backward: bool = False


def table_rows(jobs: Sequence[Job], timed: Sequence[torch.device]) -> Iterator[list[str]]:
    """Yield the header, and then each job's row as soon as it is measured on all these devices."""
    header = ["job"]
    for device in timed:
        header += [f"seconds on {device}", f"PSNR on {device}"]
        if device.type == "cuda":
            header.append(f"peak MB on {device}")
    yield header
    for job in jobs:
        yield [job.name, *(cell for device in timed for cell in _measure(job, device))]


def _measure(job: Job, device: torch.device) -> list[str]:
    """Return the median warm seconds for each copy, the mean PSNR and, on CUDA, the peak memory."""
    scene = job.scene()
    copies = 1 if device.type == "cpu" else job.copies
    op = copy.deepcopy(scene.op).to(device)
    y = torch.stack([scene.y] * copies).to(device).requires_grad_(job.backward)
    solve: Callable[..., Tensor] = partial(recover, preset=job.method)
    if job.method not in PRESETS:
        solve = getattr(baselines, job.method)

    def run() -> Tensor:
        images = solve(y, op, scene.truth.shape[-2:], noise_std=scene.noise_std)
        if job.backward:
            (gradient,) = torch.autograd.grad(images.square().sum(), y)
            if not gradient.isfinite().all():
                raise ValueError(f"the gradient on {device} is not finite")
        return images.detach()

    errors = (run().cpu() - scene.truth).abs()
    decibels = psnr(errors, torch.zeros_like(errors)).mean()
    if device.type == "cuda" and torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats(device)
    cells = [f"{_median_seconds(run, device) / copies:.4f}", f"{decibels:.2f}"]
    if device.type == "cuda":
        cells.append(f"{torch.cuda.max_memory_allocated(device) / 1e6:.0f}")
    return cells


def _median_seconds(run: Callable[[], object], device: torch.device) -> float:
    """Return the median time of a few runs, each of which is waited for."""
    times: list[float] = []
    while len(times) < _RUNS and sum(times) < _ENOUGH_SECONDS:
        began = devices.clock(device)
        run()
        times.append(devices.clock(device) - began)
    return statistics.median(times)
