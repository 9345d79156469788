"""A file of k-space as an acquisition, whose slices are read only when they are needed."""

import contextlib
import math
import weakref
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...formats import cfl
from ...formats.arrays import ArrayFile, open_arrays
from ...formats.guards import describe
from ...notes import note
from ..acquisition import Acquisition
from ..operators import open_operator_file
from ..options import FOREIGN, KSPACE, MASK, Options
from ..selection import select_kspace, select_trajectory, with_complex_kspace
from .axes import Axes
from .companions import Aligned, Source, find_sources, read_noise
from .readers import part_reader
from .slices import Slice, Slices, open_cartesian
from .trajectories import open_along_trajectory

_FASTMRI_TARGETS = ("reconstruction_rss", "reconstruction_esc")
_FASTMRI_CROP = (320, 320)  # where a file has no such picture to show it


class Scan(Acquisition):
    """The slices in a file. If they are several, it stays open while the scan exists.

    Attributes:
        program: whose conventions the file follows, as ``find_axes`` takes it.
        slices: their layout, and how they are read.
        count: of the slices.
        noise: a noise scan, ``(coils, samples)``.
        has_own_maps: whether a file has the coil maps, or a calibration scan for them.
        shown: the size of the result, which is the middle of ``size`` if that is oversampled.
        fastmri_crop: the middle that fastMRI scores, if the file is like theirs.
    """

    family = "kspace"

    def __init__(self, path: Path, options: Options) -> None:
        self.options = replace(options, operator="kspace")
        self.options.check_operator()
        with contextlib.ExitStack() as open_files:
            file = open_files.enter_context(open_arrays(path, options.limits.samples, note))
            self._open(with_complex_kspace(file, options), open_files)
            self._only = self.slices.read_slice(0) if self.count == 1 else None
            if self.count > 1:
                weakref.finalize(self, open_files.pop_all().close)
        options.warn_of_unused([KSPACE, FOREIGN, *([MASK] if options.mask else [])])

    def _open(self, file: ArrayFile, open_files: contextlib.ExitStack) -> None:
        """Find the layout of k-space and all that comes with it."""
        options = self.options
        limits = options.limits
        name = select_kspace(file, options)
        self.program = _program(file, name)
        kspace = Aligned(part_reader(file, name, limits), file.variables[name].shape)
        sources = find_sources(file, name, options, open_files)
        stated_size = None
        if self.program == "ismrmrd":
            height, width = file.variables["size"].load().tolist()
            stated_size = height, width

        trajectory = _find_trajectory(file, name, options, open_files)
        self.slices: Slices
        if trajectory is None:
            self.slices = open_cartesian(kspace, self.program, sources, options)
        else:
            options = replace(options, size=options.size or stated_size)
            self.slices = open_along_trajectory(kspace, self.program, trajectory, sources, options)
        axes = self.slices.axes
        limits.samples((*axes.slice_shape, *axes.size))  # the results
        self.size = axes.size
        self.count = math.prod(axes.slice_shape)
        if options.coil_axis is None:
            _note_layout(axes)

        noise = sources.noise and read_noise(sources.noise, axes.coils, limits)
        self.noise = None if noise is None else torch.from_numpy(noise)
        self.has_own_maps = bool(sources.maps or sources.calibration)
        is_oversampled = stated_size and trajectory is None and axes.depth is None
        self.shown = stated_size if stated_size and is_oversampled else self.size
        self.fastmri_crop = _fastmri_crop(file) if self.program.startswith("fastmri") else None

    @cached_property
    def y(self) -> Tensor:  # type: ignore[override]
        """``(coils, ...)``, or ``(slices, coils, ...)`` if there are several slices."""
        slices = [self.slice(number) for number in range(self.count)]
        first = next(filter(None, slices), None)
        if first is None:
            raise ValueError("its readings are all zeros")
        return torch.stack([each.y if each else 0 * first.y for each in slices]).squeeze(0)

    @cached_property
    def op(self) -> Any:  # type: ignore[override]
        """The operator; or a list with each slice's own, and None for one that is empty."""
        slices = map(self.slice, range(self.count))
        operators = [each and each.operator(each.y.device) for each in slices]
        return operators[0] if self.count == 1 else operators

    def slice(self, number: int) -> Slice | None:
        """Read one slice, and undersample it with any mask that the user gives."""
        return self._only if self.count == 1 else self.slices.read_slice(number)


def _note_layout(axes: Axes) -> None:
    count = math.prod(axes.slice_shape)
    slices = "1 slice" if count == 1 else f"{count} slices"
    coils = "one coil" if axes.coil is None else f"{axes.coils} coils along axis {axes.coil}"
    note(f"inferred: k-space of {slices} of {describe(axes.size)}, with {coils} (--coil-axis)")


def _program(file: ArrayFile, name: str) -> str:
    """Return whose convention the array's axes follow."""
    suffix = file.path.suffix.lower()
    if suffix == cfl.SUFFIX:
        return "bart"
    if file.is_ismrmrd:
        return "ismrmrd"
    if file.is_matlab:
        return "matlab"
    if suffix not in (".h5", ".hdf5") or name != "kspace":
        return "numpy"
    is_theirs = file.variables.keys() & {*_FASTMRI_TARGETS, "ismrmrd_header"}
    return "fastmri" if is_theirs else "fastmri-like"


def _find_trajectory(
    file: ArrayFile, kspace: str, options: Options, open_files: contextlib.ExitStack
) -> Source | None:
    """Return the trajectory that an option names, or one beside k-space."""
    if options.trajectory is None:
        name = select_trajectory(file, kspace)
    else:
        file = open_files.enter_context(open_operator_file(options.trajectory, options, note))
        name = select_trajectory(file)
    return None if name is None else Source(file, name)


def _fastmri_crop(file: ArrayFile) -> tuple[int, int]:
    """Return the size of the file's own pictures."""
    shapes = [file.variables[name].shape for name in _FASTMRI_TARGETS if name in file.variables]
    return next(((each[-2], each[-1]) for each in shapes if len(each) > 1), _FASTMRI_CROP)
