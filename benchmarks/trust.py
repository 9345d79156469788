"""Measure how well a recovery knows its own error, and whether its warnings are true.

Prints Markdown. Everything goes through ``solve`` with ``balanced``. The units and the noise are
found unless a table says that they are told. ``docs/trust.md`` has the figures.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.stats
import torch
import torch.nn.functional as F
from common import mirror_to, print_sections, radial_mask, read_grey
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.operators.contract import Operator

SUBRATES = (0.1, 0.25, 0.5)
SCANS = ("mprage", "sagittal", "chest", "heart", "knee")
SIZE = (180, 180)  # of the photographs
PATCH = 8  # pixels: the side of the squares over which a map is compared


class Case(NamedTuple):
    """Readings with their operator, and the true image."""

    y: Tensor
    op: Operator
    truth: Tensor
    noise_std: float = 0.0

    @property
    def size(self) -> tuple[int, int]:
        """The image's height and width."""
        return self.truth.shape[-2], self.truth.shape[-1]

    def solve(self, **options: Any) -> alsb.Result:
        """Return the result on the CPU."""
        return alsb.solve(self.y, self.op, self.size, device="cpu", **options)


def photographs(args: argparse.Namespace) -> list[Tensor]:
    """Return every so many of the photographs."""
    paths = sorted((args.data / "photos").glob("*.png"))
    if not paths:
        raise FileNotFoundError(f"there is no photograph in {args.data / 'photos'}")
    return [read_grey(path) for path in paths[:: args.every]]


