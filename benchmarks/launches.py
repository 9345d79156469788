"""Count what a recovery would launch on a GPU, and the bytes that it would move. Prints Markdown.

No GPU is needed. The CUDA path runs on CPU tensors. A Triton kernel is counted but not started, and
Numba supplies its result, uncounted, so that the recovery takes its real course. Every torch
operation counts, views and bare allocations aside. A launch moves all its inputs and outputs.
"""

import argparse
import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from common import read_grey
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import alsb_torch as alsb
from alsb_torch.experiments.tables import markdown
from alsb_torch.io.images import sample_photograph
from alsb_torch.kernels import choice
from alsb_torch.operators.blocks import factors
from alsb_torch.runtime import memory


class Cost(NamedTuple):
    """What one whole recovery asks of a GPU."""

    launches: int
    gigabytes: float


TARGETS = {"fast": Cost(900, 1.6), "balanced": Cost(2400, 5), "best": Cost(3000, 6)}
_WITHOUT_LAUNCH = ("empty", "empty_like", "new_empty", "_unsafe_view")  # torch operations
_BUDGET = 7 * 2**30  # bytes for one chunk of work: half of a T4's memory


class LaunchCounter(TorchDispatchMode):
    """Counts the torch operations that would launch work on a GPU, and their tensors' bytes."""

    launches = 0
    bytes_moved = 0

    def add(self, *arguments: Any) -> None:
        """Count one launch that moves every tensor among these nested arguments."""
        tensors = [leaf for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
        self.launches += 1
        self.bytes_moved += sum(tensor.nbytes for tensor in tensors)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view and func.overloadpacket.__name__ not in _WITHOUT_LAUNCH:
            self.add(args, kwargs, result)
        return result


def _answered_by_numba(method_name: str) -> Any:
    """Return a patch of a ``Backend`` method: it runs to be counted, and Numba gives the result."""
    method = getattr(choice.Backend, method_name)

    def run_both(backend: choice.Backend, *arguments: Any, **named: Any) -> Any:
        method(backend, *arguments, **named)
        with _disable_current_modes():
            return method(choice.Backend("numba"), *arguments, **named)

    return mock.patch.object(choice.Backend, method_name, run_both)


@contextlib.contextmanager
def _as_on_a_gpu(counter: LaunchCounter) -> Iterator[None]:
    """Let the triton back end take CPU tensors, and count its launches instead of starting them."""

    def count_kernel(kernel: Any, grid: Any, *variables: Any, **settings: int) -> None:
        counter.add(variables)

    with (
        mock.patch.dict(os.environ, TRITON_INTERPRET="1"),
        mock.patch("alsb_torch.kernels.cuda.launching.start", count_kernel),
        mock.patch.object(choice, "self_check"),  # kernels that never start would fail theirs
        mock.patch.object(choice, "_checked", set()),
        mock.patch.object(memory, "budget", return_value=_BUDGET),
        mock.patch.object(factors, "SMALL", 0),  # only the CPU remembers the factors of Φ
        _answered_by_numba("code_patches"),
        _answered_by_numba("replace_stale"),
        _answered_by_numba("match"),
        _answered_by_numba("filter_groups"),
        counter,
    ):
        yield


def measure(preset: str) -> Cost:
    """Return the cost of one call of ``recover``, for a 256² photograph at 30 %."""
    image = read_grey(sample_photograph())[100:356, 128:384]
    op = alsb.BlockCS.gaussian(0.3)
    y = op(image)
    counter = LaunchCounter()
    with _as_on_a_gpu(counter):
        alsb.recover(y, op, preset=preset, backend="triton")
    return Cost(counter.launches, counter.bytes_moved / 1e9)


def main() -> None:
    """Print each preset's cost beside its target."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = [["preset", "launches", "target", "GB moved", "target"]]
    for preset, target in TARGETS.items():
        cost = measure(preset)
        launches = [str(cost.launches), str(target.launches)]
        gigabytes = [f"{cost.gigabytes:.2f}", str(target.gigabytes)]
        rows.append([preset, *launches, *gigabytes])
    print(markdown(rows), end="")


if __name__ == "__main__":
    main()
