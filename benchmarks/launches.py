"""Count what ``alsb recover --device cuda`` would ask of a GPU. Prints Markdown.

No GPU is needed: the command runs on the simulated one of ``tests/simulation``. A Triton kernel is
counted but not started, and Numba supplies its result, so that the recovery takes its real course.
Every torch operation on the device counts, views and bare allocations aside. A launch moves all its
inputs and outputs.
"""

import argparse
import contextlib
import io
import itertools
import os
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scenes
import torch
from common import ROOT

from alsb_torch import cli
from alsb_torch.evaluation.tables import markdown
from alsb_torch.progress import Progress, Reporter
from alsb_torch.runtime import devices


class Job(NamedTuple):
    """An input and a preset, and the most that they are to cost."""

    kind: str
    preset: str
    launches: int
    gigabytes: float
    launches_an_iteration: int


JOBS = [
    Job("picture", "fast", launches=900, gigabytes=1.6, launches_an_iteration=22),
    Job("picture", "balanced", launches=1600, gigabytes=3, launches_an_iteration=22),
    Job("picture", "best", launches=2500, gigabytes=3, launches_an_iteration=40),
    Job("clip", "balanced", launches=1900, gigabytes=5, launches_an_iteration=30),
    Job("four coils", "balanced", launches=4400, gigabytes=12, launches_an_iteration=90),
]


def write_input(kind: str, folder: Path) -> Path:
    """Store the scene of this kind as a user would have it, and return the file."""
    path = folder / "input.npz"
    if kind == "picture":
        path = folder / "input.png"
        scenes.save_photograph(path)
    elif kind == "clip":
        scene = scenes.clip()
        np.savez(path, meas=scene.y, mask=scene.op.describe()["masks"])
    else:
        np.savez(path, kspace=scenes.scan().y)
    return path


def measure(job: Job) -> list[str]:
    """Run the command, and return its counts beside their targets."""
    from simulation import CUDA, simulated_cuda

    marks = []  # the launches and the waits so far, after each iteration
    report = Reporter.__call__

    def mark_and_report(*arguments: object) -> Progress:
        marks.append((len(gpu.launches), len(gpu.waits)))
        return report(*arguments)  # type: ignore[arg-type]

    with tempfile.TemporaryDirectory() as folder:
        source = write_input(job.kind, Path(folder))
        flags = ["--device", "cuda", "--preset", job.preset, "-o", f"{folder}/output.npy"]
        with (
            simulated_cuda() as gpu,
            mock.patch.object(devices, "available", lambda: [CUDA, torch.device("cpu")]),
            mock.patch.object(Reporter, "__call__", mark_and_report),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            if cli.main(["recover", str(source), *flags]):
                sys.exit(1)

    launches, waits = zip(*marks, strict=True)
    iterations = [after - before for before, after in itertools.pairwise(launches)]
    return [
        f"{len(gpu.launches)} ({job.launches})",
        f"{gpu.bytes_moved / 1e9:.2f} ({job.gigabytes:g})",
        f"{statistics.median_high(iterations)} ({job.launches_an_iteration})",
        str(len(gpu.waits)),
        str(waits[-1] - waits[0]),
    ]


def main() -> None:
    """Print the cost of each job, with its targets in brackets."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # the simulated GPU cannot run beside a real one
    sys.path.append(str(ROOT / "tests"))
    header = ["input", "preset", "launches", "GB moved", "launches in the median iteration"]
    rows = [[*header, "waits", "in the loop"]]
    rows += [[job.kind, job.preset, *measure(job)] for job in JOBS]
    print(markdown(rows), end="")


if __name__ == "__main__":
    main()
