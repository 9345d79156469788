"""Each operator's quality on the standard images, and its time beside blocks. Prints Markdown."""

import argparse
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from statistics import fmean

import torch
from common import print_sections, radial_mask, read_grey
from timing import best_times
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.datasets import Set11
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image
from alsb_torch.operators.contract import Operator

Size = tuple[int, int]
MakeOperator = Callable[[Size, float], Operator]  # takes the image's size and the subrate

CPU = torch.device("cpu")
SUBRATES = (0.1, 0.25)
TIMED_SUBRATE = 0.25
TIMED_COLOUR_PRESETS = ("fast", "balanced")
SIX_IMAGES = ("Monarch", "Parrots", "barbara", "boats", "cameraman", "house")  # of Set11; all 256²
OPERATORS: dict[str, MakeOperator] = {
    "Gaussian blocks": lambda size, subrate: alsb.BlockCS.gaussian(subrate),
    "designed blocks": lambda size, subrate: alsb.BlockCS.designed(subrate),
    "scrambled": alsb.ScrambledCS,
    "Hadamard, scrambled": partial(alsb.HadamardCS, ordering="scrambled"),
    "Hadamard, zigzag": partial(alsb.HadamardCS, ordering="zigzag"),
    "Hadamard, cake": partial(alsb.HadamardCS, ordering="cake"),
    "Hadamard, sequency": partial(alsb.HadamardCS, ordering="sequency"),
    "Hadamard, natural": partial(alsb.HadamardCS, ordering="natural"),
    "Fourier": lambda size, subrate: alsb.FourierCS(radial_mask(size, subrate)),
}


def grey(args: argparse.Namespace) -> str:
    """Return each operator's mean PSNR with ``balanced``, and its time over that of blocks."""
    paths = Set11(args.data or "data", download=args.data is None).files
    images = {path.stem: read_grey(path) for path in paths}
    seconds = _grey_seconds(images, args.rounds)
    rows = [["operator", "Set11, 10 %", "25 %", "six images, 10 %", "25 %", "time (target 1.5)"]]
    for name, make_operator in OPERATORS.items():
        means_of_all = []
        means_of_six = []
        for subrate in SUBRATES:
            scores = _grey_scores(images, make_operator, subrate)
            means_of_all.append(f"{fmean(scores.values()):.2f}")
            means_of_six.append(f"{fmean(scores[image] for image in SIX_IMAGES):.2f}")
        relative_time = seconds[name] / seconds["Gaussian blocks"]
        rows.append([name, *means_of_all, *means_of_six, f"{relative_time:.2f}"])
    return markdown(rows)


def _grey_scores(
    images: Mapping[str, Tensor], make_operator: MakeOperator, subrate: float
) -> dict[str, float]:
    """Return each image's PSNR with ``balanced``."""
    make_once = cache(make_operator)  # images of one size share an operator
    scores = {}
    for name, x in images.items():
        height, width = x.shape
        op = make_once((height, width), subrate)
        result = alsb.recover(op(x), op, size=(height, width))
        scores[name] = float(alsb.metrics.psnr(result.clamp(0, 1), x))
    return scores


def _grey_seconds(images: Mapping[str, Tensor], rounds: int) -> dict[str, float]:
    """Return each operator's total time with ``fast`` on the six images. They take turns."""
    height, width = images[SIX_IMAGES[0]].shape
    size = (height, width)
    operators = {name: make(size, TIMED_SUBRATE) for name, make in OPERATORS.items()}
    jobs = {}
    for image in SIX_IMAGES:
        for name, op in operators.items():
            jobs[name, image] = partial(alsb.recover, op(images[image]), op, size, preset="fast")
    totals = dict.fromkeys(operators, 0.0)
    for (name, _), seconds in best_times(jobs, CPU, rounds).items():
        totals[name] += seconds
    return totals


def colour(args: argparse.Namespace) -> str:
    """Return the PSNR of ``balanced`` with the channels apart and joint, and the relative times.

    The presets were tuned on the first, third, fifth… photograph, so the others get a mean too.
    """
    if args.data is None:
        return "needs --data, with the photographs in colour/"
    pictures = [read_image(path, Limits(), print) for path in sorted(args.data.glob("colour/*"))]
    x = torch.stack([torch.from_numpy(picture.pixels) for picture in pictures])
    height, width = x.shape[2:]
    operators: dict[str, Callable[..., Operator]] = {
        "Gaussian blocks": alsb.BlockCS.gaussian,
        "scrambled": partial(alsb.ScrambledCS, (height, width)),
    }
    header = ["operator", "10 %: all", "not tuned on", "25 %: all", "not tuned on"]
    header += ["time: fast", "balanced"]
    rows = [header]
    for name, make_operator in operators.items():
        seconds = _colour_seconds(x[::3], make_operator)
        for channels, label in ((1, "apart"), (3, "joint")):
            row = [f"{name}, {label}"]
            for subrate in SUBRATES:
                scores = _colour_scores(x, make_operator(subrate, channels=channels))
                row += [f"{scores.mean():.2f}", f"{scores[1::2].mean():.2f}"]
            for preset in TIMED_COLOUR_PRESETS:
                row.append(f"{seconds[preset, channels] / seconds[preset, 1]:.2f}")
            rows.append(row)
    return markdown(rows)


def _colour_scores(x: Tensor, op: Operator) -> Tensor:
    """Return the PSNR, with the channels pooled, of ``balanced`` on each of ``(N, 3, H, W)``."""
    height, width = x.shape[2:]
    result = alsb.recover(op(x), op, size=(height, width)).clamp(0, 1)
    return alsb.metrics.psnr(result.flatten(1, 2), x.flatten(1, 2))


def _colour_seconds(
    x: Tensor, make_operator: Callable[..., Operator]
) -> dict[tuple[str, int], float]:
    """Return the total time for ``(N, 3, H, W)``, by the preset and the operator's channels."""
    height, width = x.shape[2:]
    operators = {channels: make_operator(TIMED_SUBRATE, channels=channels) for channels in (1, 3)}
    jobs = {}
    for preset in TIMED_COLOUR_PRESETS:
        for index, image in enumerate(x):
            for channels, op in operators.items():
                job = partial(alsb.recover, op(image), op, size=(height, width), preset=preset)
                jobs[preset, channels, index] = job
    totals: dict[tuple[str, int], float] = {}
    for (preset, channels, _), seconds in best_times(jobs, CPU, rounds=2).items():
        totals[preset, channels] = totals.get((preset, channels), 0.0) + seconds
    return totals


SECTIONS = {"grey": grey, "colour": colour}


def main() -> None:
    """Run the sections that the flags choose."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="holds set11/ and colour/; default: a download")
    add("--rounds", type=int, default=3, help="repeats of the grey times; default: %(default)s")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
