"""Reading k-space that lies along a trajectory, slice by slice."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...formats import cfl
from ...formats.arrays import Array
from ...formats.guards import describe
from ...notes import note
from ...operators.noncartesian import NonCartesianCS
from ..options import Options, flag
from .axes import Axes, stated_coil_axis
from .channels import JUDGED, MOST_COILS, choose_coil_axis
from .companions import Aligned, Source, Sources, aligned_maps
from .readers import finite, in_single_precision, long_axes, middles, part_reader, read_along
from .slices import Slice, Slices

# The greatest coordinate in each unit that needs the image's size, and the unit's name.
_UNITS = {0.5: "cycles a pixel", math.pi: "radians a pixel"}
_SLACK = 1.1


@dataclass(kw_only=True, eq=False)
class TrajectorySlices(Slices):
    """The slices of non-Cartesian k-space. ``axes`` has the image's two after those of the array.

    Attributes:
        trajectory: with the axes of k-space, and a last one of two coordinates.
        sample_axes: those of k-space along which the trajectory runs.
        scales: turn the coordinates into cycles across the field.
    """

    kspace: Aligned
    trajectory: Aligned
    sample_axes: list[int]
    scales: Array

    def __post_init__(self) -> None:
        self.sampling = functools.lru_cache(1)(self._sampling)  # slices mostly share one

    def read_slice(self, number: int) -> Slice | None:
        at = self._place(number)
        coil = [] if self.axes.coil is None else [self.axes.coil]
        samples = read_along(*self.kspace, [*coil, *self.sample_axes], at)
        y = torch.from_numpy(in_single_precision(samples if coil else samples[None], "it"))
        if not y.any():
            return None
        sampling = self.sampling(tuple(self.trajectory.own_place(at).items()))
        return Slice(y, sampling, self._read_maps(at)[:1])

    def _sampling(self, place: tuple[tuple[int, int], ...]) -> NonCartesianCS:
        points = _points(self.trajectory, self.sample_axes, dict(place)) * self.scales
        return NonCartesianCS(torch.from_numpy(points.astype(np.float32)), self.axes.size)


def open_along_trajectory(
    kspace: Aligned, program: str, source: Source, sources: Sources, options: Options
) -> TrajectorySlices:
    """Lay a trajectory along k-space, find its unit and the coils, and note what is inferred."""
    for name in ("mask", "centre", "origin", "calibration"):
        if getattr(options, name):
            raise ValueError(f"{flag(name)} is for Cartesian k-space, but this has a trajectory")
    trajectory, sample_axes = _aligned_trajectory(source, kspace.shape, program, options)
    size, scales = _size_and_scales(_points(trajectory, sample_axes, {}), options.size)
    options.limits.image(size)
    count = len(kspace.shape)
    lengths = [1 if axis in sample_axes else length for axis, length in enumerate(kspace.shape)]
    coil = stated_coil_axis(kspace.shape, program, options)
    if coil in sample_axes:
        raise ValueError(f"the trajectory runs along axis {coil}, so that cannot count coils")
    axes = Axes((*lengths, *size), plane=(count, count + 1), centre="middle", coil=coil)
    slices = TrajectorySlices(
        axes=axes,
        maps=[],
        kspace=kspace,
        trajectory=trajectory,
        sample_axes=sample_axes,
        scales=scales,
    )
    if options.coil_axis is None and program not in ("bart", "ismrmrd"):
        axes = replace(axes, coil=_find_coil_axis(slices, has_coils=sources.maps is not None))
    options.limits.samples((axes.coils, *size))
    maps = aligned_maps(sources.maps, axes, options.limits) if sources.maps else []
    return replace(slices, axes=axes, maps=maps)


def _points(trajectory: Aligned, sample_axes: list[int], at: dict[int, int]) -> Array:
    """Return one slice's ``(*samples, 2)``."""
    return read_along(*trajectory, [*sample_axes, len(trajectory.shape) - 1], at)


