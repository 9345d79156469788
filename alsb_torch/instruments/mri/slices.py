"""Reading Cartesian k-space slice by slice."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...formats.arrays import Array
from ...formats.guards import describe
from ...metrics.magnitude import root_sum_of_squares
from ...notes import note, warn
from ...operators.coils import ThroughCoils
from ...operators.espirit import NoCalibrationError, espirit
from ...operators.kspace import KSpaceCS
from ...runtime.precision import no_autocast
from ..options import Options
from .axes import Axes, find_axes, find_margins
from .centring import Origin, centred, find_centre, find_origin, is_cut_in_two
from .companions import Aligned, Sources, aligned_calibration, aligned_maps, read_mask
from .readers import (
    ReadPart,
    finite,
    in_single_precision,
    read_along,
    without_rounding,
)

_CHUNK_VALUES = 2**24  # of a 3-D acquisition's slices, that are made in one pass over the file
# A scan counts as fully sampled if it has this share of the samples between its outermost ones.
# Scanners pad with zeros, and a few samples of whole numbers are zero by chance.
_FULL_SHARE = 0.9


class Slice(NamedTuple):
    """One slice of a scan.

    Attributes:
        y: its samples, with the coils first.
        sampling: its operator for one coil.
        sets: the sets of coil maps that a file has.
        calibration: a calibration scan of it, as centred ``(coils, H, W)``.
        truth: the magnitude of the full scan, if the user's mask has undersampled one.
    """

    y: Tensor
    sampling: ThroughCoils
    sets: list[Tensor]
    calibration: Tensor | None = None
    truth: Tensor | None = None

    def operator(self, device: torch.device) -> ThroughCoils:
        """Return its operator, with ESPIRiT's maps if it has several coils and no maps."""
        op = self.sampling.with_maps(*self.sets).to(device)
        if self.sets or len(self.y) == 1:
            return op
        try:
            if self.calibration is None:
                return op.with_maps(*op.find_maps(self.y.to(device)))
            calibration = self.calibration.to(device)
            with no_autocast(device):
                return op.with_maps(*espirit(calibration, (calibration != 0).any(0)))
        except NoCalibrationError as error:
            raise ValueError(
                f"{error}; give --maps or --calibration, or --coil-axis none for slices"
            ) from None


@dataclass(kw_only=True, eq=False)
class Slices(ABC):
    """The slices in an open file.

    Attributes:
        axes: what the axes of its array count, or would if it were Cartesian.
        maps: the sets of coil maps that a file has.
        mask: ``(H, W)`` and centred, if the user gave one.
    """

    axes: Axes
    maps: list[Aligned]
    mask: Array | None = None

    @abstractmethod
    def read_slice(self, number: int) -> Slice | None:
        """Return a slice in complex64, or None if it is all zeros."""

    def _place(self, number: int) -> dict[int, int]:
        """Return where a slice lies along the axes of slices."""
        axes = self.axes
        place = map(int, np.unravel_index(number, axes.slice_shape)) if axes.slice_shape else ()
        return dict(zip(axes.slice_axes, place, strict=True))

    def _read_maps(self, at: dict[int, int]) -> list[Tensor]:
        """Return a slice's sets of maps, less a second one that is all zeros."""
        sets = [in_single_precision(self._read(each, at), "a coil map") for each in self.maps]
        return [torch.from_numpy(each) for each in sets[:1] + list(filter(np.any, sets[1:]))]

    def _read(self, array: Aligned, at: dict[int, int]) -> Array:
        """Return ``(coils, H, W)`` of an array with k-space's axes."""
        axes = self.axes
        kept = [*axes.plane] if axes.coil is None else [axes.coil, *axes.plane]
        values = read_along(array.read_part, array.shape, kept, array.own_place(at))
        return values.reshape(axes.coils, *axes.size)


