"""Triton kernels."""

import os

from .. import Traits

TRAITS = Traits(
    "triton",
    device="cuda",
    float64=False,
    guarded=True,
    emulated=lambda: os.environ.get("TRITON_INTERPRET") == "1",
)
