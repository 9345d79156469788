"""Running kernels on as many threads as ``torch.get_num_threads()`` allows.

Kernels release the GIL, and a task's result never depends on the thread that ran it. Where torch
uses OpenMP the tasks run on its team: those threads spin for milliseconds after every torch
operation, and a second pool would have to compete with them for the cores. Numba's own thread
pools are avoided because each one fails either after a fork or under concurrent callers.
"""

import ctypes
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")

_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()


def _find_openmp() -> Any:
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = [_Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


_openmp = _find_openmp()


def split(total: int, smallest: int, most: int) -> list[tuple[int, int]]:
    """Cut ``range(total)`` into at most ``most`` even spans of about ``smallest`` or more.

    The spans do not depend on the thread count, so neither do sums over them.
    """
    count = max(1, min(total // max(smallest, 1), most))
    return list(itertools.pairwise(total * i // count for i in range(count + 1)))


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return ``[function(task) for task in tasks]``. The function must not call torch."""
    threads = torch.get_num_threads()
    if min(threads, len(tasks)) <= 1:
        return [function(task) for task in tasks]
    if _openmp is None or os.getpid() != _IMPORTING_PROCESS:  # a team does not survive a fork
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, tasks))

    results: list[Any] = [None] * len(tasks)
    failures: list[BaseException] = []
    tickets = itertools.count()

    def work(_: object) -> None:
        try:
            while not failures and (index := next(tickets)) < len(tasks):
                results[index] = function(tasks[index])
        except BaseException as failure:  # ctypes would print and drop it, Ctrl-C included
            failures.append(failure)

    _openmp(_Work(work), None, threads, 0)
    if failures:
        raise failures[0]
    return results
