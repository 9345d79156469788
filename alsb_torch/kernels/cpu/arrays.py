"""NumPy arrays laid out as the kernels need them: aligned, and padded to whole vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from ..patches import PatchGrid
from .simd import LANES

Array = NDArray[Any]

_CACHE_LINE = 64  # bytes


def round_up(value: int, multiple: int) -> int:
    """Return the least multiple of ``multiple`` that is not below ``value``."""
    return (value + multiple - 1) // multiple * multiple


def next_odd(value: int) -> int:
    """Return the least odd number that is not below ``value``.

    Rows of an odd number of vectors spread a column over the whole cache. Rows of a power of two
    would put it into a few of the cache's sets, where its entries evict each other.
    """
    return value | 1


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array that starts on a cache line, and shares none with another.

    So no vector at an aligned offset straddles two lines, and no two threads write to one.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 2 * _CACHE_LINE, np.uint8)
    to_next_line = -memory.ctypes.data % _CACHE_LINE
    return np.ndarray(shape, dtype, buffer=memory.data, offset=to_next_line)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return :func:`aligned_empty`, filled with zeros."""
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def with_margins(images: Sequence[Array], spare_rows: int = 0) -> Array:
    """Copy ``(H, W)`` images one below the other into one array, with zeros right and below.

    A row holds whole vectors, and one more than the widest image needs, so that a vector may be
    loaded at any pixel. Below the last image lie ``spare_rows`` rows.
    """
    widest = max(image.shape[1] for image in images)
    vectors = next_odd(round_up(widest, LANES) // LANES + 1)
    rows = sum(len(image) for image in images) + spare_rows
    pixels = np.zeros((rows, vectors * LANES), images[0].dtype)
    top = 0
    for image in images:
        height, width = image.shape
        pixels[top : top + height, :width] = image
        top += height
    return pixels


def line_offsets(grid: PatchGrid, pitch: int) -> Array:
    """Return how far each line of a patch lies from its corner, in rows of ``pitch`` pixels.

    A patch has ``side`` lines in each of its frames.
    """
    slabs = np.arange(grid.depth) * grid.frame_width
    return np.add.outer(slabs, np.arange(grid.patch_size) * pitch).ravel()


def as_batch(arrays: Sequence[Array]) -> Tensor:
    """Stack one array for each image along a new first axis. A single one is not copied."""
    if len(arrays) == 1:
        return torch.from_numpy(arrays[0][None])
    return torch.from_numpy(np.stack(arrays))
