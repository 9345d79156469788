"""Measure the recovery of real scans beside BART's, on one thread, and the memory of many coils.

Prints Markdown. The scores are ``metrics/magnitude.py``'s, and the times include the coil maps.
BART's ``bart`` must be on the path.
"""

import argparse
import os
import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import print_sections
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats import cfl
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares

CASES = [(scan, mask) for scan in ("mprage", "sagittal") for mask in ("lines", "poisson")]
BART_WEIGHTS = (0.001, 0.002, 0.003, 0.005, 0.01, 0.02)  # the best for each case is reported


def read_case(folder: Path, scan: str, mask: str) -> tuple[Tensor, Tensor]:
    """Return undersampled ``(coils, H, W)`` k-space, and the magnitude of the full scan."""
    with np.load(folder / f"{scan}.npz") as file:
        kspace = torch.from_numpy(file["kspace"])
        return kspace * torch.from_numpy(file[mask]), root_sum_of_squares(kspace)


def ours(y: Tensor, preset: str) -> Tensor:
    """Return our recovery, with everything found from y."""
    op = alsb.KSpaceCS.from_kspace(y)
    return alsb.recover(y, op, preset=preset, data_range="auto", noise_std="auto")


def bart(y: Tensor, weight: float) -> Tensor:
    """Return BART's recovery: ESPIRiT, and 100 iterations with an ℓ₁ penalty on wavelets."""
    height, width = y.shape[1:]
    maps = "ecalib -m1 k maps" if len(y) > 1 else f"ones 2 {height} {width} maps"
    with tempfile.TemporaryDirectory() as folder:
        cfl.write(Path(folder, "k.cfl"), y.movedim(0, -1)[:, :, None].numpy())
        for line in (maps, f"pics -S -l1 -r {weight} -i 100 k maps out"):
            subprocess.run(
                ["bart", *line.split()],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                check=True,
                capture_output=True,
            )
        return torch.from_numpy(cfl.variable(Path(folder, "out.cfl")).load())


def quality(args: argparse.Namespace) -> str:
    """Return each method's score in each case, and its mean seconds. The methods take turns."""
    scores: dict[str, list[float]] = {}
    seconds: dict[str, list[float]] = {}
    for case in CASES:
        y, reference = read_case(args.data / "kspace", *case)
        by_weight = {weight: magnitude_psnr(bart(y, weight), reference) for weight in BART_WEIGHTS}
        methods: dict[str, Callable[[Tensor], Tensor]] = {
            "zero filling": root_sum_of_squares,
            "BART": partial(bart, weight=max(by_weight, key=by_weight.__getitem__)),
            **{name: partial(ours, preset=name) for name in ("fast", "balanced", "best")},
        }
        times: dict[str, list[float]] = {name: [] for name in methods}
        for round_number in range(args.rounds):
            for name, method in methods.items():
                began = time.perf_counter()
                result = method(y)
                times[name].append(time.perf_counter() - began)
                if round_number == 0:
                    scores.setdefault(name, []).append(magnitude_psnr(result, reference))
        for name, values in times.items():
            seconds.setdefault(name, []).append(statistics.median(values))

    rows = [["", *(", ".join(case) for case in CASES), "mean", "seconds"]]
    for name, values in scores.items():
        figures = [*values, statistics.mean(values), statistics.mean(seconds[name])]
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    pairs = zip(seconds["balanced"], seconds["BART"], strict=True)
    ratios = ", ".join(f"{own / other:.2f}" for own, other in pairs)
    return f"{markdown(rows)}\n`balanced` takes {ratios} times as long as BART.\n"


def memory(args: argparse.Namespace) -> str:
    """Return the peak memory above the imports, for 16 simulated coils of 320×320."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    _, magnitude = read_case(args.data / "kspace", *CASES[0])
    image = torch.nn.functional.interpolate(magnitude[None, None], (320, 320), mode="bicubic")[0, 0]
    places = torch.linspace(-1, 1, 320)
    ring = torch.polar(torch.full((16,), 1.8), torch.arange(16) * torch.pi / 8)
    maps = (places + 1j * places[:, None] - ring[:, None, None]) ** -2
    mask = ((torch.arange(320) % 4 == 0) | (places.abs() < 0.075)).expand(320, 320)
    ours(alsb.KSpaceCS(mask, maps)(image), "balanced")
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return f"`balanced` takes {kibibytes * 1024 / 1e9:.2f} GB above the imports.\n"


SECTIONS = {"memory": memory, "quality": quality}  # memory first, while the peak is still low


def main() -> None:
    """Run the sections."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds kspace/")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
