"""The ``torch`` back end: every kernel in plain torch, for any device.

It defines what each kernel computes, and the other back ends are tested against it.
"""

import functools

from ..declaration import Declaration, KernelTable


@functools.cache
def load() -> KernelTable:
    """Import the kernels, and torch with them."""
    from .coding import code_patches
    from .learning import propose
    from .low_rank import filter_groups
    from .matching import match
    from .products import Multiplier
    from .pursuit import bytes_per_signal, pursue
    from .replacement import replace_stale

    return KernelTable(
        functions={
            "pursuit": pursue,
            "learning": propose,
            "coding": code_patches,
            "replacement": replace_stale,
            "matching": match,
            "low_rank": filter_groups,
            "products": Multiplier,
        },
        bytes_per_signal=bytes_per_signal,
    )


DECLARATION = Declaration("torch", load)
