"""Whole recoveries: against the yardstick, over threads and sizes, and stage by stage."""

import contextlib
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest import mock

import torch
from common import Bench

from alsb_torch import devices
from alsb_torch.experiments.tables import markdown
from alsb_torch.experiments.timing import best_times, recovery_job, yardstick
from alsb_torch.patches import mirror
from alsb_torch.priors import dictionary, groups
from alsb_torch.solvers import data, problem

TARGETS = {
    "fast": 0.5,
    "balanced": 2,
    "best": 12,
    "paper": 40,
    "dwt": 3,
    "tv": 3,
    "mh": 10,
    "cos": 30,
}


def _against_yardstick(bench: Bench, names: Sequence[str], rounds: int) -> str:
    ruler, jobs = yardstick(bench.device), dict[tuple[str, str], Callable[[], object]]()
    for name in names:
        jobs["yardstick", name] = ruler
        jobs |= {(name, i): recovery_job(name, x, bench.device) for i, x in bench.images.items()}
    times = best_times(jobs, bench.device, rounds)
    unit = min(times["yardstick", name] for name in names)
    rows = [["method", "seconds", "yardsticks", "target"], ["yardstick", f"{unit:.2f}", "1", ""]]
    for name in names:
        mean = statistics.fmean(times[name, image] for image in bench.images)
        rows.append([name, f"{mean:.2f}", f"{mean / unit:.2f}", str(TARGETS[name])])
    return markdown(rows)


def presets(bench: Bench) -> str:
    """The mean over the five images."""
    return _against_yardstick(bench, ["fast", "balanced"], bench.rounds)


def slow_methods(bench: Bench) -> str:
    """The same for the other presets and the baselines, in fewer rounds."""
    return _against_yardstick(bench, list(TARGETS)[2:], max(1, bench.rounds // 4))


def threads(bench: Bench) -> str:
    """``balanced`` on one thread and on two."""
    cpu, before = torch.device("cpu"), torch.get_num_threads()

    def on(count: int, job: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        job()

    work = {name: recovery_job("balanced", x, cpu) for name, x in bench.images.items()}
    times = best_times(
        {(i, n): partial(on, n, work[i]) for i in work for n in (1, 2)}, cpu, bench.rounds
    )
    torch.set_num_threads(before)
    one, two = (statistics.fmean(times[name, n] for name in work) for n in (1, 2))
    return f"one thread {one:.2f} s, two {two:.2f} s: {one / two:.2f}× (target 1.7×)"


def pixels(bench: Bench) -> str:
    """An image, and ten mirrored copies of it."""
    small = bench.images["Parrots"]
    images = small, mirror(small[None], 0, 256, 0, 1024)[0]
    rows = [["preset", "256×256", "512×1280", "ratio (target 11)"]]
    for name, rounds in (("fast", bench.rounds), ("balanced", 2), ("best", 1)):
        jobs = {i: recovery_job(name, x, bench.device) for i, x in enumerate(images)}
        a, b = best_times(jobs, bench.device, rounds).values()
        rows.append([name, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.1f}"])
    return markdown(rows)


def profile(bench: Bench) -> str:
    """Milliseconds in each stage, for Barbara."""
    stages = {
        "factoring the matrix": (data.DataTerm, "__init__"),
        "linear start": (problem, "linear_start"),
        "u steps": (data.DataTerm, "solve"),
        "coding, averaging and K-SVD": (dictionary.DictionaryPrior, "__call__"),
        "group prior": (groups.GroupPrior, "__call__"),
        "of which matching": (groups, "match"),
    }
    spent: dict[str, Counter[str]] = {}

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began = devices.clock(bench.device)
            result = function(*arguments, **options)
            spent[preset][stage] += round(1e6 * (devices.clock(bench.device) - began))
            return result

        return call

    for preset in ("fast", "balanced", "best"):
        job = recovery_job(preset, bench.images["Barbara"], bench.device)
        job()
        spent[preset] = Counter()
        with contextlib.ExitStack() as stack:
            for stage, (owner, name) in stages.items():
                stack.enter_context(
                    mock.patch.object(owner, name, timed(stage, getattr(owner, name)))
                )
            timed("all", job)()
    rows = [
        [stage, *(f"{c[stage] / 1000:.0f}" for c in spent.values())] for stage in [*stages, "all"]
    ]
    return markdown([["stage", *spent], *rows])
