"""Plants one bug at a time in the Triton kernels, and prints those that pass their self-check.

``test_triton.py`` runs this under TRITON_INTERPRET=1. Most show only on a large problem.
"""

import importlib
import importlib.util
import tempfile
from pathlib import Path
from unittest import mock

import torch
from kernels.interpreted import (
    SMALL_SIZES,
    TRITON,
    shrink_the_self_checks,
    speed_up_the_interpreter,
)

from alsb_torch.kernels import choice

# The self-check, the kernel's file and name, a piece of its source, and what takes its place.
BUGS = {
    "one-ticket": ("pursuit", "pursuit", "pursuit", "task += tl.num_programs(0)", "task += 10**6"),
    "first-share": ("learning", "learning", "update", "in range(shares):", "in range(1):"),
    "16-signals": ("learning", "learning", "usage", "_SIGNALS, n, shares", "_SIGNALS, 16, shares"),
    "first-share-of-patches": ("coding", "learning", "update", "in range(shares):", "in range(1):"),
    "first-frame": ("coding", "coding", "average", "layer = frame - slab", "layer = frame * 0"),
    "first-runs": ("replacement", "replacement", "replacement", "each < runs", "each < 4"),
    "first-member": ("matching", "matching", "matching", "places == place,", "places < 0,"),
    "first-columns": ("low_rank", "low_rank", "low_rank", "0, length, _PIXELS", "0, 16, _PIXELS"),
    "one-extra": ("low_rank", "low_rank", "low_rank", "(each < patches)", "(each <= members)"),
}


def passes(check, file, kernel, old, new, folder):
    module = importlib.import_module(f"alsb_torch.kernels.cuda.{file}")
    source = Path(module.__file__).read_text(encoding="utf-8")
    assert old in source, old
    path = Path(tempfile.mkdtemp(dir=folder), "planted.py")
    path.write_text(source.replace(old, new), encoding="utf-8")
    spec = importlib.util.spec_from_file_location(f"{module.__name__}_planted", path)
    planted = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(planted)
    with mock.patch.object(module, f"{kernel}_kernel", getattr(planted, f"{kernel}_kernel")):
        try:
            choice.self_check(TRITON, torch.device("cpu"), check, *SMALL_SIZES[check])
        except RuntimeError as error:
            assert "disagrees" in str(error) or "index" in str(error), error
            return False
    return True


if __name__ == "__main__":
    speed_up_the_interpreter()
    shrink_the_self_checks()
    with tempfile.TemporaryDirectory() as folder:
        print(*(name for name, bug in BUGS.items() if passes(*bug, folder)))
