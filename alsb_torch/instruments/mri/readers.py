"""Functions that read part of an array of k-space, and mend how it is stored."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch

from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Limits
from ...formats.variables import Index
from ...methods import check_single_range
from ...operators import kspace

ReadPart = Callable[[Index], Array]


def part_reader(file: ArrayFile, name: str, limits: Limits) -> ReadPart:
    """Return a reader of parts of an array. It is loaded whole only if it has to be."""
    variable = file.variables[name]
    read_unchecked = variable.read_part
    if read_unchecked is None:
        limits.samples(variable.shape)
        return variable.load().__getitem__

    def read_part(index: Index) -> Array:
        lengths = zip(index, variable.shape, strict=True)
        limits.samples([length for item, length in lengths if isinstance(item, slice)])
        return read_unchecked(index)

    return read_part


def read_along(
    read_part: ReadPart, shape: tuple[int, ...], kept: list[int], at: Mapping[int, int | slice]
) -> Array:
    """Read a part with the ``kept`` axes in that order. Others are at 0, unless ``at`` has them."""
    index = tuple(at.get(axis, slice(None) if axis in kept else 0) for axis in range(len(shape)))
    return read_part(index).transpose([sorted(kept).index(axis) for axis in kept])


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """List the axes that are longer than 1."""
    return [axis for axis, length in enumerate(shape) if length > 1]


def middles(shape: tuple[int, ...], but: list[int]) -> dict[int, int | slice]:
    """Return the middle of every axis but some."""
    return {axis: length // 2 for axis, length in enumerate(shape) if axis not in but}


def finite(values: Array) -> Array:
    """Return values with zeros for NaN and infinity, so that one bad slice hides no layout."""
    return np.where(np.isfinite(values), values, 0)


def without_rounding(values: Array) -> Array:
    """Return k-space with zeros in the gaps that a round trip through the FFT has filled."""
    native = np.array(values, np.complex64 if values.itemsize <= 8 else np.complex128)
    return kspace.without_rounding(torch.from_numpy(native)).numpy()


def in_single_precision(values: Array, subject: str) -> Array:
    """Return values as complex64, if they are finite and that can hold them."""
    peak = float(np.abs(values).max())
    if not math.isfinite(peak):
        raise ValueError(f"{subject} holds NaN or infinity")
    check_single_range(peak or 1.0)
    return np.ascontiguousarray(values, np.complex64)


def padded(read_part: ReadPart, margins: Mapping[int, tuple[int, int]]) -> ReadPart:
    """Return the reader of an array with so many zeros before and after some of its axes."""

    def read_padded(index: Index) -> Array:
        whole = tuple(slice(None) if axis in margins else item for axis, item in enumerate(index))
        kept = [axis for axis, item in enumerate(whole) if isinstance(item, slice)]
        values = np.pad(read_part(whole), [margins.get(axis, (0, 0)) for axis in kept])
        return values[tuple(index[axis] if axis in margins else slice(None) for axis in kept)]

    return read_padded
