"""Telling a lack of memory from other errors. This module does not import torch."""

# How torch's allocators word a failure, in a RuntimeError's message or in its type.
_WORDS = ("DefaultCPUAllocator", "std::bad_alloc", "out of memory", "ALLOC_FAILED", "OutOfMemory")


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error is a failed allocation: torch's on any device, NumPy's or Numba's."""
    is_worded_so = any(words in repr(error) for words in _WORDS)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and is_worded_so)
