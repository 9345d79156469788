"""What comes with k-space: coil maps, a calibration scan, a noise scan, and the user's mask."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...formats import cfl
from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Limits, describe
from ...formats.variables import Index
from ...notes import note
from ..operators import open_operator_file
from ..options import Options
from ..selection import CALIBRATION, MAPS, NOISE, select_companion, select_mask, with_complex_pairs
from .axes import Axes
from .readers import ReadPart, in_single_precision, long_axes, padded, part_reader, read_along

_BART_MAP_AXIS = 4  # ESPIRiT's sets of maps


class Source(NamedTuple):
    """A variable in an open file."""

    file: ArrayFile
    name: str


class Sources(NamedTuple):
    """Where the coil maps, the calibration scan and the noise scan are, if there are any."""

    maps: Source | None
    calibration: Source | None
    noise: Source | None


class Aligned(NamedTuple):
    """An array with the axes of k-space, though those of slices may have length 1."""

    read_part: ReadPart
    shape: tuple[int, ...]

    def own_place(self, at: dict[int, int]) -> dict[int, int]:
        """Return the place that serves a slice's."""
        return {axis: position if self.shape[axis] > 1 else 0 for axis, position in at.items()}

    def with_margins(self, margins: dict[int, tuple[int, int]]) -> "Aligned":
        """Return the array with so many zeros before and after some of its axes."""
        if not margins:
            return self
        lengths = (length + sum(margins.get(axis, ())) for axis, length in enumerate(self.shape))
        return Aligned(padded(self.read_part, margins), tuple(lengths))


def find_sources(
    file: ArrayFile, kspace: str, options: Options, open_files: contextlib.ExitStack
) -> Sources:
    """Return the companions in the files that the options name, or else beside k-space."""
    given = [name for name in ("maps", "calibration") if getattr(options, name)]
    if options.maps and (options.find_maps or options.calibration):
        raise ValueError("give either --maps, or one or both of --find-maps and --calibration")

    def source(role: str, path: Path | None, looks_beside: bool = True) -> Source | None:
        if path is not None:
            own_file = open_files.enter_context(open_operator_file(path, options, note))
            own_file = with_complex_pairs(own_file, any_name=True)
            return Source(own_file, str(select_companion(own_file, role)))
        name = select_companion(file, role, kspace) if looks_beside else None
        return None if name is None else Source(file, name)

    maps = source(MAPS, options.maps, looks_beside=not (given or options.find_maps))
    calibration = source(CALIBRATION, options.calibration, looks_beside=maps is None)
    return Sources(maps, calibration, source(NOISE, None))


def aligned_maps(source: Source, axes: Axes, limits: Limits) -> list[Aligned]:
    """Return the sets of coil maps in a variable. Only BART's files may have two."""
    file, name = source
    read_part = part_reader(file, name, limits)
    shape = file.variables[name].shape
    sets = math.prod(shape[_BART_MAP_AXIS:][:1]) if file.path.suffix.lower() == cfl.SUFFIX else 1
    if sets > 2:
        file.note("dropped: all sets of maps but the first two")
    if sets > 1:
        shape = (*shape[:_BART_MAP_AXIS], 1, *shape[_BART_MAP_AXIS + 1 :])
    for own_axis_of in _alignments(shape, axes):
        if all(axes.shape[axis] == shape[own] for axis, own in own_axis_of.items()):
            places = [{}, {_BART_MAP_AXIS: 1}][:sets]
            return [_aligned(read_part, shape, own_axis_of, axes, at) for at in places]
    raise _mismatch(source, "the coil maps are", axes)


def aligned_calibration(source: Source, axes: Axes, limits: Limits) -> Aligned:
    """Return a calibration scan, with the zeros that bring it to the size of k-space."""
    file, name = source
    shape = file.variables[name].shape
    frequencies = [*axes.plane, axes.depth]
    for own_axis_of in _alignments(shape, axes):
        lacks = {axis: axes.shape[axis] - shape[own] for axis, own in own_axis_of.items()}
        if all(lack == 0 or (lack > 0 and axis in frequencies) for axis, lack in lacks.items()):
            break
    else:
        raise _mismatch(source, "the calibration scan is", axes)
    small = _aligned(part_reader(file, name, limits), shape, own_axis_of, axes, {})
    margins = {}
    for axis, lack in lacks.items():
        if lack:
            before = axes.shape[axis] // 2 - small.shape[axis] // 2
            margins[axis] = (before, lack - before)
    return small.with_margins(margins)


