"""What each axis of an array of k-space counts: frequencies, coils or slices."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...formats import cfl
from ...formats.arrays import Array
from ...formats.guards import describe
from ..options import Options
from .centring import centred, find_centre, is_thin_spectrum, peaks_at
from .channels import JUDGED, MOST_COILS, choose_coil_axis
from .readers import ReadPart, long_axes, middles, read_along

_SHORTEST_FREQUENCY_AXIS = 8  # that shows its fall-off; a shorter one is a thin slab's
_STRAY_PEAK = 2  # samples by which a ramp in the image's phase may move the peak of k-space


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
        others = [axis for axis in long_axes(self.shape) if axis not in taken]
        return others if self.depth is None else [*others, self.depth]

    @property
    def slice_shape(self) -> tuple[int, ...]:
        """The lengths of those axes."""
        return tuple(self.shape[axis] for axis in self.slice_axes)


def find_axes(
    read_part: ReadPart, shape: tuple[int, ...], program: str, options: Options, has_coils: bool
) -> Axes:
    """Return the axes of an array, by the options, by its program's convention, and by its values.

    Args:
        program: ``"bart"``, ``"ismrmrd"``, ``"fastmri"``, ``"fastmri-like"`` for such a file
            without their other contents, ``"matlab"``, or ``"numpy"`` for any other.
        has_coils: whether maps or a calibration scan show that there are coils.
    """
    coil = stated_coil_axis(shape, program, options)
    spatial = _spatial_axes(shape, program, coil)
    centre = options.centre or ("middle" if program == "ismrmrd" else None)
    axes = replace(_find_plane(read_part, shape, spatial, program, centre), coil=coil)
    if program == "ismrmrd":
        return _split_volume(read_part, axes, spatial) if len(spatial) == 3 else axes
    is_stack = program.startswith("fastmri")
    if not is_stack:
        axes = _find_depth(read_part, axes, spatial, is_thin=False)
    if options.coil_axis is None and coil is None and program not in ("bart", "fastmri"):
        axes = replace(axes, coil=_find_coil_axis(read_part, axes, has_coils, is_stack))
    if not is_stack and axes.depth is None:
        axes = _find_depth(read_part, axes, spatial, is_thin=True)
    return axes


def stated_coil_axis(shape: tuple[int, ...], program: str, options: Options) -> int | None:
    """Return the axis of several coils, if an option or the program's convention gives one."""
    axis = options.coil_axis
    if isinstance(axis, int) and axis >= len(shape):
        raise ValueError(f"--coil-axis counts from 0, and k-space is {describe(shape)}")
    if axis is None and program == "bart":
        axis = cfl.COIL_AXIS
    if axis is None and program == "ismrmrd":
        axis = len(shape) - 4
    if axis is None and program.startswith("fastmri") and len(shape) > 3:
        axis = len(shape) - 3
    return axis if isinstance(axis, int) and axis in long_axes(shape) else None


def _spatial_axes(shape: tuple[int, ...], program: str, coil: int | None) -> list[int]:
    """List the axes that may count frequencies."""
    allowed = {"bart": range(cfl.COIL_AXIS), "ismrmrd": range(len(shape))[-3:]}
    axes = [axis for axis in long_axes(shape) if axis in allowed.get(program, range(len(shape)))]
    return [axis for axis in axes if axis != coil]


def _planes(shape: tuple[int, ...], spatial: list[int], program: str) -> list[list[int]]:
    """List the first and the last two of the ``spatial`` axes, the likelier plane first."""
    pairs = [spatial[:2], spatial[-2:]]
    if program not in ("bart", "matlab"):
        pairs.reverse()
    pairs = [pair for pair in pairs if len(pair) == 2]
    return sorted(pairs, key=lambda pair: -min(shape[axis] for axis in pair))


def _energies(read_part: ReadPart, shape: tuple[int, ...], plane: list[int]) -> Array:
    """Return the sum of the squared magnitudes of the first and the middle picture."""
    first, middle = (read_along(read_part, shape, plane, at) for at in ({}, middles(shape, plane)))
    return abs(first.astype(np.complex128)) ** 2 + abs(middle.astype(np.complex128)) ** 2


