"""The whole command, as a process: how long it takes to start, and how much memory it needs."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from common import ROOT, Bench
from PIL import Image

from alsb_torch.evaluation.tables import markdown
from alsb_torch.instruments.pictures.images import sample_photograph

_IMPORTS_ONLY = [sys.executable, "-c", "import torch, numba"]  # what no run can do without
_LARGE_SIZE = (3000, 4000)  # width and height: 12 megapixels

# Runs its arguments as a command, and prints that command's peak memory. On Linux a child's peak
# starts from its parent's, so this small process stands between the benchmark and the command.
_MEMORY_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_BYTES_PER_MAXRSS = 1 if sys.platform == "darwin" else 1024


class _Finished(NamedTuple):
    """How long a command took, and what it printed."""

    seconds: float
    output: str


def start(bench: Bench) -> str:
    """Return the median time of the command on Barbara, scores included, beside the imports'."""
    recover = _recover_command(bench.files["Barbara"].resolve())
    import_times = []
    command_times = []
    with tempfile.TemporaryDirectory() as folder:
        _run(recover, folder)  # fills the caches of files, bytecode and kernels
        for _ in range(2 * bench.rounds):
            import_times.append(_run(_IMPORTS_ONLY, folder).seconds)
            command_times.append(_run(recover, folder).seconds)
    imports = median(import_times)
    whole = median(command_times)
    ratio = whole / imports
    return f"imports {imports:.2f} s, the command {whole:.2f} s: {ratio:.2f}× (target 1.5×)\n"


def memory(bench: Bench) -> str:
    """Return a table of the command's time and peak memory on the sample portrait, enlarged."""
    rows = [["photograph", "seconds", "GB above the imports (target 1.5)"]]
    with tempfile.TemporaryDirectory() as folder, Image.open(sample_photograph()) as portrait:
        _, imports_peak = _seconds_and_peak_gigabytes(_IMPORTS_ONLY, folder)
        path = Path(folder, "large.jpg")
        for label, mode in (("grey", "L"), ("colour", "RGB")):
            portrait.convert(mode).resize(_LARGE_SIZE).save(path, quality=95)
            seconds, peak = _seconds_and_peak_gigabytes(_recover_command(path), folder)
            rows.append([label, f"{seconds:.0f}", f"{peak - imports_peak:.2f}"])
    return markdown(rows)


def _recover_command(image: Path) -> list[str]:
    """Return the command that recovers an image with ``fast`` on the CPU."""
    script = ROOT / "scripts" / "recover.py"
    return [sys.executable, str(script), str(image), "--preset", "fast", "--device", "cpu"]


def _seconds_and_peak_gigabytes(command: Sequence[str], folder: str) -> tuple[float, float]:
    """Run a command in ``folder``, and return its time and its peak resident memory."""
    finished = _run([sys.executable, "-c", _MEMORY_WATCHER, *command], folder)
    return finished.seconds, int(finished.output) * _BYTES_PER_MAXRSS / 1e9


def _run(command: Sequence[str], folder: str) -> _Finished:
    """Run a command in ``folder``. Python keeps its bytecode, as after an ordinary install."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    seconds = time.perf_counter() - began
    return _Finished(seconds, done.stdout.decode())
