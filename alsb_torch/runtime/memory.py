"""Fitting work into a device's memory: in chunks, and if even that fails, on the CPU."""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch

from ..notes import warn

Result = TypeVar("Result")

# Bytes for one chunk, where what is free is not asked for.
_HOST_BUDGET = 256 * 2**20  # on any device but CUDA
_DETERMINISTIC_BUDGET = 512 * 2**20  # on CUDA in deterministic mode

# The budgets found so far within one with_cpu_fallback. It is not set outside.
_budgets: ContextVar[dict[torch.device, int]] = ContextVar("budgets")


def budget(device: torch.device) -> int:
    """Return the bytes that one chunk may take: on a CUDA device, half of what is free.

    Asking the driver is slow, so its answer is kept until :func:`with_cpu_fallback` returns. The
    chunks decide the order of sums, so in deterministic mode the budget is fixed.
    """
    if device.type != "cuda":
        return _HOST_BUDGET
    if torch.are_deterministic_algorithms_enabled():
        return _DETERMINISTIC_BUDGET
    known = _budgets.get({})
    if device not in known:
        free, _ = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        known[device] = (free + cached) // 2
    return known[device]


def in_chunks(
    work: Callable[[int, int], Result], total: int, item_bytes: int, device: torch.device
) -> Iterator[Result]:
    """Yield ``work(start, stop)`` for consecutive chunks of ``range(total)`` that fit the budget.

    A chunk that runs out of memory is tried again at half the size, unless it is a single item or
    torch is in deterministic mode.

    Args:
        work: does the items ``start:stop``. As it may be repeated, it must have no side effects.
        total: the number of items.
        item_bytes: the memory that ``work`` takes for each.
        device: where it takes that memory.
    """
    size = max(1, budget(device) // max(item_bytes, 1))
    start = 0
    while start < total:
        stop = min(start + size, total)
        try:
            result = work(start, stop)
        except torch.cuda.OutOfMemoryError:
            if stop - start == 1 or torch.are_deterministic_algorithms_enabled():
                raise
            _budgets.get({}).pop(device, None)  # less is free than there was
            size = (stop - start) // 2
            continue
        yield result
        start = stop


def release_freed_heap() -> None:
    """Have glibc give back to the system the freed memory that lies between live blocks."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def with_cpu_fallback(
    work: Callable[[torch.device, str], Result], device: torch.device, backend: str
) -> Result:
    """Return ``work(device, backend)``; if that runs out of memory, warn and do it on the CPU."""
    token = _budgets.set({})
    try:
        return work(device, backend)
    except torch.cuda.OutOfMemoryError:
        pass  # leaving the handler frees the tensors that the traceback holds
    finally:
        _budgets.reset(token)
    warn(f"out of memory on {device}: the work moves to the CPU")
    return work(torch.device("cpu"), "auto")