def _aligned_trajectory(
    source: Source, shape: tuple[int, ...], program: str, options: Options
) -> tuple[Aligned, list[int]]:
    """Return a trajectory with the axes of k-space and its coordinates, and the axes of samples."""
    file, name = source
    if program == "ismrmrd" and options.trajectory is None:
        stored = Aligned(part_reader(file, name, options.limits), file.variables[name].shape)
        return stored, [len(shape) - 2, len(shape) - 1]
    stored_points = file.load(name, options.limits.samples, complex_too=True)
    points = _coordinates_last(stored_points)
    lengths = points.shape[:-1]
    if program == "bart" and file.path.suffix.lower() == cfl.SUFFIX:  # frames may have their own
        lengths = (1, *lengths, *[1] * (len(shape) - len(lengths) - 1))
        fits = all(own in (1, length) for own, length in zip(lengths, shape, strict=False))
        if fits and len(lengths) == len(shape) and lengths[:3] == shape[:3]:
            points = points.reshape(*lengths, 2)
            return Aligned(points.__getitem__, points.shape), long_axes(shape[:3])
    wanted = [length for length in lengths if length > 1]
    axes = long_axes(shape)
    for first in reversed(range(len(axes))) if program == "numpy" else range(len(axes)):
        sample_axes = axes[first : first + len(wanted)]
        if [shape[axis] for axis in sample_axes] == wanted:
            own_shape = [length if axis in sample_axes else 1 for axis, length in enumerate(shape)]
            points = points.reshape(*own_shape, 2)
            return Aligned(points.__getitem__, points.shape), sample_axes
    raise ValueError(
        f"the trajectory is {describe(stored_points.shape)}, but k-space {describe(shape)}; it "
        "must have the same axes of samples, in the same order"
    )


def _coordinates_last(points: Array) -> Array:
    """Return a real ``(..., 2)`` from complex numbers, or from a first or last axis of 2 or 3."""
    if points.imag.any():
        return np.stack([points.real, points.imag], -1)
    is_barts = points.shape[0] == 3 and not points[2].any()
    if is_barts or (points.shape[0] in (2, 3) and points.shape[-1] not in (2, 3)):
        points = np.moveaxis(points, 0, -1)
    if points.shape[-1] not in (2, 3):
        raise ValueError(
            f"the trajectory is {describe(points.shape)}; its first or last axis must hold 2 or 3 "
            "coordinates, unless it is complex"
        )
    if points[..., 2:].any():
        raise ValueError("the trajectory has a third coordinate, and only 2-D ones are recovered")
    return points[..., :2].real


def _size_and_scales(points: Array, size: tuple[int, int] | None) -> tuple[tuple[int, int], Array]:
    """Return the image's size, and the factors that turn the points into cycles across it."""
    reach = float(abs(points).max())
    for most, unit in _UNITS.items():
        if reach <= _SLACK * most:
            if size is None:
                raise ValueError(f"the trajectory is in {unit}, so it needs --size HEIGHTxWIDTH")
            note(f"inferred: the trajectory is in {unit}")
            return size, np.array(size) / (2 * most)
    if size is None:
        side = 2 * math.ceil(round(reach, 2))
        size = side, side
        note(f"inferred: the trajectory is in cycles across a field of {describe(size)} (--size)")
    return size, np.ones(2)


def _find_coil_axis(slices: TrajectorySlices, has_coils: bool) -> int | None:
    """Return the axis whose gridded pictures look like one image through several coils."""
    shape = slices.kspace.shape
    samples = {}
    for axis in slices.axes.slice_axes:
        if shape[axis] <= MOST_COILS:
            kept = [axis, *slices.sample_axes]
            at = {**middles(shape, kept), axis: slice(None, None, math.ceil(shape[axis] / JUDGED))}
            stored = finite(read_along(*slices.kspace, kept, at))
            y = torch.from_numpy(in_single_precision(stored, "it"))
            samples[axis] = slices.sampling(()).gridded_kspace(y)
    return choose_coil_axis(samples, has_coils=has_coils, default=None, is_gridded=True)
