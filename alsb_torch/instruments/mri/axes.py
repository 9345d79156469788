"""What each axis of an array of k-space counts: frequencies, coils or slices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...formats import cfl
from ...formats.arrays import Array
from ...formats.guards import describe
from ...formats.variables import Index
from ...operators.coils import share_of_second_map
from ..options import Options
from .centring import centred, find_centre, peaks_at

ReadPart = Callable[[Index], Array]

_SHORTEST_FREQUENCY_AXIS = 8
_MOST_COILS = 128
_JUDGED_COILS = 8  # so many neighbours along an axis are enough to tell coils from slices
_UNLIKE_COILS = 0.5  # see ``share_of_second_map``


@dataclass(frozen=True)
class Axes:
    """The meaning of an array's axes. All that are not named here count slices.

    Attributes:
        shape: the array's.
        plane: the two axes of a slice, in their order.
        centre: where the zero frequency lies, on every axis of frequencies.
        coil: the axis of coils, if there are several.
        depth: the third axis of frequencies of a 3-D acquisition. It is fully sampled, so a Fourier
            transform along it gives slices.
    """

    shape: tuple[int, ...]
    plane: tuple[int, int]
    centre: str
    coil: int | None = None
    depth: int | None = None

    @property
    def size(self) -> tuple[int, int]:
        """A slice's height and width."""
        return self.shape[self.plane[0]], self.shape[self.plane[1]]

    @property
    def coils(self) -> int:
        """The number of coils."""
        return 1 if self.coil is None else self.shape[self.coil]

    @property
    def slice_axes(self) -> list[int]:
        """The axes that count slices, with ``depth`` as the last, and none of length 1."""
        taken = (*self.plane, self.coil, self.depth)
        others = [axis for axis in _long_axes(self.shape) if axis not in taken]
        return others if self.depth is None else [*others, self.depth]

    @property
    def slice_shape(self) -> tuple[int, ...]:
        """The lengths of those axes."""
        return tuple(self.shape[axis] for axis in self.slice_axes)


def read_along(
    read_part: ReadPart, shape: tuple[int, ...], kept: list[int], at: Mapping[int, int | slice]
) -> Array:
    """Read a part with the ``kept`` axes in that order. Others are at 0, unless ``at`` has them."""
    index = tuple(at.get(axis, slice(None) if axis in kept else 0) for axis in range(len(shape)))
    return read_part(index).transpose([sorted(kept).index(axis) for axis in kept])


def find_axes(read_part: ReadPart, shape: tuple[int, ...], program: str, options: Options) -> Axes:
    """Return the axes of an array, by the options, by its program's convention, and by its values.

    Args:
        program: ``"bart"``, ``"fastmri"``, ``"matlab"``, or ``"numpy"`` for any other.
    """
    coil = _stated_coil_axis(shape, program, options)
    free = [axis for axis in _long_axes(shape) if axis != coil]
    spatial = [axis for axis in free if axis < cfl.COIL_AXIS] if program == "bart" else free
    axes = _find_plane(read_part, shape, spatial, program=program, centre=options.centre)
    axes = replace(axes, coil=coil)
    if program != "fastmri":
        axes = _find_depth(read_part, axes, spatial)
    if options.coil_axis is None and program in ("matlab", "numpy"):
        axes = replace(axes, coil=_find_coil_axis(read_part, axes))
    return axes


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    """List the axes that are longer than 1."""
    return [axis for axis, length in enumerate(shape) if length > 1]


