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
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import print_sections
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats import cfl
from alsb_torch.instruments.mri.coil_model import middle_of
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares
from alsb_torch.operators.matrix_free.conjugate_gradients import solve

TUNED_ON = ("mprage", "sagittal", "knee")
REPORTED = ("chest", "heart", "folded")
PRESETS = ("fast", "balanced", "best")
BART_WEIGHTS = (0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.05)  # the best for each case is reported
SPIRAL_SIZE = (160, 160)  # that its trajectory is stated for
SPIRAL_FIELD = 360  # pixels: the field that holds its object


class Case(NamedTuple):
    """Undersampled k-space, the magnitude of the full scan, and what else a recovery needs."""

    y: Tensor
    reference: Tensor
    sets: int = 1  # of BART's maps
    trajectory: Tensor | None = None
    size: tuple[int, int] = (0, 0)


def read_case(folder: Path, scan: str, mask: str) -> Case:
    """Return a Cartesian scan under one of its masks."""
    with np.load(folder / "kspace" / f"{scan}.npz") as file:
        kspace = torch.from_numpy(file["kspace"])
        y = kspace * torch.from_numpy(file[mask])
    return Case(y, root_sum_of_squares(kspace), sets=2 if scan == "folded" else 1)


def many_coils(folder: Path, size: tuple[int, int]) -> Case:
    """Return a head through 16 simulated coils, with a quarter of the lines and some noise."""
    magnitude = read_case(folder, "mprage", "lines").reference
    image = torch.nn.functional.interpolate(magnitude[None, None], size, mode="bicubic")[0, 0]
    down, across = (torch.linspace(-1, 1, side) for side in size)
    ring = torch.polar(torch.full((16,), 1.8), torch.arange(16) * torch.pi / 8)
    maps = (across + 1j * down[:, None] - ring[:, None, None]) ** -2
    maps /= torch.linalg.vector_norm(maps, dim=0)
    mask = ((torch.arange(size[1]) % 4 == 0) | (across.abs() < 0.075)).expand(size)
    y = alsb.KSpaceCS(mask, maps)(image)
    noise = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))
    return Case(y + 0.01 * image.max() * noise * mask, image.abs())


