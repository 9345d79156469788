"""Reading k-space slice by slice, with its coil maps and any mask that the user gives."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...formats import cfl
from ...formats.arrays import Array, ArrayFile, open_arrays
from ...formats.guards import Limits, describe
from ...formats.variables import Index
from ...methods import check_single_range
from ...notes import note
from ..operators import open_operator_file
from ..options import Options
from ..selection import select_kspace, select_maps, select_mask
from .axes import Axes, ReadPart, find_axes, read_along
from .centring import centred, find_origin

_CHUNK_VALUES = 2**24  # of a 3-D acquisition's slices, that are made in one pass over the file
_BART_MAP_AXIS = 4  # ESPIRiT's sets of maps


class _Maps(NamedTuple):
    """Coil maps with the axes of k-space, though those of slices may have length 1."""

    read_part: ReadPart
    shape: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class KSpaceFile:
    """An open file of k-space.

    Attributes:
        axes: what the axes of its array count.
        origin: where its images have theirs.
        is_bart: whether the axes have BART's order.
        read_part: reads from the array.
        maps: the coils' maps, if a file has them.
        mask: ``(H, W)`` and centred, if the user gave one.
    """

    axes: Axes
    origin: str
    is_bart: bool
    read_part: ReadPart
    maps: _Maps | None = None
    mask: Array | None = None
    # The slices of a 3-D acquisition that were last made, by the place of the first.
    _chunk: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False)

    def read_slice(self, number: int) -> tuple[Array, Array | None]:
        """Return a slice's centred k-space and its maps, both ``(coils, H, W)`` in complex64."""
        axes = self.axes
        place = map(int, np.unravel_index(number, axes.slice_shape)) if axes.slice_shape else ()
        at = dict(zip(axes.slice_axes, place, strict=True))
        kspace = _in_single_precision(self.stored_slice(at), "it")
        maps = None
        if self.maps is not None:
            read_part, shape = self.maps
            own = {axis: position for axis, position in at.items() if shape[axis] > 1}
            maps = _in_single_precision(self._read(read_part, shape, own), "a coil map")
        return centred(kspace, axes.centre, self.origin), maps

    def stored_slice(self, at: dict[int, int]) -> Array:
        """Return the ``(coils, H, W)`` at a place along the axes of slices, as they are stored."""
        axes = self.axes
        if axes.depth is None:
            return self._read(self.read_part, axes.shape, at)
        chunk = max(_CHUNK_VALUES // (axes.coils * math.prod(axes.size)), 1)
        first = at[axes.depth] // chunk * chunk
        others = {axis: position for axis, position in at.items() if axis != axes.depth}
        key = (first, *others.values())
        if key not in self._chunk:
            self._chunk.clear()
            depths = np.arange(first, min(first + chunk, axes.shape[axes.depth]))
            self._chunk[key] = self._transform_depth(others, depths)
        return self._chunk[key][at[axes.depth] - first]

    def _transform_depth(self, at: dict[int, int], depths: Array) -> Array:
        """Return ``(depths, coils, H, W)``: the inverse transform along the depth, coil by coil."""
        axes = self.axes
        assert axes.depth is not None
        length = axes.shape[axes.depth]
        positions = depths - (length // 2 if self.origin == "middle" else 0)
        frequencies = np.arange(length) - (length // 2 if axes.centre == "middle" else 0)
        waves = np.exp(2j * np.pi * np.outer(positions, frequencies) / length) / length**0.5
        slices = np.empty((len(depths), axes.coils, *axes.size), np.complex64)
        for coil in range(axes.coils):
            place = at if axes.coil is None else {**at, axes.coil: coil}
            volume = read_along(self.read_part, axes.shape, [axes.depth, *axes.plane], place)
            volume = _in_single_precision(volume, "it")
            slices[:, coil] = np.tensordot(waves.astype(np.complex64), volume, 1)
        return slices

    def _read(self, read_part: ReadPart, shape: tuple[int, ...], at: dict[int, int]) -> Array:
        """Return ``(coils, H, W)`` of an array with k-space's axes."""
        axes = self.axes
        kept = [*axes.plane] if axes.coil is None else [axes.coil, *axes.plane]
        return read_along(read_part, shape, kept, at).reshape(axes.coils, *axes.size)


def _in_single_precision(values: Array, subject: str) -> Array:
    """Return values as complex64, if they are finite and that can hold them."""
    peak = float(np.abs(values).max())
    if not math.isfinite(peak):
        raise ValueError(f"{subject} holds NaN or infinity")
    check_single_range(peak or 1.0)
    return np.ascontiguousarray(values, np.complex64)


def open_kspace(path: Path, options: Options, open_files: contextlib.ExitStack) -> KSpaceFile:
    """Open a file of k-space until ``open_files`` is closed, and note what is inferred about it."""
    limits = options.limits
    file = open_files.enter_context(open_arrays(path, limits.samples, note))
    name = select_kspace(file, options)
    shape = file.variables[name].shape
    limits.image(sorted(shape)[-2:])
    program = _program(file, name)
    read_part = _part_reader(file, name, limits)
    axes = find_axes(lambda index: _finite(read_part(index)), shape, program, options)
    limits.samples((axes.coils, *axes.size))
    limits.samples((*axes.slice_shape, *axes.size))  # the results
    if options.size not in (None, axes.size):
        raise ValueError(f"its slices are {describe(axes.size)}; leave out --size")

    origin = options.origin or axes.centre
    kspace = KSpaceFile(axes=axes, origin=origin, is_bart=program == "bart", read_part=read_part)
    follows_convention = program in ("bart", "fastmri") and axes.centre == "middle"
    if options.origin is None and not follows_convention:
        middle = kspace.stored_slice({axis: shape[axis] // 2 for axis in axes.slice_axes})
        sample = centred(_finite(middle).astype(np.complex128), axes.centre, origin="middle")
        origin = find_origin(sample, origin)
    _note_layout(axes, origin, options)

    mask = None if options.mask is None else _read_mask(options, axes)
    if options.find_maps:
        if options.maps is not None:
            raise ValueError("give either --maps or --find-maps")
        maps = None
    elif options.maps is None:
        maps = _find_maps(file, axes, limits, beside=name)
    else:
        maps_file = open_files.enter_context(open_operator_file(options.maps, options, note))
        maps = _find_maps(maps_file, axes, limits, beside=None)
    return replace(kspace, origin=origin, maps=maps, mask=mask)


def _finite(values: Array) -> Array:
    """Return values with zeros for NaN and infinity, so that one bad slice hides no layout."""
    return np.where(np.isfinite(values), values, 0)


def _program(file: ArrayFile, name: str) -> str:
    """Return whose convention the array's axes follow, as ``find_axes`` takes it."""
    suffix = file.path.suffix.lower()
    if suffix == cfl.SUFFIX:
        return "bart"
    if file.is_matlab:
        return "matlab"
    return "fastmri" if suffix in (".h5", ".hdf5") and name == "kspace" else "numpy"


def _part_reader(file: ArrayFile, name: str, limits: Limits) -> ReadPart:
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


def _note_layout(axes: Axes, origin: str, options: Options) -> None:
    """Say what the axes count and how k-space is centred, as far as no option has."""
    count = math.prod(axes.slice_shape)
    slices = "1 slice" if count == 1 else f"{count} slices"
    coils = "one coil" if axes.coil is None else f"{axes.coils} coils along axis {axes.coil}"
    if options.coil_axis is None:
        note(f"inferred: k-space of {slices} of {describe(axes.size)}, with {coils} (--coil-axis)")
    if axes.depth is not None:
        note(f"inferred: a 3-D acquisition, which is split into slices along axis {axes.depth}")
    if options.centre is None:
        note(f"inferred: the zero frequency lies in the {axes.centre} (--centre)")
    if options.origin is None:
        note(f"inferred: the image's origin lies in the {origin} (--origin)")


def _find_maps(file: ArrayFile, axes: Axes, limits: Limits, beside: str | None) -> _Maps | None:
    """Return the coil maps in a file. One that holds k-space, ``beside`` them, need not have any.

    The maps may have the shape of k-space. One set for all slices may also be ``(coils, H, W)`` or
    ``(H, W, coils)``.
    """
    name = select_maps(file, kspace=beside)
    if name is None:
        return None
    read_part = _part_reader(file, name, limits)
    shape = file.variables[name].shape
    if file.path.suffix.lower() == cfl.SUFFIX and math.prod(shape[_BART_MAP_AXIS:][:1]) > 1:
        file.note("dropped: all sets of maps but the first")
        shape = (*shape[:_BART_MAP_AXIS], 1, *shape[_BART_MAP_AXIS + 1 :])
    own_axes = [axis for axis, length in enumerate(shape) if length > 1]
    coil = [] if axes.coil is None else [axes.coil]
    everything = sorted([*axes.plane, *coil, *axes.slice_axes])
    one_set = sorted([*axes.plane, *coil])
    for order in (everything, one_set, [*coil, *axes.plane], [*axes.plane, *coil]):
        if [axes.shape[axis] for axis in order] == [shape[axis] for axis in own_axes]:
            break
    else:
        raise ValueError(
            f"the coil maps are {describe(shape)}, but k-space is {describe(axes.shape)}, with "
            f"{axes.coils} coils of {describe(axes.size)}"
        )
    own_axis_of = dict(zip(order, own_axes, strict=True))

    def read_maps(index: Index) -> Array:
        at = {own: index[axis] for axis, own in own_axis_of.items()}
        kept = [own_axis_of[axis] for axis, item in enumerate(index) if isinstance(item, slice)]
        return read_along(read_part, shape, kept, at)

    lengths = enumerate(axes.shape)
    return _Maps(read_maps, tuple(length if axis in order else 1 for axis, length in lengths))


def _read_mask(options: Options, axes: Axes) -> Array:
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
