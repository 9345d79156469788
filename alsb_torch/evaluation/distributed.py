"""Sharing independent jobs among the processes that ``torchrun`` starts."""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as dist

Job = TypeVar("Job")
Value = TypeVar("Value")

# A process that has done its share waits for the slowest, which may take far longer than torch's
# default of half an hour.
_TIMEOUT = datetime.timedelta(days=7)


def ranks() -> tuple[int, int]:
    """Return this process's index among all processes, and among those on its own machine."""
    rank = int(os.environ.get("RANK", 0))
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    return rank, local_rank


def share(work: Callable[[Job], Value], jobs: Sequence[Job]) -> list[Value]:
    """Return ``[work(job) for job in jobs]`` in every process.

    Of n processes, the one of rank r does the jobs r, r + n, r + 2n and so on. Without ``torchrun``
    there is one process, which does them all.
    """
    processes = int(os.environ.get("WORLD_SIZE", 1))
    if processes == 1:
        return [work(job) for job in jobs]

    # Only a few numbers travel, so the CPU's transport, gloo, serves runs on GPUs too.
    dist.init_process_group("gloo", timeout=_TIMEOUT)
    try:
        job_counts = _gather(len(jobs))
        if len(set(job_counts)) > 1:
            raise ValueError(f"the processes see different inputs: {job_counts} jobs")
        own_jobs = jobs[dist.get_rank() :: processes]
        values_by_rank = _gather([work(job) for job in own_jobs])
        dist.barrier()  # gloo can deadlock if it is closed while a thread still frees a tensor
    finally:
        dist.destroy_process_group()
    return [values_by_rank[job % processes][job // processes] for job in range(len(jobs))]


def _gather(value: Value) -> list[Value]:
    """Return the ``value`` of every process, in the order of their ranks."""
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
