"""Two functions of the OpenMP library that torch has loaded, reached through ctypes.

That is no public interface of torch's. Where the functions are not found, ``LIBRARY`` is None, and
``threads.py`` gives the same results with Python's threads alone. On two cores they earn:

- ``omp_set_num_threads(threads)``, which limits one thread's torch operations. Without it a 256²
  recovery takes 1.5 to 1.9 times as long beside one busy process.
  ``torch.set_num_threads`` cannot stand in, as it also changes the caller's other threads.
- ``GOMP_parallel(work, data, threads, flags)``, which calls ``work`` once on each of so many of
  torch's own threads, this one included, and waits for all. Without it ``fast`` on 1280² takes 1.2
  times as long.
"""

import ctypes

import torch

# Makes ``void work(void *data)`` of a function, which must not raise: ctypes would drop the error.
Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def find() -> ctypes.CDLL | None:
    """Return the OpenMP that torch is linked to, or None if it lacks either function."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None
    has_both = hasattr(library, "omp_set_num_threads") and hasattr(library, "GOMP_parallel")
    return library if has_both else None


LIBRARY = find()
