"""The ``triton`` back end: kernels for CUDA devices, in float32.

Plain matrix products are left to the reference.

In Triton's terms, a launch starts a *grid* of *programs*, which run side by side. Each program
works on *blocks*: arrays in registers, whose sizes are powers of two, fixed at compile time. Those
sizes are the arguments in capitals. A mask keeps a block's spare entries from touching memory.
"""

import functools
import os

from ..declaration import Declaration, KernelTable


@functools.cache
def load() -> KernelTable:
    """Import the kernels, and Triton with them. Each compiles when it is first launched."""
    from .coding import code_patches
    from .learning import learning_refusal, propose
    from .low_rank import filter_groups, low_rank_refusal
    from .matching import match, matching_refusal
    from .pursuit import bytes_per_signal, pursue, pursuit_refusal
    from .records import folder_of_records
    from .replacement import replace_stale, replacement_refusal

    return KernelTable(
        functions={
            "pursuit": pursue,
            "learning": propose,
            "coding": code_patches,
            "replacement": replace_stale,
            "matching": match,
            "low_rank": filter_groups,
        },
        bytes_per_signal=bytes_per_signal,
        refusals={
            "pursuit": pursuit_refusal,
            "learning": learning_refusal,
            "coding": learning_refusal,
            "replacement": replacement_refusal,
            "matching": matching_refusal,
            "low_rank": low_rank_refusal,
        },
        folder_of_records=folder_of_records,
    )


def _is_interpreted() -> bool:
    """Tell whether Triton's interpreter is on, which runs kernels on CPU tensors."""
    return os.environ.get("TRITON_INTERPRET") == "1"


DECLARATION = Declaration(
    name="triton",
    load=load,
    device="cuda",
    takes_float64=False,
    is_guarded=True,
    is_emulated=_is_interpreted,
)
