"""Numba kernels, and what they stand on: SIMD vectors, bands of an image, products."""

from .. import Traits

TRAITS = Traits("numba", device="cpu")
