"""The time and the peak memory of large jobs. Each has a fresh process, so its peak is its own."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from common import Bench, mirror_to, radial_mask, read_grey
from torch import Tensor

from alsb_torch import PRESETS, BlockCS, Config, FourierCS, HadamardCS, ScrambledCS, recover
from alsb_torch.evaluation.tables import markdown
from alsb_torch.metrics import psnr
from alsb_torch.operators.contract import Operator
from alsb_torch.runtime import devices

Size = tuple[int, int]


@dataclass(frozen=True)
class Job:
    """One recovery of an image that is mirrored to ``size``.

    Attributes:
        make_operator: takes the size and the subrate.
        backward: whether the gradient of the error with respect to the operator is taken too.
        sigma_map: if not None, DRUNet follows the preset, with this ``sigma_map``. It is untrained,
            which does not change its memory, so the PSNR means nothing.
    """

    size: Size
    make_operator: Callable[[Size, float], Operator]
    subrate: float = 0.3
    preset: str | Config = "fast"
    backward: bool = False
    sigma_map: bool | None = None


def _blocks(size: Size, subrate: float) -> Operator:
    return BlockCS.gaussian(subrate, block_size=32)


def _one_block(size: Size, subrate: float) -> Operator:
    return BlockCS.gaussian(subrate, block_size=size[0])


def _fourier(size: Size, subrate: float) -> Operator:
    return FourierCS(radial_mask(size, subrate))


def _drunet() -> torch.nn.Module:
    from deepinv.models import DRUNet

    return DRUNet(in_channels=1, out_channels=1, pretrained=None).eval()


def _short_best() -> Config:
    """Return ``best`` with few iterations, which need as much memory as many."""
    best = PRESETS["best"]
    assert best.groups is not None
    return replace(best, iterations=2, groups=replace(best.groups, iterations=3))


_PHOTOGRAPH = (3000, 4000)
JOBS = {
    "12 megapixels": Job(_PHOTOGRAPH, _blocks),
    "12 megapixels, best cut to 2 + 3 iterations": Job(_PHOTOGRAPH, _blocks, preset=_short_best()),
    "12 megapixels, scrambled": Job(_PHOTOGRAPH, ScrambledCS),
    "12 megapixels, Fourier": Job(_PHOTOGRAPH, _fourier),
    "16.8 megapixels, scrambled Hadamard": Job(
        (4096, 4096), partial(HadamardCS, ordering="scrambled")
    ),
    "one 64×64 block": Job((64, 64), _one_block, subrate=0.25),
    "one 128×128 block": Job((128, 128), _one_block, subrate=0.25),
    "256², forward and backward": Job((256, 256), _blocks, backward=True),
    "256² with DRUNet, outside no_grad": Job((256, 256), _blocks, sigma_map=False),
    "the same with sigma_map": Job((256, 256), _blocks, sigma_map=True),
}


def measure(bench: Bench) -> str:
    """Return a table of ``JOBS`` on Barbara. The times are cold and include making the operator."""
    header = ["job", "seconds", "GB above the imports", "GB in all", "PSNR"]
    header += ["error step at block edges ÷ elsewhere"]
    rows = [header]
    fresh_processes = multiprocessing.get_context("spawn")
    for name, job in JOBS.items():
        with ProcessPoolExecutor(max_workers=1, mp_context=fresh_processes) as pool:
            running = pool.submit(_run, job, path=bench.files["Barbara"], device=bench.device)
            rows.append([name, *running.result()])
    return markdown(rows)


def _run(job: Job, path: Path, device: torch.device) -> list[str]:
    """Do a job on the image in ``path``, and return its cells of the table."""
    denoiser = None if job.sigma_map is None else _drunet().to(device)
    imports_peak = _peak_gigabytes()
    x = mirror_to(read_grey(path), job.size).to(device)

    began = devices.clock(device)
    op = job.make_operator(job.size, job.subrate).to(device)
    if job.backward:
        for buffer in op.buffers():
            buffer.requires_grad_()
    result = recover(
        op(x), op, job.size, job.preset, denoiser=denoiser, sigma_map=bool(job.sigma_map)
    )
    if job.backward:
        (result - x).square().mean().backward()
    seconds = devices.clock(device) - began
    peak = _peak_gigabytes()

    result = result.detach()
    figures = [seconds, peak - imports_peak, peak, float(psnr(result, x))]
    cells = [f"{figure:.2f}" for figure in figures]
    if isinstance(op, BlockCS) and op.block_size < job.size[0]:
        return [*cells, f"{_seam_ratio(result - x, op.block_size):.2f}"]
    return [*cells, ""]


def _seam_ratio(error: Tensor, block_size: int) -> float:
    """Return the RMS step of ``error`` between rows across block edges, over that between all rows.

    It is about 1 if the blocks leave no seams.
    """
    squared_steps = error.diff(dim=0).square().mean(1)
    at_edges = squared_steps[block_size - 1 :: block_size]
    return float(at_edges.mean() / squared_steps.mean()) ** 0.5


def _peak_gigabytes() -> float:
    """Return the most resident memory that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux, where ru_maxrss would start from the parent's peak
        after_label = status.read_text().split("VmHWM:")[1]
        kibibytes = int(after_label.split()[0])
        return kibibytes * 1024 / 1e9
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9