def find_margins(
    read_part: ReadPart, shape: tuple[int, ...], program: str, size: tuple[int, int]
) -> dict[int, tuple[int, int]]:
    """Return the zeros before and after each axis that bring the peak to the middle of a size."""
    for plane in _planes(shape, _spatial_axes(shape, program, None), program):
        lacks = [wanted - shape[axis] for axis, wanted in zip(plane, size, strict=True)]
        if all(0 <= lack <= wanted / 2 for lack, wanted in zip(lacks, size, strict=True)):
            energies = _energies(read_part, shape, plane)
            peak = np.unravel_index(energies.argmax(), energies.shape)
            margins = {}
            for axis, wanted, lack, place in zip(plane, size, lacks, peak, strict=True):
                before = min(max(wanted // 2 - int(place), 0), lack)
                if min(before, lack - before) <= _STRAY_PEAK:  # all that it lacks is on one side
                    before = 0 if before < lack / 2 else lack
                if lack:
                    margins[axis] = (before, lack - before)
            return margins
    return {}


def _find_plane(
    read_part: ReadPart,
    shape: tuple[int, ...],
    spatial: list[int],
    program: str,
    centre: str | None,
) -> Axes:
    """Return the first or the last two of the ``spatial`` axes, whichever look like k-space."""
    pairs = _planes(shape, spatial, program)
    is_blank = True
    for pair in pairs:
        energies = _energies(read_part, shape, pair)
        is_blank = is_blank and not np.any(energies)
        found = centre or find_centre(energies)
        if found is not None:
            return Axes(shape, plane=(pair[0], pair[1]), centre=found)
    if not pairs:
        raise ValueError(f"k-space must have two axes of frequencies, but it is {describe(shape)}")
    if is_blank:
        raise ValueError("its k-space is all zeros or NaN, in the first and the middle slice")
    if program == "fastmri":  # whose noise may hide the peak
        return Axes(shape, plane=(spatial[-2], spatial[-1]), centre="middle")
    raise ValueError(
        f"the complex array ({describe(shape)}) does not look like Cartesian k-space: its energy "
        "gathers neither in the middle nor in the corner. If it is, give --centre, or --size if it "
        "is partial Fourier without its zeros. Radial or spiral samples need --trajectory"
    )


def _find_depth(read_part: ReadPart, axes: Axes, spatial: list[int], is_thin: bool) -> Axes:
    """Return the axes with a ``depth``, if a third one counts frequencies and one can be split."""
    shape = axes.shape
    zero = {axis: shape[axis] // 2 if axes.centre == "middle" else 0 for axis in axes.plane}
    is_spectrum = is_thin_spectrum if is_thin else peaks_at
    for third in spatial:
        if third in (*axes.plane, axes.coil) or is_thin != (
            shape[third] < _SHORTEST_FREQUENCY_AXIS
        ):
            continue
        others = [axis for axis in long_axes(shape) if axis not in (*axes.plane, third)]
        lines = read_along(read_part, shape, [third, *others], zero).astype(np.complex128)
        if is_spectrum((abs(lines) ** 2).reshape(shape[third], -1).sum(1), axes.centre):
            return _split_volume(read_part, axes, sorted([*axes.plane, third]))
    return axes


def _split_volume(read_part: ReadPart, axes: Axes, volume: list[int]) -> Axes:
    """Choose as the depth the first axis of a volume along which the mask does not change.

    A thin axis comes first, as slices across it would be too narrow for a patch.
    """
    is_sampled = read_along(read_part, axes.shape, volume, {}) != 0
    if axes.centre == "corner":
        is_sampled = np.fft.fftshift(is_sampled)
    for depth in sorted(volume, key=lambda axis: axes.shape[axis] >= _SHORTEST_FREQUENCY_AXIS):
        lines = np.moveaxis(is_sampled, volume.index(depth), -1)
        lines = lines[lines.any(-1)]
        (places,) = lines.any(0).nonzero()
        # The ends may be padded with zeros, and a few samples may be zero by chance.
        if len(places) and lines[:, places[0] : places[-1] + 1].mean() > 0.98:
            first, second = (axis for axis in volume if axis != depth)
            return replace(axes, plane=(first, second), depth=depth)
    lengths = describe([axes.shape[axis] for axis in volume])
    raise ValueError(
        f"it is a 3-D acquisition ({lengths}) that is undersampled along all three axes, so it "
        "cannot be split into slices; one axis, usually the readout, must be complete"
    )


def _find_coil_axis(read_part: ReadPart, axes: Axes, has_coils: bool, is_stack: bool) -> int | None:
    """Return the axis whose pictures are one image through several coils, if any are.

    Where the middle of k-space is too sparse to tell, that is the one nearest to the plane; or
    none, if the format suggests a stack of slices.
    """
    shape = axes.shape
    candidates = [axis for axis in axes.slice_axes if axis != axes.depth]
    candidates = [axis for axis in candidates if shape[axis] <= MOST_COILS]
    candidates.sort(key=lambda axis: min(abs(axis - other) for other in axes.plane))
    samples = {}
    for axis in candidates:
        kept = [axis, *axes.plane] if axes.depth is None else [axes.depth, axis, *axes.plane]
        at = {**middles(shape, kept), axis: slice(None, None, math.ceil(shape[axis] / JUDGED))}
        sample = read_along(read_part, shape, kept, at)
        if axes.depth is not None:
            sample = sample.sum(0)  # the slice through the origin
        sample = centred(sample, axes.centre, ("middle", "middle"))
        samples[axis] = torch.from_numpy(np.ascontiguousarray(sample, np.complex128))
    default = None if is_stack and not has_coils else next(iter(candidates), None)
    return choose_coil_axis(samples, has_coils=has_coils, default=default)
