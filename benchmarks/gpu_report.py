"""Check and time the CUDA path, and write one report in Markdown. It needs no data or network.

Each part runs in a process of its own, so that a fault of the GPU in one leaves the others whole.
The report is written again after each. With no GPU, all runs on the CPU, and the report says so.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import scenes
import torch
from common import ROOT

from alsb_torch import PRESETS
from alsb_torch.evaluation.device_table import Job, table_rows
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats.atomic import check_writable, write_text
from alsb_torch.runtime import devices

SECONDS = 450  # for all parts. One that is still running then is stopped, and counts as failed.
JOBS = [
    *(Job(preset, preset) for preset in PRESETS),
    Job("a scan of four coils, balanced", "balanced", scenes.scan),
    Job("a clip of eight frames, balanced", "balanced", scenes.clip),
    Job("fast, forward and backward", "fast", backward=True),
    Job("each image of 64, balanced", "balanced", copies=64),
    Job("each image of 64, best", "best", copies=64),
]
CUDA_TESTS = ["tests/kernels/test_cuda.py", "tests/operators/test_contract.py"]


class Finished(NamedTuple):
    """What a process printed, how long it took, and why it failed, if it did."""

    output: str
    messages: str
    seconds: float
    failure: str


class Runner:
    """Runs Python in the checkout until a deadline, with Triton's cache in an empty folder.

    Attributes:
        failures: one for each process that has failed.
    """

    def __init__(self, folder: Path, seconds: float) -> None:
        self.folder = folder
        self.failures: list[str] = []
        self._deadline = time.monotonic() + seconds

    def __call__(self, *arguments: object) -> Finished:
        """Run ``python *arguments``."""
        began = time.monotonic()
        process = subprocess.Popen(
            [sys.executable, "-u", *map(str, arguments)],
            cwd=ROOT,
            env={**os.environ, "PYTHONPATH": _python_path(), "TRITON_CACHE_DIR": str(self.folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        try:
            output, messages = process.communicate(timeout=max(self._deadline - began, 0))
            failure = f"exit status {process.returncode}" if process.returncode else ""
        except subprocess.TimeoutExpired:
            process.kill()
            output, messages = process.communicate()
            failure = "stopped, as the time was up"
        if failure:
            self.failures.append(failure)
        return Finished(output, messages, time.monotonic() - began, failure)


def _python_path() -> str:
    """Return a ``PYTHONPATH`` that finds this checkout first, whether or not it is installed."""
    return os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


def cold_start(run: Runner) -> str:
    """Return the times of the whole command: with no GPU kernel compiled, and once more."""
    picture = run.folder / "picture.png"
    scenes.save_photograph(picture)
    command = ["scripts/recover.py", picture, "-o", run.folder / "recovered.png"]
    text = ""
    for label in ("first", "second"):
        done = run(*command)
        text += f"The {label} `scripts/recover.py` takes {done.seconds:.1f} s.\n\n"
        text += _quoted(done.output) + _remarks(done)
    return text


def self_checks(run: Runner) -> str:
    """Return the versions, the devices, and each kernel's self-check."""
    done = run("-m", "alsb_torch", "info")
    return f"{done.output}\n{_remarks(done)}"


def times(run: Runner) -> str:
    """Return the table of ``JOBS``."""
    done = run(__file__, "--table")
    caption = "Medians of warm runs, at 256×256. Pictures are measured at 30 %."
    return f"{caption} The CPU takes one image in place of 64.\n\n{done.output}\n{_remarks(done)}"


def cuda_tests(run: Runner) -> str:
    """Return pytest's account of the tests that need a GPU."""
    done = run("-m", "pytest", "-m", "cuda", "-q", "--tb=short", *CUDA_TESTS)
    return _quoted(done.output) + _remarks(done)


PARTS: dict[str, Callable[[Runner], str]] = {
    "Cold start": cold_start,
    "Versions and self-checks": self_checks,
    "Times, quality and memory": times,
    "The tests marked cuda": cuda_tests,
}


def _quoted(text: str) -> str:
    """Return text as a block of code, or nothing if it is empty."""
    return f"```\n{text.strip()}\n```\n\n" if text.strip() else ""


def _remarks(done: Finished) -> str:
    """Return a process's warnings and errors, and why it failed."""
    verdict = f"**Failed: {done.failure}.**\n\n" if done.failure else ""
    return _quoted(done.messages) + verdict


def print_table() -> None:
    """Print the table of ``JOBS`` row by row, so that a fault leaves the rows before it."""
    timed = list(dict.fromkeys([devices.find("auto"), torch.device("cpu")]))
    rows = table_rows(JOBS, timed)
    print(markdown([next(rows)]), end="")
    for row in rows:
        print(markdown([row]).splitlines()[0])


def write_report(path: Path, seconds: float) -> int:
    """Run all parts, and write the report. Return 1 if one failed, and else 0."""
    check_writable(path)
    device = devices.find("auto")
    text = "# GPU report\n\n**There is no CUDA device, so nothing below ran on a GPU.**\n\n"
    if device.type == "cuda":
        text = f"# GPU report: {torch.cuda.get_device_name(device)}\n\n"
    print(text, end="", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(Path(folder), seconds)
        for title, part in PARTS.items():
            section = f"## {title}\n\n{part(run)}"
            print(section, end="", flush=True)
            text += section
            write_text(path, text)
    print(f"wrote {path}")
    return 1 if run.failures else 0


def main() -> None:
    """Write the report, or print its table alone."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for all parts together")
    parser.add_argument("--table", action="store_true", help="only print the table of times")
    args = parser.parse_args()
    if args.table:
        print_table()
        return
    try:
        sys.exit(write_report(args.output, args.seconds))
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
