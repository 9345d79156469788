"""The ``numba`` back end: kernels compiled for the CPU, with SIMD vectors and threads.

Each compiles when it is first called. The replacement of atoms is little work, and is left to the
reference.
"""

from .coding import code_patches
from .learning import learn
from .low_rank import filter_groups
from .matching import match
from .products import Multiplier
from .pursuit import bytes_per_signal, pursue

__all__ = ["KERNELS", "bytes_per_signal"]

KERNELS = {
    "pursuit": pursue,
    "learning": learn,
    "coding": code_patches,
    "matching": match,
    "low_rank": filter_groups,
    "products": Multiplier,
}
