"""Large jobs, each in a fresh process so that its peak memory is its own."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import torch
from common import Bench, radial_mask, read_grey

import alsb_torch as alsb
from alsb_torch.experiments.tables import markdown
from alsb_torch.kernels.patches import mirror
from alsb_torch.operators.contract import Operator
from alsb_torch.runtime import devices

# The size, the block size (0 for the whole image), the subrate, and whether the gradient is taken.
JOBS = {
    "12 megapixels": ((3000, 4000), 32, 0.3, False),
    "12 megapixels, best cut to 2 + 3 iterations": ((3000, 4000), 32, 0.3, False),
    "12 megapixels, scrambled": ((3000, 4000), 0, 0.3, False),
    "12 megapixels, Fourier": ((3000, 4000), 0, 0.3, False),
    "16.8 megapixels, scrambled Hadamard": ((4096, 4096), 0, 0.3, False),
    "one 64×64 block": ((64, 64), 64, 0.25, False),
    "one 128×128 block": ((128, 128), 128, 0.25, False),
    "256², forward and backward": ((256, 256), 32, 0.3, True),
}


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def _operator(name: str, size: tuple[int, int], block_size: int, subrate: float) -> Operator:
    if block_size:
        return alsb.BlockCS.gaussian(subrate, block_size)
    if "Fourier" in name:
        return alsb.FourierCS(radial_mask(size, subrate))
    if "Hadamard" in name:
        return alsb.HadamardCS(size, subrate, "scrambled")
    return alsb.ScrambledCS(size, subrate)


def _run(name: str, path: Path, device: torch.device) -> list[str]:
    recover, imports = alsb.recover, _peak_gigabytes()
    size, block_size, subrate, backward = JOBS[name]
    x = mirror(read_grey(path)[None], 0, size[0], 0, size[1])[0, : size[0], : size[1]].to(device)
    began = devices.clock(device)
    op = _operator(name, size, block_size, subrate).to(device)
    for table in op.buffers() if backward else ():
        table.requires_grad_()
    best = alsb.PRESETS["best"]
    cut = replace(best, iterations=2, groups=best.groups and replace(best.groups, iterations=3))
    result = recover(op(x), op, size, cut if "best" in name else "fast")
    if backward:
        (result - x).square().mean().backward()
    seconds, peak = devices.clock(device) - began, _peak_gigabytes()
    # A seam would show as a step in the error from one row of pixels to the next.
    steps = (result.detach() - x).diff(dim=0).square().mean(1)
    seam = ""
    if 0 < block_size < size[0]:
        seam = f"{float(steps[block_size - 1 :: block_size].mean() / steps.mean()) ** 0.5:.2f}"
    figures = seconds, peak - imports, peak, float(alsb.metrics.psnr(result.detach(), x))
    return [name, *(f"{value:.2f}" for value in figures), seam]


def measure(bench: Bench) -> str:
    """Return the table for ``fast``. The times are cold, and include making the matrix."""
    rows = [
        [
            "job",
            "seconds",
            "GB above the imports",
            "GB in all",
            "PSNR",
            "error step at block edges ÷ elsewhere",
        ]
    ]
    for name in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_run, name, bench.files["Barbara"], bench.device).result())
    return markdown(rows)