def random(shape: tuple[int, ...], seed: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return standard normal numbers."""
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def measured(images: list[Tensor], op: Operator, noise: float = 0) -> Iterator[Case]:
    """Yield the readings of each image, with noise of so many grey levels."""
    for seed, image in enumerate(images):
        y = op(image)
        readings, _ = op.bind(y, (image.shape[-2], image.shape[-1]))
        noise_std = readings.sampling.gain * noise / 255
        yield Case(y + noise_std * random(y.shape, seed, y.dtype), op, image, noise_std)


def scans(args: argparse.Namespace) -> Iterator[Case]:
    """Yield each scan with both masks. Its truth is the full scan, combined by the same maps."""
    for name in SCANS:
        with np.load(args.data / "kspace" / f"{name}.npz") as file:
            kspace = torch.from_numpy(file["kspace"])
            for mask in ("lines", "poisson"):
                y = kspace * torch.from_numpy(file[mask])
                op = alsb.KSpaceCS.from_kspace(y)
                yield Case(y, op, alsb.KSpaceCS(torch.ones(op.size), op.maps).adjoint(kspace))


def shots(args: argparse.Namespace) -> Iterator[Case]:
    """Yield each shot that has true frames."""
    for name in ("traffic", "runner", "park"):
        file = scipy.io.loadmat(args.data / "video" / f"{name}.mat")
        op = alsb.SnapshotCS(torch.from_numpy(file["mask"]).movedim(-1, 0))
        clips = (torch.from_numpy(file["orig"]).movedim(-1, 0) / 255).split(len(op.masks))
        yield from measured(list(clips), op)


def rank_correlation(estimate: Tensor, errors: Tensor) -> float:
    """Return Spearman's correlation of two maps' mean squares over patches."""
    means = [
        F.avg_pool2d(each.square().reshape(-1, *each.shape[-2:]), PATCH).flatten()
        for each in (estimate, errors)
    ]
    return float(scipy.stats.spearmanr(*means).statistic)


def accuracy(cases: Iterator[Case], is_told: bool = False) -> list[str]:
    """Return the estimate's miss in dB (root mean square, worst), and the maps' correlations."""
    misses = []
    of_map = []
    of_gradient = []
    for case in cases:
        units = alsb.Calibration(noise_std=case.noise_std) if is_told else None
        result = case.solve(check=True, calibration=units)
        assert result.error is not None
        errors = (result.image - case.truth).abs()
        ratios = errors.square().mean((-2, -1)) / result.error.square().mean((-2, -1))
        misses.append(float(10 * ratios.log10().mean()))
        of_map.append(rank_correlation(result.error, errors))
        slopes = torch.gradient(result.image.abs(), dim=(-2, -1))
        of_gradient.append(rank_correlation(torch.hypot(*slopes), errors))
    figures = [
        np.mean(np.square(misses)) ** 0.5,
        max(misses, key=abs),
        np.mean(of_map),
        np.mean(of_gradient),
    ]
    return [f"{figure:.2f}" for figure in figures]


ACCURACY = ["miss, rms", "worst", "map", "gradient"]


def pictures(args: argparse.Namespace) -> str:
    """Return the accuracy with random operators."""
    images = photographs(args)
    makers: dict[str, Callable[[float], Operator]] = {
        "Gaussian blocks": alsb.BlockCS.gaussian,
        "scrambled": partial(alsb.ScrambledCS, SIZE),
    }
    rows = []
    for (name, make), subrate, noise in itertools.product(makers.items(), SUBRATES, (0, 5)):
        op = make(subrate)
        told = accuracy(measured(images, op, noise), is_told=True)
        found = accuracy(measured(images, op, noise))
        rows.append([name, f"{subrate:.0%}", str(noise), *told, found[0], found[2]])
    header = ["operator", "subrate", "noise", *ACCURACY, "miss, units found", "map, units found"]
    return markdown([header, *rows])


def other_operators() -> dict[str, Operator]:
    """Return more operators at 25 %, for the middle 128² of a photograph."""
    size = (128, 128)
    return {
        "blocks of 0 and 1": alsb.BlockCS(random((64, 16, 16), 0) > 0),
        "scrambled Hadamard": alsb.HadamardCS(size, 0.25, "scrambled"),
        "Fourier": alsb.FourierCS(radial_mask(size, 0.25)),
        "pixels": alsb.PixelCS(random(size, 0) > 0.674),
    }


def middles(args: argparse.Namespace) -> list[Tensor]:
    """Return the middle 128² of each photograph."""
    return [image[26:-26, 26:-26] for image in photographs(args)]


def instruments(args: argparse.Namespace) -> str:
    """Return the accuracy with other operators, scans and snapshots."""
    images = middles(args)
    cases = {name: measured(images, op) for name, op in other_operators().items()}
    acquired = ((alsb.AdaptiveCS.acquire(image), image) for image in images)
    cases |= {"adaptive": (Case(y, op, image) for (op, y), image in acquired)}
    cases |= {"scans": scans(args), "snapshots": shots(args)}
    rows = [[name, *accuracy(each)] for name, each in cases.items()]
    return markdown([["", *ACCURACY], *rows])


def choice(args: argparse.Namespace) -> str:
    """Return how often ``validate`` prefers the one of ``fast`` and ``best`` that is better."""
    rows = []
    for subrate in SUBRATES:
        op = alsb.BlockCS.gaussian(subrate)
        for noise in (0, 5):
            methods = [
                partial(alsb.recover, preset=preset, noise_std=noise / 255)
                for preset in ("fast", "best")
            ]
            hits = []
            for y, _, truth, _ in measured(photographs(args), op, noise):
                fast, best = (alsb.metrics.psnr(each(y, op, SIZE), truth) for each in methods)
                first, second = (alsb.validate(each, y, op, SIZE) for each in methods)
                hits.append(bool((first < second) == (fast < best)))
            rows.append([f"{subrate:.0%}", str(noise), f"{sum(hits)} of {len(hits)}"])
    return markdown([["subrate", "noise", "right"], *rows])


def false_warnings(args: argparse.Namespace) -> str:
    """Return how many sound readings get a warning, and how many of another seed get none."""
    size = (128, 128)
    makers: dict[str, Callable[[int], Operator]] = {
        "Gaussian blocks, 10 %": lambda seed: alsb.BlockCS.gaussian(0.1, seed=seed),
        "Gaussian blocks, 50 %": lambda seed: alsb.BlockCS.gaussian(0.5, seed=seed),
        "blocks of 0 and 1": lambda seed: alsb.BlockCS(random((64, 16, 16), seed) > 0),
        "blocks of ±1": lambda seed: alsb.BlockCS(random((64, 16, 16), seed).sign()),
        "scrambled, 10 %": lambda seed: alsb.ScrambledCS(size, 0.1, seed),
        "scrambled, 50 %": lambda seed: alsb.ScrambledCS(size, 0.5, seed),
        "scrambled Hadamard": lambda seed: alsb.HadamardCS(size, 0.25, "scrambled", seed),
    }

    def count(cases: Iterator[Case]) -> str:
        return str(sum(bool(case.solve(preset="fast", iterations=1).warnings) for case in cases))

    images = middles(args)
    rows = []
    for name, make in makers.items():
        sound = [count(measured(images, make(1), noise)) for noise in (0, 25)]
        other_op = make(2)
        wrong = count(case._replace(op=other_op) for case in measured(images, make(1)))
        rows.append([name, *sound, wrong])
    return markdown([[f"warnings of {len(images)}", "sound", "noise of 25", "another seed"], *rows])


def clipping(args: argparse.Namespace) -> str:
    """Return the PSNR if a twentieth of the readings are clipped."""
    operators = {
        "Gaussian blocks": (alsb.BlockCS.gaussian(0.25), [0.025, 0.975]),
        "blocks of 0 and 1": (other_operators()["blocks of 0 and 1"], [0.0, 0.95]),
    }
    rows = []
    for name, (op, shares) in operators.items():
        scores = []
        for case in measured(photographs(args), op):
            low, high = case.y.quantile(torch.tensor(shares))
            clipped = case._replace(y=case.y.clamp(low, high))
            by_hand = case._replace(y=case.y.masked_fill(clipped.y != case.y, torch.nan))
            results = [
                case.solve(),
                clipped.solve(keep_clipped=True),
                clipped.solve(),
                by_hand.solve(),
            ]
            scores.append([alsb.metrics.psnr(each.image, case.truth) for each in results])
        rows.append([name, *(f"{mean:.2f}" for mean in np.mean(scores, 0))])
    return markdown([["", "clean", "clipped and kept", "found", "NaN by hand"], *rows])


def photons(args: argparse.Namespace) -> str:
    """Return the PSNR under photon noise, with one level of noise and with one for each reading."""
    masks = other_operators()["blocks of 0 and 1"]
    sets = {"blocks of 0 and 1": list(measured(photographs(args), masks))}
    sets["snapshots"] = list(shots(args))
    rows = []
    for name, cases in sets.items():
        for mean_count in (1000, 10_000):
            scores = []
            for case in cases:
                unit = float(case.y.mean()) / mean_count
                counts = torch.poisson(case.y / unit, torch.Generator().manual_seed(0))
                stds = unit * (counts + 1).sqrt()
                recover = partial(alsb.recover, unit * counts, case.op, case.size)
                images = [recover(noise_std=each) for each in (stds.square().mean().sqrt(), stds)]
                scores.append([alsb.metrics.psnr(each, case.truth).mean() for each in images])
            rows.append([name, str(mean_count), *(f"{mean:.2f}" for mean in np.mean(scores, 0))])
    return markdown([["", "photons a reading", "one level", "weights"], *rows])


def seconds(args: argparse.Namespace) -> str:
    """Return the cost of ``check``, and of the model's check. The calls take turns."""
    image = mirror_to(photographs(args)[0], (256, 256))
    cases = {
        "Gaussian blocks": next(measured([image], alsb.BlockCS.gaussian(0.3))),
        "scrambled": next(measured([image], alsb.ScrambledCS((256, 256), 0.3))),
        "one block": next(measured([image[:64, :64]], alsb.BlockCS(random((1200, 64, 64), 0) > 0))),
        "four coils": next(scans(args)),
        "snapshot": next(shots(args)),
    }
    rows = []
    for name, case in cases.items():
        units = case.solve().calibration
        calls: list[Callable[[], object]] = [
            partial(alsb.recover, case.y, case.op, case.size, calibration=units),
            partial(case.solve, calibration=units),
            partial(case.solve, calibration=units, check=True),
            case.solve,
            partial(case.solve, check=True),
        ]
        times: list[list[float]] = [[] for _ in calls]
        for _ in range(args.rounds):
            for call, own_times in zip(calls, times, strict=True):
                began = time.perf_counter()
                call()
                own_times.append(time.perf_counter() - began)
        plain, told, told_checked, found, found_checked = map(statistics.median, times)
        ratios = [told / plain, told_checked / told, found_checked / found]
        rows.append([name, *(f"{figure:.2f}" for figure in (plain, *ratios))])
    header = ["", "recover, s", "with the model's check", "check, units told", "check, units found"]
    return markdown([header, *rows])


SECTIONS = {
    "pictures": pictures,
    "instruments": instruments,
    "choice": choice,
    "warnings": false_warnings,
    "clipping": clipping,
    "photons": photons,
    "time": seconds,
}


def main() -> None:
    """Run the sections that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="with photos/, kspace/, video/")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--every", type=int, default=1, help="take every n-th photograph")
    parser.add_argument("--rounds", type=int, default=9, help="of each timing")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # they are counted, where they matter
    print_sections(SECTIONS, args.sections, args)


if __name__ == "__main__":
    main()
