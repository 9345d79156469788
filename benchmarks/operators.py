"""Each operator's quality on the standard images, and its time beside blocks. Prints Markdown."""

import argparse
import statistics
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from common import radial_mask, read_grey

import alsb_torch as alsb
from alsb_torch.datasets import Set11
from alsb_torch.experiments.tables import markdown
from alsb_torch.experiments.timing import best_times
from alsb_torch.io.guards import Limits
from alsb_torch.io.images import read_image
from alsb_torch.operators.contract import Operator, Size

SIX = ("Monarch", "Parrots", "barbara", "boats", "cameraman", "house")
OPERATORS: dict[str, Callable[[Size, float], Operator]] = {
    "Gaussian blocks": lambda size, rate: alsb.BlockCS.gaussian(rate),
    "designed blocks": lambda size, rate: alsb.BlockCS.designed(rate),
    "scrambled": alsb.ScrambledCS,
    **{
        f"Hadamard, {name}": partial(alsb.HadamardCS, ordering=name)
        for name in ("scrambled", "zigzag", "cake", "sequency", "natural")
    },
    "Fourier": lambda size, rate: alsb.FourierCS(radial_mask(size, rate)),
}


def _quality(images: dict[str, torch.Tensor], make: Callable[..., Operator]) -> list[str]:
    """The means over Set11 and over six of its images, at 10 and 25 %."""
    make, cells = cache(make), []
    for rate in (0.1, 0.25):
        scores = {}
        for name, x in images.items():
            op = make(size := (x.shape[0], x.shape[1]), rate)
            scores[name] = float(alsb.metrics.psnr(alsb.recover(op(x), op, size).clamp(0, 1), x))
        cells += [statistics.fmean(scores.values()), statistics.fmean(scores[n] for n in SIX)]
    return [f"{cells[at]:.2f}" for at in (0, 2, 1, 3)]


def grey(args: argparse.Namespace) -> str:
    """``balanced`` for the quality; for the time, ``fast`` on the six images at 25 %, in turns."""
    files = Set11(args.data or "data", download=args.data is None).files
    images = {path.stem: read_grey(path) for path in files}
    made = {name: make((256, 256), 0.25) for name, make in OPERATORS.items()}
    jobs = {
        (name, image): partial(alsb.recover, op(images[image]), op, (256, 256), "fast")
        for image in SIX
        for name, op in made.items()
    }
    times = best_times(jobs, torch.device("cpu"), args.rounds)
    totals = {name: sum(times[name, image] for image in SIX) for name in made}
    rows = [["operator", "Set11, 10 %", "25 %", "six images, 10 %", "25 %", "time (target 1.5)"]]
    for name, make in OPERATORS.items():
        cells = _quality(images, make)
        rows.append([name, *cells, f"{totals[name] / totals['Gaussian blocks']:.2f}"])
    return markdown(rows)


def colour(args: argparse.Namespace) -> str:
    """``balanced`` on the images that were tuned on and on the others, and its time at 25 %."""
    if args.data is None:
        return "needs --data, with the photographs in colour/"
    files = sorted(args.data.glob("colour/*"))
    x = torch.stack([torch.from_numpy(read_image(p, Limits(), print).pixels) for p in files])
    size = x.shape[2], x.shape[3]
    makers: dict[str, Callable[..., Operator]] = {
        "Gaussian blocks": alsb.BlockCS.gaussian,
        "scrambled": partial(alsb.ScrambledCS, size),
    }
    rows = [
        [
            "operator",
            "10 %: all",
            "not tuned on",
            "25 %: all",
            "not tuned on",
            "time: fast",
            "balanced",
        ]
    ]
    for name, make in makers.items():
        ops = {channels: make(0.25, channels=channels) for channels in (1, 3)}
        jobs = {
            (preset, n, i): partial(alsb.recover, op(x[i]), op, size, preset)
            for preset in ("fast", "balanced")
            for i in range(0, len(x), 3)
            for n, op in ops.items()
        }
        totals: Counter[tuple[str, int]] = Counter()
        for (preset, n, _), seconds in best_times(jobs, torch.device("cpu"), 2).items():
            totals[preset, n] += round(1e6 * seconds)
        for n, label in ((1, "apart"), (3, "joint")):
            rows.append([f"{name}, {label}"])
            for op in (make(0.1, channels=n), ops[n]):
                result = alsb.recover(op(x), op, size).clamp(0, 1)
                scores = alsb.metrics.psnr(result.flatten(1, 2), x.flatten(1, 2))
                rows[-1] += [f"{scores.mean():.2f}", f"{scores[1::2].mean():.2f}"]
            rows[-1] += [f"{totals[p, n] / totals[p, 1]:.2f}" for p in ("fast", "balanced")]
    return markdown(rows)


if __name__ == "__main__":
    sections = {"grey": grey, "colour": colour}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds set11/ and colour/; default: a download")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    for section in arguments.only:
        print(f"## {section}\n\n{sections[section](arguments)}", flush=True)
