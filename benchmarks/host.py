"""Time the host's share of a recovery on a GPU, for ``commits.py``. No GPU is needed.

The Triton back end runs on CPU tensors, and its kernels are never started. The picture is so small
that torch's arithmetic takes next to no time. What is left is Python and torch's dispatch. The
package may be that of 85fa98b or any later one. It prints the least seconds for ``fast``.
"""

import importlib
import os
import time
from dataclasses import replace
from unittest import mock

import torch
import triton

import alsb_torch as alsb
from alsb_torch.kernels import choice

SIDE = 16  # pixels, in four blocks
REPEATS = 40


def main() -> None:
    """Time the recoveries."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # what no kernel has written may hold numbers that are slow
    importlib.import_module("alsb_torch.kernels.cuda.coding")  # as real kernels
    importlib.import_module("alsb_torch.kernels.cuda.replacement")
    os.environ["TRITON_INTERPRET"] = "1"  # from here on, that only lets them take CPU tensors
    fast = replace(alsb.PRESETS["fast"], atoms=128)  # whose Gram matrix takes no time either
    op = alsb.BlockCS.gaussian(0.3, SIDE // 2)
    y = op(torch.linspace(0.3, 0.7, SIDE).expand(SIDE, SIDE))
    with (
        mock.patch.object(triton.JITFunction, "run", lambda *values, **settings: None),
        mock.patch.object(choice, "self_check"),
    ):
        times = []
        for _ in range(REPEATS):
            began = time.perf_counter()
            alsb.recover(y, op, preset=fast, backend="triton")
            times.append(time.perf_counter() - began)
    print(min(times))


if __name__ == "__main__":
    main()
