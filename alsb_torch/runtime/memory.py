"""Fitting work into a device's memory."""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

Result = TypeVar("Result")

_HOST_BUDGET = 256 * 2**20


def budget(device: torch.device) -> int:
    """Return the bytes that one chunk may take: half of what is free on a CUDA device."""
    if device.type != "cuda":
        return _HOST_BUDGET
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (free + cached) // 2


def in_chunks(
    work: Callable[[int, int], Result], total: int, item_bytes: int, device: torch.device
) -> Iterator[Result]:
    """Yield ``work(start, stop)`` over ``range(total)``, halving the chunk on out-of-memory.

    A chunk that fails is tried again, so ``work`` must have no side effects.
    """
    size = max(1, budget(device) // max(item_bytes, 1))
    start = 0
    while start < total:
        stop = min(start + size, total)
        try:
            result = work(start, stop)
        except torch.cuda.OutOfMemoryError:
            if stop - start == 1:
                raise
            size = (stop - start) // 2
            continue
        yield result
        start = stop


def with_cpu_fallback(
    work: Callable[[torch.device, str], Result], device: torch.device, backend: str
) -> Result:
    """Return ``work(device, backend)``, done again on the CPU if the device runs out of memory."""
    try:
        return work(device, backend)
    except torch.cuda.OutOfMemoryError:
        pass  # leaving the handler frees the tensors that the traceback holds
    warnings.warn(f"out of memory on {device}: the work moves to the CPU", stacklevel=3)
    return work(torch.device("cpu"), "auto")
