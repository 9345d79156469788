"""The ``triton`` back end: kernels for CUDA devices, in float32.

Each compiles when it is first launched. Plain matrix products are left to the reference.

In Triton's terms, a launch starts a *grid* of *programs*, which run side by side. Each program
works on *blocks*: arrays in registers, whose sizes are powers of two, fixed at compile time. Those
sizes are the arguments in capitals. A mask keeps a block's spare entries from touching memory.
"""

from .coding import code_patches
from .learning import learn, learning_fits
from .low_rank import filter_groups, low_rank_fits
from .matching import match, matching_fits
from .pursuit import bytes_per_signal, pursue, pursuit_fits
from .records import folder_of_records
from .replacement import replace_stale

__all__ = ["FITS", "KERNELS", "bytes_per_signal", "folder_of_records"]

KERNELS = {
    "pursuit": pursue,
    "learning": learn,
    "coding": code_patches,
    "replacement": replace_stale,
    "matching": match,
    "low_rank": filter_groups,
}

FITS = {
    "pursuit": pursuit_fits,
    "learning": learning_fits,
    "coding": learning_fits,
    "replacement": learning_fits,
    "matching": matching_fits,
    "low_rank": low_rank_fits,
}