@dataclass(kw_only=True, eq=False)
class CartesianSlices(Slices):
    """The slices of Cartesian k-space.

    Attributes:
        origin: where their images have theirs.
        calibration: a separate scan of the middle of k-space.
    """

    kspace: Aligned
    origin: Origin
    calibration: Aligned | None = None
    # Of each array, the slices of a 3-D acquisition that were last made, and the first's place.
    _chunks: dict[Aligned, tuple[tuple[int, ...], Array]] = field(default_factory=dict, init=False)

    def read_slice(self, number: int) -> Slice | None:
        at = self._place(number)
        y = self._centred_slice(self.kspace, at, "it")
        is_sampled = (y != 0).any(0)
        truth = None
        if self.mask is not None:
            rows, columns = (_spanned(is_sampled.any(axis)) for axis in (1, 0))
            is_within_padding = torch.outer(rows, columns)
            if is_sampled.sum() >= _FULL_SHARE * is_within_padding.sum():
                truth = root_sum_of_squares(y)
                is_sampled = is_within_padding
            is_sampled = is_sampled & torch.from_numpy(self.mask)
        if not is_sampled.any():
            return None
        calibration = None
        if self.calibration is not None:
            calibration = self._centred_slice(self.calibration, at, "the calibration scan")
        return Slice(y * is_sampled, KSpaceCS(is_sampled), self._read_maps(at), calibration, truth)

    def _centred_slice(self, array: Aligned, at: dict[int, int], subject: str) -> Tensor:
        kspace = in_single_precision(self.stored_slice(array, at), subject)
        return torch.from_numpy(centred(kspace, self.centre_of(array, kspace), self.origin))

    def centre_of(self, array: Aligned, kspace: Array) -> str:
        """Return where a slice has its zero frequency. A calibration scan may have its own way."""
        if array is self.kspace:
            return self.axes.centre
        return find_centre((abs(kspace.astype(np.complex128)) ** 2).sum(0)) or "middle"

    def stored_slice(self, array: Aligned, at: dict[int, int]) -> Array:
        """Return the ``(coils, H, W)`` at a place along the axes of slices, as they are stored."""
        axes = self.axes
        if axes.depth is None:
            return without_rounding(self._read(array, at))
        chunk = max(_CHUNK_VALUES // (axes.coils * math.prod(axes.size)), 1)
        first = at[axes.depth] // chunk * chunk
        others = array.own_place({axis: at[axis] for axis in at if axis != axes.depth})
        key = (first, *others.values())
        if array not in self._chunks or self._chunks[array][0] != key:
            self._chunks.pop(array, None)
            depths = np.arange(first, min(first + chunk, axes.shape[axes.depth]))
            self._chunks[array] = key, self._transform_depth(array, others, depths)
        return self._chunks[array][1][at[axes.depth] - first]

    def _transform_depth(self, array: Aligned, at: dict[int, int], depths: Array) -> Array:
        """Return ``(depths, coils, H, W)``: the inverse transform along the depth, coil by coil."""
        axes = self.axes
        assert axes.depth is not None
        if array.shape[axes.depth] == 1:
            raise ValueError("the calibration scan of a 3-D acquisition must be 3-D too")
        length = axes.shape[axes.depth]
        positions = depths - (length // 2 if "middle" in self.origin else 0)
        frequencies = np.arange(length) - (length // 2 if axes.centre == "middle" else 0)
        waves = np.exp(2j * np.pi * np.outer(positions, frequencies) / length) / length**0.5
        slices = np.empty((len(depths), axes.coils, *axes.size), np.complex64)
        for coil in range(axes.coils):
            place = at if axes.coil is None else {**at, axes.coil: coil}
            volume = read_along(array.read_part, array.shape, [axes.depth, *axes.plane], place)
            volume = in_single_precision(without_rounding(volume), "it")
            slices[:, coil] = np.tensordot(waves.astype(np.complex64), volume, 1)
        return slices


def _spanned(flags: Tensor) -> Tensor:
    """Return flags that are true from the first true one of these to the last."""
    return (flags.cumsum(0) > 0) & (flags.flip(0).cumsum(0).flip(0) > 0)


def open_cartesian(
    kspace: Aligned, program: str, sources: Sources, options: Options
) -> CartesianSlices:
    """Find the layout of Cartesian k-space, and note what is inferred about it."""
    limits = options.limits
    limits.image(sorted(kspace.shape)[-2:])
    if options.size is not None:
        kspace = _padded_to_size(kspace, program, options.size)
    has_coils = bool(sources.maps or sources.calibration)
    axes = find_axes(partial(_sound, kspace.read_part), kspace.shape, program, options, has_coils)
    if options.size not in (None, axes.size):
        raise ValueError(f"its slices are {describe(axes.size)}; leave out --size")
    limits.samples((axes.coils, *axes.size))
    slices = CartesianSlices(
        axes=axes,
        kspace=kspace,
        origin=(axes.centre, axes.centre),
        mask=None if options.mask is None else read_mask(options, axes),
        maps=aligned_maps(sources.maps, axes, limits) if sources.maps else [],
        calibration=_calibration(sources, axes, options),
    )
    if axes.depth is not None:
        note(f"inferred: a 3-D acquisition, which is split into slices along axis {axes.depth}")
    if options.centre is None:
        note(f"inferred: the zero frequency lies in the {axes.centre} (--centre)")
    return replace(slices, origin=options.origin or _find_origin(slices, program))


def _calibration(sources: Sources, axes: Axes, options: Options) -> Aligned | None:
    """Return the calibration scan. One that only lies beside k-space need not fit."""
    try:
        return sources.calibration and aligned_calibration(
            sources.calibration, axes, options.limits
        )
    except ValueError as error:
        if options.calibration:
            raise
        note(f"passed over: {error}")
        return None


def _sound(read_part: ReadPart, index: tuple[int | slice, ...]) -> Array:
    """Read a part as the search for the layout takes it."""
    return without_rounding(finite(read_part(index)))


def _padded_to_size(kspace: Aligned, program: str, size: tuple[int, int]) -> Aligned:
    """Return k-space with the zeros that partial Fourier was stored without."""
    margins = find_margins(partial(_sound, kspace.read_part), kspace.shape, program, size)
    for axis, (before, after) in margins.items():
        note(f"inferred: axis {axis} lacks its first {before} and its last {after} samples")
    return kspace.with_margins(margins)


def _find_origin(slices: CartesianSlices, program: str) -> Origin:
    """Return the origin that the format states, or else the one that the middle slice shows."""
    axes = slices.axes
    at = {axis: axes.shape[axis] // 2 for axis in axes.slice_axes}
    array = slices.calibration or slices.kspace  # of which the first has no folds
    stored = finite(slices.stored_slice(array, at)).astype(np.complex128)
    sample = centred(stored, slices.centre_of(array, stored), ("middle", "middle"))
    origin = find_origin(sample, default=axes.centre)
    text = ",".join(dict.fromkeys(origin))
    if program in ("matlab", "numpy") or axes.centre != "middle":
        note(f"inferred: the image's origin lies in the {text} (--origin)")
        return origin
    if is_cut_in_two(sample):
        warn(f"the picture may be shifted by half its size and cut in two; if so, --origin {text}")
    note("inferred: the image's origin lies in the middle (--origin)")
    return "middle", "middle"
