"""Running the CPU kernels on as many threads as ``torch.get_num_threads()`` allows.

Kernels release the GIL, and a task's result never depends on the thread that ran it. There are
two sets of threads to run them on:

- Torch's *team* of OpenMP threads (``openmp.py``). They spin for milliseconds after every torch
  operation, so any other thread would compete with them for the cores. This is the default.
- Our own pool (``pool.py``). Each operation on the team waits for all of its threads, even for one
  that the system has put aside, which is costly for work made of many short steps. Such work runs
  :func:`without_team`: torch keeps to one thread, and the kernels use the pool. It also serves
  where OpenMP is not found, and after a fork, which the team does not survive.

Numba's own thread pools are avoided: each fails either after a fork or under concurrent callers.
"""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch

from . import openmp, pool

Task = TypeVar("Task")
Result = TypeVar("Result")

_IMPORTING_PROCESS = os.getpid()
_this_thread = threading.local()  # within without_team, its ``count`` is what torch had before


def count() -> int:
    """Return how many threads the kernels may use."""
    return getattr(_this_thread, "count", None) or torch.get_num_threads()


@contextlib.contextmanager
def without_team(wanted: bool = True) -> Iterator[None]:
    """Keep this thread's torch operations to one thread, while the kernels keep all of theirs.

    Other threads are not affected. This does nothing unless it is ``wanted`` and OpenMP is found.
    """
    library = openmp.LIBRARY
    threads = torch.get_num_threads()
    if not wanted or library is None or threads == 1:
        yield
        return
    _this_thread.count = threads
    library.omp_set_num_threads(1)
    try:
        yield
    finally:
        library.omp_set_num_threads(threads)
        _this_thread.count = None


def split(total: int, smallest: int, most: int) -> list[tuple[int, int]]:
    """Cut ``range(total)`` into between one and ``most`` even spans ``(start, stop)``.

    Unless there is only one, each holds ``smallest`` items or more.

    >>> split(10, smallest=3, most=8)
    [(0, 3), (3, 6), (6, 10)]
    """
    fitting = total // max(smallest, 1)
    spans = max(1, min(fitting, most))
    edges = [total * index // spans for index in range(spans + 1)]
    return list(itertools.pairwise(edges))


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return ``[function(task) for task in tasks]``, with each thread taking the next free task.

    The function must not call torch. If it raises, no more tasks begin, and that error is raised.
    """
    threads = min(count(), len(tasks))
    if threads <= 1:
        return [function(task) for task in tasks]
    results: list[Any] = [None] * len(tasks)
    failures: list[BaseException] = []
    indices = itertools.count()  # hands each number to one thread only

    def work() -> None:
        try:
            for index in indices:
                if failures or index >= len(tasks):
                    return
                results[index] = function(tasks[index])
        except BaseException as failure:  # Ctrl-C too must get out to the caller
            failures.append(failure)

    is_forked = os.getpid() != _IMPORTING_PROCESS
    if openmp.LIBRARY is None or is_forked or torch.get_num_threads() == 1:
        pool.of_process(os.getpid()).share(work, helpers=threads - 1)
    else:
        openmp.LIBRARY.GOMP_parallel(openmp.Work(lambda data: work()), None, count(), 0)
    if failures:
        raise failures[0]
    return results


def run_all(calls: Sequence[Callable[[], object]]) -> None:
    """Make each of the calls, as the tasks of :func:`parallel_map`."""
    parallel_map(lambda call: call(), calls)
