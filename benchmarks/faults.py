"""Measure false alarms on clean runs, and what each fault costs once it is found. Markdown."""

import argparse
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from common import read_grey
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.calibration.detector import Known, survey
from alsb_torch.calibration.runs.search import Faults, survey_run
from alsb_torch.evaluation.tables import markdown
from alsb_torch.operators.contract import Operator
from alsb_torch.solvers.repair import bind_run, paired

MASKS = ("0/1 masks", "±1 masks")
HADAMARD = ("zigzag", "cake", "natural", "sequency", "scrambled")
OPERATORS = (*MASKS, *MASKS, "Hadamard patterns as masks", *HADAMARD)
_PERFECT = 40  # dB; no loss above it counts


@dataclass(frozen=True)
class CleanRun:
    """A simulated detector's readings ``y = gain · (op(x) + noise) + dark``."""

    label: str
    x: Tensor
    op: Operator
    y: Tensor
    gain: float
    dark: float

    def score(self, y: Tensor, known: Known) -> float:
        """Return the PSNR from ``y`` with the rest found, after the best gain and offset."""
        readings, _ = bind_run(self.op, y, None)
        units = survey(readings, known, "auto").calibration
        image = alsb.recover(y, self.op, preset="fast", calibration=units).reshape(self.x.shape)
        image = image - image.mean()
        gain = ((image * self.x).sum() / image.square().sum()).clamp(min=0)
        return float(alsb.metrics.psnr(gain * image + self.x.mean(), self.x))


