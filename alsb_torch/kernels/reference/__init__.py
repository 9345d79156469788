"""The ``torch`` back end: every kernel in plain torch, for any device.

It defines what each kernel computes, and the other back ends are tested against it.
"""

from .coding import code_patches
from .learning import learn
from .low_rank import filter_groups
from .matching import match
from .products import Multiplier
from .pursuit import bytes_per_signal, pursue
from .replacement import replace_stale

__all__ = ["KERNELS", "bytes_per_signal"]

KERNELS = {
    "pursuit": pursue,
    "learning": learn,
    "coding": code_patches,
    "replacement": replace_stale,
    "matching": match,
    "low_rank": filter_groups,
    "products": Multiplier,
}
