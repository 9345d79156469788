"""This tree's speed beside that of another commit, which is taken from git.

Each side runs in a process of its own, ``worker.py``. The two take turns, recovery by recovery, so
that a slow spell of the machine hits both.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import torch
from common import ROOT, Bench

from alsb_torch.evaluation.tables import markdown

TARGET = 0.95  # this tree is to be at least so many times as fast as the other commit

_WARM_UP_CROP = 64  # pixels along each side
_PAUSE_SECONDS = 0.05  # before a recovery: the other side's idle threads may still be spinning
# These take a quarter of a minute each, so they are repeated no more often than this.
_MOST_PAPER_ROUNDS = 2
_MOST_COMPILING_ROUNDS = 3


class _Run(NamedTuple):
    """The time and the quality of a recovery."""

    seconds: float
    psnr: float


class _Worker(subprocess.Popen[str]):
    """A process that recovers images on request, with the package in the folder ``tree``.

    With ``kernel_cache``, it keeps its compiled kernels there, and finds no others.
    """

    def __init__(self, tree: Path, device: torch.device, kernel_cache: str | None = None) -> None:
        environment = {**os.environ, "PYTHONPATH": str(tree)}
        if kernel_cache is not None:
            environment["NUMBA_CACHE_DIR"] = kernel_cache
        super().__init__(
            [sys.executable, str(ROOT / "benchmarks" / "worker.py"), str(tree), str(device)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )

    def recover(self, preset: str, image: Path, crop: int | None = None) -> _Run:
        """Recover an image at 30 %, or only its first ``crop`` rows and columns."""
        assert self.stdin and self.stdout
        time.sleep(_PAUSE_SECONDS)
        request = {"preset": preset, "image": str(image), "crop": crop}
        print(json.dumps(request), file=self.stdin, flush=True)
        answer = self.stdout.readline()
        if not answer:
            raise OSError(f"a worker stopped while it ran {preset}; its own error is above")
        return _Run(**json.loads(answer))


@contextlib.contextmanager
def _checkout(commit: str) -> Iterator[Path]:
    """Yield a temporary folder that holds the package as it was at ``commit``."""
    command = ["git", "archive", "--format=zip", commit, "alsb_torch"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode != 0:
        cause = archive.stderr.decode().strip()
        raise OSError(f"this needs a git clone that has the commit {commit} ({cause})")
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
            files.extractall(folder)
        yield Path(folder)


def presets(bench: Bench) -> str:
    """Return a table of each preset's warm time and PSNR on both sides, and the ratio of the times.

    The figures are means over the five images; ``paper``, which is slow, gets only House.
    """
    header = ["preset", f"{bench.against}, s", "this tree, s", f"times as fast (target {TARGET})"]
    header += ["met", f"{bench.against}, dB", "this tree, dB"]
    rows = [header]
    with (
        _checkout(bench.against) as other_tree,
        _Worker(other_tree, bench.device) as their_worker,
        _Worker(ROOT, bench.device) as our_worker,
    ):
        workers = [their_worker, our_worker]
        for preset in bench.presets:
            images = list(bench.files.values())
            rounds = bench.rounds
            if preset == "paper":
                images = [bench.files["House"]]
                rounds = min(rounds, _MOST_PAPER_ROUNDS)
            theirs, ours = _time_in_turns(workers, preset, images=images, rounds=rounds)
            speedup = theirs.seconds / ours.seconds
            verdict = "yes" if speedup >= TARGET else "NO"
            row = [preset, f"{theirs.seconds:.3f}", f"{ours.seconds:.3f}", f"{speedup:.3f}"]
            row += [verdict, f"{theirs.psnr:.2f}", f"{ours.psnr:.2f}"]
            rows.append(row)
    return markdown(rows)


def _time_in_turns(
    workers: Sequence[_Worker], preset: str, *, images: Sequence[Path], rounds: int
) -> list[_Run]:
    """Return for each worker the mean, over the images, of its fastest run on each."""
    for worker in workers:
        worker.recover(preset, images[0], crop=_WARM_UP_CROP)  # loads or compiles the kernels

    runs: dict[tuple[_Worker, Path], list[_Run]] = {}
    order = list(workers)
    for _ in range(rounds):
        for image in images:
            for worker in order:
                runs.setdefault((worker, image), []).append(worker.recover(preset, image))
        order.reverse()  # so that neither side always goes first

    means = []
    for worker in workers:
        fastest = [min(runs[worker, image], key=lambda run: run.seconds) for image in images]
        seconds = fmean(run.seconds for run in fastest)
        psnr = fmean(run.psnr for run in fastest)
        means.append(_Run(seconds, psnr))
    return means


def host(bench: Bench) -> str:
    """Return the least time of ``fast`` on each side, with a GPU's kernels stubbed out."""
    seconds: dict[Path, list[float]] = {}
    with _checkout(bench.against) as other_tree:
        for tree in [other_tree, ROOT] * bench.rounds:
            done = subprocess.run(
                [sys.executable, str(ROOT / "benchmarks" / "host.py")],
                env={**os.environ, "PYTHONPATH": str(tree)},
                stdout=subprocess.PIPE,
                check=True,
            )
            seconds.setdefault(tree, []).append(float(done.stdout))
    theirs, ours = (1000 * min(times) for times in seconds.values())
    return f"The host takes {ours:.1f} ms, and with {bench.against} {theirs:.1f} ms.\n"


def compiling(bench: Bench) -> str:
    """Return a table of the median time that each side takes to compile its kernels."""
    their_rounds = []
    our_rounds = []
    with _checkout(bench.against) as other_tree:
        for _ in range(min(bench.rounds, _MOST_COMPILING_ROUNDS)):
            their_rounds.append(_compiling_seconds(other_tree, bench))
            our_rounds.append(_compiling_seconds(ROOT, bench))

    rows = [["kernels", f"{bench.against}, s", "this tree, s", "times as fast"]]
    for preset, label in (("balanced", "balanced"), ("best", "best, after balanced")):
        theirs = median(seconds[preset] for seconds in their_rounds)
        ours = median(seconds[preset] for seconds in our_rounds)
        rows.append([label, f"{theirs:.1f}", f"{ours:.1f}", f"{theirs / ours:.2f}"])
    return markdown(rows)


def _compiling_seconds(tree: Path, bench: Bench) -> dict[str, float]:
    """Return how much longer a first recovery takes than a second, with no kernel on disk.

    ``best`` runs after ``balanced``, so its time is that of the kernels which only it needs.
    """
    image = bench.files["House"]
    seconds = {}
    with tempfile.TemporaryDirectory() as cache, _Worker(tree, bench.device, cache) as worker:
        for preset in ("balanced", "best"):
            first = worker.recover(preset, image)
            second = worker.recover(preset, image)
            seconds[preset] = first.seconds - second.seconds
    return seconds