def _scene(photos: Sequence[Tensor], size: tuple[int, int], draw: random.Random) -> Tensor:
    """Return a part of a photograph at some scale or, one time in four, a chart of bars."""
    if draw.random() < 0.25:
        chart = torch.full(size, draw.choice((0.0, 0.1)))
        step = draw.choice((1, 4))  # bars on a grid of 4 leave most Hadamard readings at zero
        for _ in range(draw.randint(1, 6)):
            top = draw.randrange(0, size[0] - 4, step)
            left = draw.randrange(0, size[1] - 4, step)
            height = draw.randrange(4, size[0] // 2 + 1, step)
            width = draw.randrange(4, size[1] // 2 + 1, step)
            chart[top : top + height, left : left + width] = draw.uniform(0.5, 1)
        return chart
    photo = draw.choice(photos)
    zoom = draw.uniform(0.5, len(photo) / max(size))
    height = round(zoom * size[0])
    width = round(zoom * size[1])
    top = draw.randint(0, photo.shape[0] - height)
    left = draw.randint(0, photo.shape[1] - width)
    part = photo[None, None, top : top + height, left : left + width]
    return F.interpolate(part, size, mode="bilinear", antialias=True)[0, 0]


def clean_run(photos: Sequence[Tensor], kinds: Sequence[str], seed: int) -> CleanRun:
    """Return a run of a random scene, size, subrate, noise, gain and offset."""
    draw = random.Random(seed)
    generator = torch.Generator().manual_seed(seed)
    kind = kinds[seed % len(kinds)]
    subrate = draw.choice((0.15, 0.25, 0.4, 0.6, 1.0))
    op: Operator
    if kind in MASKS:
        size = (draw.randint(20, 36), draw.randint(20, 36))
        count = round(min(subrate, 0.6) * math.prod(size))
        masks = (torch.rand(count, *size, generator=generator) > 0.5).float()
        op = alsb.BlockCS(masks if kind == "0/1 masks" else 2 * masks - 1)
    elif kind in HADAMARD:
        size = (draw.choice((32, 64)), draw.choice((32, 64)))
        op = alsb.HadamardCS(size, subrate, ordering=kind)
    else:
        size = (draw.choice((16, 32)), 32)
        op = alsb.BlockCS(alsb.HadamardCS(size, min(subrate, 0.6)).patterns() > 0)

    x = _scene(photos, size, draw)
    y = op(x).double()
    grey_levels = draw.choice((0, 1, 3, 10))
    readings, _ = op.bind(y, size)
    noise = torch.randn(y.shape, generator=generator)
    y = y + grey_levels / 255 * readings.sampling.gain * noise
    gain = draw.choice((1, -1)) * 10 ** draw.uniform(-3, 3)
    dark = draw.choice((0, 1)) * gain * float(y.abs().max())
    label = f"seed {seed}: {kind}, {size[0]}x{size[1]}, {y.numel()} readings, noise {grey_levels}"
    return CleanRun(label, x=x, op=op, y=gain * y + dark, gain=gain, dark=dark)


def false_alarms(photos: Sequence[Tensor], args: argparse.Namespace) -> str:
    """Count the clean runs that are given a fault, and what that loses against not looking."""
    not_looking = Known(lag=0, left_out=(), drift=0)
    alarms = {"lag": 0, "left_out": 0, "drift": 0, "lamp": 0}
    lines = []
    total_loss = 0.0
    for seed in range(args.seed, args.seed + args.runs):
        run = clean_run(photos, OPERATORS, seed)
        readings, _ = run.op.bind(run.y, None)
        found = survey_run(readings, Faults()).faults
        names = [name for name in alarms if getattr(found, name)]
        if not names:  # then the recovery is the very same
            continue
        loss = run.score(run.y, not_looking) - run.score(run.y, Known())
        total_loss += loss
        lines.append(f"- {run.label}: {len(found.left_out)} left out; {names}; {loss:.2f} dB lost")
        for name in names:
            alarms[name] += 1
    header = ["clean runs", "given a lag", "readings left out", "a drift", "a lamp", "mean loss"]
    row = [str(args.runs), *map(str, alarms.values()), f"{total_loss / args.runs:.3f}"]
    return "\n".join([markdown([header, row]), *lines])


class Recording(NamedTuple):
    """A run's readings with its faults so far, and what those are."""

    y: Tensor
    lag: int = 0
    bad_patterns: tuple[int, ...] = ()


Fault = Callable[[CleanRun, Recording, random.Random], Recording]


def _spread(run: CleanRun) -> float:
    """Return how far a usual reading lies from the median one."""
    return float((run.y - run.y.median()).abs().median())


def _spoil(recording: Recording, y: Tensor) -> Recording:
    """Return the recording with these readings, of which all that differ are bad."""
    changed = (y != recording.y).flatten().nonzero()[:, 0].tolist()
    return recording._replace(y=y, bad_patterns=(*recording.bad_patterns, *changed))


def lag(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Lose up to 8 first readings, or record so many dark ones first. The count may stay."""
    count = draw.choice((-1, 1)) * draw.randint(1, 8)
    y = F.pad(recording.y, (count, 0), value=run.dark)
    y = F.pad(y, (0, draw.choice((0, -count))), value=run.dark)
    return recording._replace(y=y, lag=count)


def dropout(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Turn the light off for 3 to 15 % of the run."""
    count = recording.y.shape[-1]
    length = round(draw.uniform(0.03, 0.15) * count)
    first = draw.randrange(count // 5, count - length)
    dark = torch.arange(first, first + length)
    return _spoil(recording, recording.y.index_fill(-1, dark, run.dark))


def spikes(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Add 10 to 100 times the usual spread to 1.5 % of the readings."""
    y = recording.y.clone()
    for number in draw.sample(range(y.shape[-1]), round(0.015 * y.shape[-1])):
        y[..., number] += draw.choice((1, -1)) * 10 ** draw.uniform(1, 2) * _spread(run)
    return _spoil(recording, y)


def saturation(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Clip the highest 3 to 10 % of the readings."""
    ceiling = float(recording.y.quantile(draw.uniform(0.9, 0.97)))
    return _spoil(recording, recording.y.clamp(max=ceiling))


def drift(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Add a ramp and a slow wave, each of up to twice the usual spread."""
    times = torch.linspace(0, 1, recording.y.shape[-1])
    wave = torch.sin(2 * torch.pi * (draw.uniform(0.5, 2) * times + draw.random()))
    baseline = draw.uniform(-2, 2) * times + draw.uniform(0.5, 2) * wave
    return recording._replace(y=recording.y + _spread(run) * baseline)


def fading(run: CleanRun, recording: Recording, draw: random.Random) -> Recording:
    """Let the lamp fade by 2 to 10 %, unevenly."""
    times = torch.linspace(0, 1, recording.y.shape[-1])
    lamp = 1 - draw.uniform(0.02, 0.1) * (times + 0.3 * torch.sin(draw.uniform(3, 9) * times))
    return recording._replace(y=run.dark + lamp * (recording.y - run.dark))


FAULTS: dict[str, tuple[Fault, ...]] = {
    "a lag": (lag,),
    "a dropout": (dropout,),
    "spikes": (spikes,),
    "saturation": (saturation,),
    "a drifting baseline": (drift,),
    "a fading lamp": (fading,),
    "a baseline, spikes, a dropout and a lag": (drift, spikes, dropout, lag),
}


def record(run: CleanRun, faults: Sequence[Fault], seed: int) -> Recording:
    """Return the run's readings with these faults, of random places and strengths."""
    draw = random.Random(seed)
    recording = Recording(run.y)
    for fault in faults:
        recording = fault(run, recording, draw)
    return recording


def loss_by_faults(run: CleanRun, recording: Recording) -> float | None:
    """Return the loss against the clean run less the readings that are lost. None is a refusal."""
    _, present = paired(recording.y.shape[-1], run.y.shape[-1], recording.lag)
    missing = (~present).nonzero()[:, 0].tolist()
    sound = Known(lag=0, left_out=(*missing, *recording.bad_patterns), drift=0)
    try:
        found_score = run.score(recording.y, Known())
    except ValueError:
        return None
    return min(run.score(run.y, sound), _PERFECT) - min(found_score, _PERFECT)


def losses(photos: Sequence[Tensor], args: argparse.Namespace) -> str:
    """Count the runs with each fault that come within 1 dB of the clean run, and those refused."""
    seeds = range(args.seed, args.seed + args.faulty_runs)
    groups = {"random masks": MASKS, "Hadamard patterns": ("zigzag", "cake", "scrambled")}
    rows = [["fault", *groups]]
    for name, faults in FAULTS.items():
        rows.append([name])
        for kinds in groups.values():
            runs = {seed: clean_run(photos, kinds, seed) for seed in seeds}
            lost = [loss_by_faults(run, record(run, faults, seed)) for seed, run in runs.items()]
            passed = sum(loss is not None and loss < 1 for loss in lost)
            refused = f", {lost.count(None)} refused" if None in lost else ""
            rows[-1].append(f"{passed} of {len(seeds)}{refused}")
    return markdown(rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (false_alarms, losses)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds photos/")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--runs", type=int, default=300, help="clean ones")
    parser.add_argument("--faulty-runs", type=int, default=24, help="for each cell")
    parser.add_argument(
        "--seed", type=int, default=1000, help="the first; those below were tuned on"
    )
    arguments = parser.parse_args()
    photographs = [read_grey(path) for path in sorted(arguments.data.glob("photos/*"))]
    for section in arguments.only:
        print(f"## {section}\n\n{sections[section](photographs, arguments)}", flush=True)