def _middles(shape: tuple[int, ...], but: list[int]) -> dict[int, int]:
    """Return the middle of every axis but some."""
    return {axis: length // 2 for axis, length in enumerate(shape) if axis not in but}


def _stated_coil_axis(shape: tuple[int, ...], program: str, options: Options) -> int | None:
    """Return the axis of several coils, if an option or the program's convention gives one."""
    axis = options.coil_axis
    if isinstance(axis, int) and axis >= len(shape):
        raise ValueError(f"--coil-axis counts from 0, and k-space is {describe(shape)}")
    if axis is None and program == "bart":
        axis = cfl.COIL_AXIS
    if axis is None and program == "fastmri" and len(shape) == 4:
        axis = 1
    return axis if isinstance(axis, int) and axis in _long_axes(shape) else None


def _find_plane(
    read_part: ReadPart,
    shape: tuple[int, ...],
    spatial: list[int],
    program: str,
    centre: str | None,
) -> Axes:
    """Return the first or the last two of the ``spatial`` axes, whichever look like k-space."""
    pairs = [spatial[:2], spatial[-2:]]
    if program in ("numpy", "fastmri"):
        pairs.reverse()
    pairs = [pair for pair in pairs if len(pair) == 2]
    pairs.sort(key=lambda pair: -min(shape[axis] for axis in pair))
    is_blank = True
    for pair in pairs:
        samples = [read_along(read_part, shape, pair, at) for at in ({}, _middles(shape, pair))]
        energies = sum(abs(sample.astype(np.complex128)) ** 2 for sample in samples)
        is_blank = is_blank and not np.any(energies)
        found = centre or find_centre(np.asarray(energies))
        if found is not None:
            return Axes(shape, plane=(pair[0], pair[1]), centre=found)
    if not pairs:
        raise ValueError(f"k-space must have two axes of frequencies, but it is {describe(shape)}")
    if is_blank:
        raise ValueError("its k-space is all zeros or NaN, in the first and the middle slice")
    raise ValueError(
        f"the complex array ({describe(shape)}) does not look like Cartesian k-space: its energy "
        "gathers neither in the middle nor in the corner. If it is, give --centre. Radial or "
        "spiral samples need LinearCS, in Python"
    )


def _find_depth(read_part: ReadPart, axes: Axes, spatial: list[int]) -> Axes:
    """Return the axes with a ``depth``, if a third one counts frequencies and one can be split."""
    shape = axes.shape
    zero = {axis: shape[axis] // 2 if axes.centre == "middle" else 0 for axis in axes.plane}
    for third in spatial:
        if third in axes.plane or shape[third] < _SHORTEST_FREQUENCY_AXIS:
            continue
        others = [axis for axis in _long_axes(shape) if axis not in (*axes.plane, third)]
        lines = read_along(read_part, shape, [third, *others], zero).astype(np.complex128)
        if peaks_at((abs(lines) ** 2).reshape(shape[third], -1).sum(1), axes.centre):
            return _split_volume(read_part, axes, sorted([*axes.plane, third]))
    return axes


def _split_volume(read_part: ReadPart, axes: Axes, volume: list[int]) -> Axes:
    """Choose as the depth the first axis of a volume along which the mask does not change."""
    is_sampled = read_along(read_part, axes.shape, volume, {}) != 0
    for number, depth in enumerate(volume):
        lines = np.moveaxis(is_sampled, number, -1)
        # A few samples may be zero by chance.
        if lines[lines.any(-1)].mean() > 0.98:
            first, second = (axis for axis in volume if axis != depth)
            return replace(axes, plane=(first, second), depth=depth)
    lengths = describe([axes.shape[axis] for axis in volume])
    raise ValueError(
        f"it is a 3-D acquisition ({lengths}) that is undersampled along all three axes, so it "
        "cannot be split into slices; one axis, usually the readout, must be complete"
    )


def _find_coil_axis(read_part: ReadPart, axes: Axes) -> int | None:
    """Return the axis whose pictures look most like one image through several coils, if any do.

    Where the middle of k-space is too sparse to tell, that is the one nearest to the plane.
    """
    shape = axes.shape
    candidates = [axis for axis in axes.slice_axes if axis != axes.depth]
    candidates = [axis for axis in candidates if shape[axis] <= _MOST_COILS]
    candidates.sort(key=lambda axis: min(abs(axis - other) for other in axes.plane))
    unlikeness = {}
    for axis in candidates:
        kept = [axis, *axes.plane] if axes.depth is None else [axes.depth, axis, *axes.plane]
        step = math.ceil(shape[axis] / _JUDGED_COILS)
        at: dict[int, int | slice] = {**_middles(shape, kept), axis: slice(None, None, step)}
        sample = read_along(read_part, shape, kept, at)
        if axes.depth is not None:
            sample = sample.sum(0)  # the slice through the origin
        sample = np.ascontiguousarray(centred(sample, axes.centre, "middle"), np.complex128)
        share = share_of_second_map(torch.from_numpy(sample))
        if share is None:
            return candidates[0]
        unlikeness[axis] = share
    likeliest = min(candidates, key=unlikeness.__getitem__, default=None)
    if len(candidates) == 1 and unlikeness[candidates[0]] > _UNLIKE_COILS:
        return None
    return likeliest
