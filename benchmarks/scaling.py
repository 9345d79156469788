"""How the time of a recovery changes with the number of threads, and with the number of pixels."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from statistics import fmean

import torch
from common import Bench, mirror_to
from timing import best_times, recovery_job

from alsb_torch.evaluation.tables import markdown

CPU = torch.device("cpu")

Job = Callable[[], object]
Times = Mapping[tuple[str, int], float]  # seconds, by a job's name and the number of threads


def threads(bench: Bench) -> str:
    """Return what ``balanced`` gains from a second thread, alone and beside a busy process.

    A large matrix product shows how much the machine's second core can give at best.
    """
    recoveries = {name: recovery_job("balanced", x, CPU) for name, x in bench.images.items()}
    matrix = torch.rand(1500, 1500)
    others = {
        "product": lambda: matrix @ matrix @ matrix,
        "512²": recovery_job("balanced", mirror_to(bench.images["Parrots"], (512, 512)), CPU),
    }
    idle = _time_on_one_and_two_threads(recoveries | others, bench.rounds)
    one_thread = _mean_seconds([idle], recoveries, thread_count=1)
    two_threads = _mean_seconds([idle], recoveries, thread_count=2)
    gains = {name: idle[name, 1] / idle[name, 2] for name in others}

    # Beside a busy process the least time would be that of a lucky run, so every round counts.
    with _busy_process():
        busy = [_time_on_one_and_two_threads(recoveries, rounds=1) for _ in range(bench.rounds)]
    busy_one_thread = _mean_seconds(busy, recoveries, thread_count=1)
    busy_two_threads = _mean_seconds(busy, recoveries, thread_count=2)

    return (
        f"one thread {one_thread:.2f} s, two {two_threads:.2f} s: "
        f"{one_thread / two_threads:.2f}× (target 1.7×); 512² gains {gains['512²']:.2f}×, and "
        f"a large matrix product gains {gains['product']:.2f}×\n"
        f"beside a busy process, two threads take {busy_two_threads / busy_one_thread:.2f}× "
        "as long (target 1.2×)\n"
    )


def _time_on_one_and_two_threads(jobs: Mapping[str, Job], rounds: int) -> Times:
    """Return each job's least time on one thread and on two."""

    def run(job: Job, thread_count: int) -> None:
        torch.set_num_threads(thread_count)
        job()

    variants = {}
    for name, job in jobs.items():
        for thread_count in (1, 2):
            variants[name, thread_count] = partial(run, job, thread_count)
    before = torch.get_num_threads()
    try:
        return best_times(variants, CPU, rounds)
    finally:
        torch.set_num_threads(before)


def _mean_seconds(rounds: Iterable[Times], names: Iterable[str], thread_count: int) -> float:
    """Return the mean time of the named jobs on so many threads, over all the rounds."""
    seconds = []
    for times in rounds:
        seconds += [times[name, thread_count] for name in names]
    return fmean(seconds)


@contextlib.contextmanager
def _busy_process() -> Iterator[None]:
    """Keep one core busy with another process."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def pixels(bench: Bench) -> str:
    """Return a table of each preset's time for an image, and for ten mirrored copies of it."""
    small = bench.images["Parrots"]
    height, width = small.shape
    large = mirror_to(small, (2 * height, 5 * width))
    rows = [["preset", f"{height}×{width}", f"{2 * height}×{5 * width}", "ratio (target 11)"]]
    for preset, rounds in (("fast", bench.rounds), ("balanced", 2), ("best", 1)):
        jobs = {
            "small": recovery_job(preset, small, bench.device),
            "large": recovery_job(preset, large, bench.device),
        }
        jobs["small"]()  # loads or compiles the kernels
        seconds = best_times(jobs, bench.device, rounds)
        ratio = seconds["large"] / seconds["small"]
        cells = [f"{seconds['small']:.2f} s", f"{seconds['large']:.2f} s", f"{ratio:.1f}"]
        rows.append([preset, *cells])
    return markdown(rows)