def _alignments(shape: tuple[int, ...], axes: Axes) -> Iterator[dict[int, int]]:
    """Yield the ways in which an array may lie, each as its own axis for some of k-space's.

    It may have the axes of k-space, less the first or all that count slices. One for all slices may
    also be ``(coils, H, W)`` or ``(H, W, coils)``.
    """
    own_axes = long_axes(shape)
    coil = [] if axes.coil is None else [axes.coil]
    slice_axes = axes.slice_axes
    orders = [sorted([*axes.plane, *coil, *slice_axes[first:]]) for first in range(len(axes.shape))]
    for order in (*orders, [*coil, *axes.plane], [*axes.plane, *coil]):
        if len(order) == len(own_axes):
            yield dict(zip(order, own_axes, strict=True))


def _aligned(
    read_part: ReadPart,
    shape: tuple[int, ...],
    own_axis_of: dict[int, int],
    axes: Axes,
    place: dict[int, int],
) -> Aligned:
    """Return an array as if it had the axes of k-space. ``place`` fixes further ones of its own."""

    def read_aligned(index: Index) -> Array:
        at = {own: index[axis] for axis, own in own_axis_of.items()}
        kept = [own_axis_of[axis] for axis, item in enumerate(index) if isinstance(item, slice)]
        return read_along(read_part, shape, kept, {**place, **at})

    lengths = {axis: shape[own] for axis, own in own_axis_of.items()}
    return Aligned(read_aligned, tuple(lengths.get(axis, 1) for axis in range(len(axes.shape))))


def _mismatch(source: Source, subject: str, axes: Axes) -> ValueError:
    shape = source.file.variables[source.name].shape
    return ValueError(
        f"{subject} {describe(shape)}, but k-space has {axes.coils} coils of "
        f"{describe(axes.size)}, in {describe(axes.slice_shape or (1,))} slices"
    )


def read_noise(source: Source, coils: int, limits: Limits) -> Array | None:
    """Return a noise scan as ``(coils, samples)``, if one of its axes can count the coils."""
    file, name = source
    shape = file.variables[name].shape
    if coils not in shape or math.prod(shape) < 2 * coils**2:
        return None
    noise = np.moveaxis(file.load(name, limits.samples, complex_too=True), shape.index(coils), 0)
    return in_single_precision(noise.reshape(coils, -1), "the noise scan")


def read_mask(options: Options, axes: Axes) -> Array:
    """Return the centred ``(H, W)`` mask of ``--mask``, which may also list just its lines."""
    assert options.mask is not None
    limits = options.limits
    with open_operator_file(options.mask, options, note=note) as file:
        mask = file.load(select_mask(file, options), limits.image, complex_too=True) != 0
        stored_shape = mask.shape
        if mask.ndim != 2:
            mask = mask.squeeze()
        if mask.ndim == 1 and len(mask) != axes.size[1]:
            mask = mask[:, None]
        if mask.shape not in (axes.size, axes.size[1:], (1, axes.size[1]), (axes.size[0], 1)):
            raise ValueError(f"it is {describe(stored_shape)}, but k-space {describe(axes.size)}")
        if not mask.any():
            raise ValueError("the mask is all zeros")
    mask = np.broadcast_to(mask, axes.size)
    shifted = np.fft.fftshift(mask)
    if _middle_density(shifted) > _middle_density(mask):
        note("inferred: the mask has its zero frequency in the corner")
        return shifted
    return mask.copy()


def _middle_density(mask: Array) -> float:
    """Return the share of the 5×5 samples in the middle that a mask takes."""
    rows, columns = (slice(max(length // 2 - 2, 0), length // 2 + 3) for length in mask.shape)
    return float(mask[rows, columns].mean())