def whole_spiral(folder: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Return its 60 arms, their trajectory, and the coils' images by gridding with its weights."""
    with np.load(folder / "kspace" / "spiral.npz") as file:
        kspace = torch.from_numpy(file["kspace"])
        trajectory = torch.from_numpy(file["trajectory"])
        weighted = kspace * torch.from_numpy(file["weights"])
    return (
        kspace,
        trajectory,
        alsb.NonCartesianCS(trajectory, SPIRAL_SIZE).adjoint(weighted[:, None]),
    )


def read_spiral(folder: Path) -> Case:
    """Return every third arm, on the field that holds the object. All arms give the truth."""
    kspace, trajectory, coil_images = whole_spiral(folder)
    trajectory = trajectory[::3] * SPIRAL_FIELD / SPIRAL_SIZE[0]
    reference = torch.linalg.vector_norm(coil_images, dim=0)
    return Case(kspace[:, ::3], reference, trajectory=trajectory, size=(SPIRAL_FIELD, SPIRAL_FIELD))


def operator(case: Case) -> alsb.KSpaceCS | alsb.NonCartesianCS:
    """Return the operator, with the maps found from y."""
    if case.trajectory is None:
        return alsb.KSpaceCS.from_kspace(case.y)
    return alsb.NonCartesianCS.from_kspace(case.y, case.trajectory, case.size)


def ours(case: Case, preset: str) -> Tensor:
    """Return our recovery, with everything found from y."""
    return alsb.solve(case.y, operator(case), preset=preset, device="cpu").image


def zero_filled(case: Case) -> Tensor:
    """Return the root sum of squares of the coils' images, which are gridded if need be."""
    if case.trajectory is None:
        return root_sum_of_squares(case.y)
    return root_sum_of_squares(
        alsb.NonCartesianCS(case.trajectory, case.size).gridded_kspace(case.y)
    )


def bart(case: Case, weight: float) -> Tensor:
    """Return BART's recovery: ESPIRiT, and 100 iterations with an ℓ₁ penalty on wavelets."""
    y = case.y.movedim(0, -1)
    arrays = {"k": y[:, :, None]}
    pics = f"pics -S -l1 -r {weight} -i 100"
    lines = [f"ecalib -m{case.sets} k maps", f"{pics} k maps out"]
    if len(case.y) == 1:
        lines[0] = f"ones 2 {len(y)} {y.shape[1]} maps"
    if case.trajectory is not None:
        points = torch.nn.functional.pad(case.trajectory, (0, 1)).permute(2, 1, 0)
        grid = alsb.NonCartesianCS(case.trajectory, case.size).gridded_kspace(case.y)
        arrays = {"k": y.transpose(0, 1)[None], "t": points, "g": grid.movedim(0, -1)[:, :, None]}
        lines = ["ecalib -m1 g maps", f"{pics} -e -t t k maps out"]
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            cfl.write(Path(folder, f"{name}.cfl"), array.numpy())
        for line in lines:
            subprocess.run(
                ["bart", *line.split()],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                check=True,
                capture_output=True,
            )
        images = torch.from_numpy(cfl.variable(Path(folder, "out.cfl")).load())
    return torch.linalg.vector_norm(images.reshape(*images.shape[:2], -1), dim=2)


def score(image: Tensor, case: Case) -> float:
    """Return the PSNR. A spiral's methods have scales of their own, so there the gain is fitted."""
    magnitude = middle_of(image.abs(), (len(case.reference), case.reference.shape[1]))
    if case.trajectory is not None:
        is_bright = case.reference > case.reference.max() / 10
        magnitude = magnitude * case.reference[is_bright].sum() / magnitude[is_bright].sum()
    return magnitude_psnr(magnitude, case.reference)


def compare(case: Case, rounds: int, weights: Sequence[float] = BART_WEIGHTS) -> list[float]:
    """Return each method's score, BART's seconds, and those of ``balanced`` over them."""
    weight = max(weights, key=lambda each: score(bart(case, each), case))
    methods: list[Callable[[Case], Tensor]] = [zero_filled, partial(bart, weight=weight)]
    methods += [partial(ours, preset=name) for name in PRESETS]
    scores = [score(method(case), case) for method in methods]
    times: list[list[float]] = [[], []]
    for _ in range(rounds):  # in turns
        for method, own_times in zip((methods[1], methods[3]), times, strict=True):
            began = time.perf_counter()
            method(case)
            own_times.append(time.perf_counter() - began)
    of_bart, of_balanced = map(statistics.median, times)
    return [*scores, of_bart, of_balanced / of_bart]


def table(rows: dict[str, list[float]]) -> str:
    """Return rows of :func:`compare` as Markdown."""
    header = ["", "zero filling", "BART", *PRESETS, "BART, s", "`balanced` over it"]
    lines = [[name, *(f"{figure:.2f}" for figure in row)] for name, row in rows.items()]
    return markdown([header, *lines])


def quality(args: argparse.Namespace) -> str:
    """Return the Cartesian scans with both masks, and the means of both halves."""
    rows: dict[str, list[float]] = {}
    for half, scans in {"tuned on": TUNED_ON, "not tuned on": REPORTED}.items():
        own = {
            f"`{scan}`, {mask}": compare(read_case(args.data, scan, mask), args.rounds)
            for scan in scans
            for mask in ("lines", "poisson")
        }
        rows |= {**own, f"mean, {half}": np.mean(list(own.values()), 0).tolist()}
    return table(rows)


def large(args: argparse.Namespace) -> str:
    """Return many coils, and the spiral on the field that holds its object."""
    cases = {
        "16 simulated coils of 640×368": many_coils(args.data, (640, 368)),
        "`spiral`, 20 of 60 arms": read_spiral(args.data),
    }
    weights = BART_WEIGHTS[::3]
    return table({name: compare(case, args.rounds, weights) for name, case in cases.items()})


def plain_solve(op: alsb.NonCartesianCS, y: Tensor) -> Tensor:
    """Return 20 steps of conjugate gradients on the normal equations."""

    def normal(parts: Tensor) -> Tensor:
        return torch.view_as_real(op.adjoint(op(torch.view_as_complex(parts))))

    target = torch.view_as_real(op.adjoint(y))
    return torch.view_as_complex(solve(normal, target, batch=1, steps=20))


def functions(args: argparse.Namespace) -> str:
    """Return the spiral through ``LinearCS`` at 160², against the plain solve of all its arms."""
    kspace, trajectory, coil_images = whole_spiral(args.data)
    spectra = alsb.KSpaceCS(torch.ones(SPIRAL_SIZE))(coil_images)[:, 0]
    maps = alsb.KSpaceCS.from_kspace(spectra).maps
    reference = plain_solve(alsb.NonCartesianCS(trajectory, SPIRAL_SIZE, maps), kspace).abs()
    op = alsb.NonCartesianCS(trajectory[::3], SPIRAL_SIZE, maps)
    y = kspace[:, ::3]
    as_functions = alsb.LinearCS(op, op.adjoint, SPIRAL_SIZE, complex=True)
    images = [plain_solve(op, y)]
    images += [alsb.recover(y, as_functions, None, name, "auto", "auto") for name in PRESETS]
    scores = [f"{magnitude_psnr(image, reference):.2f}" for image in images]
    return markdown([["plain solve", *PRESETS], scores])


def memory(args: argparse.Namespace) -> str:
    """Return the peak memory above the imports, for 16 simulated coils of 320×320."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours(many_coils(args.data, (320, 320)), "balanced")
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return f"`balanced` takes {kibibytes * 1024 / 1e9:.2f} GB above the imports.\n"


# Memory comes first, while the peak is still low.
SECTIONS = {"memory": memory, "quality": quality, "large": large, "functions": functions}


def main() -> None:
    """Run the sections."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds kspace/")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "no image fits")  # as none of 160² fits the spiral
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
