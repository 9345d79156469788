"""Writing complex slices: as they are into ``.npy`` and ``.cfl``, and else as their magnitude."""

from pathlib import Path

import numpy as np

from ...formats import cfl
from ...formats.arrays import Array
from ...formats.atomic import atomic_write
from ...formats.guards import Note
from ..pictures.images import FLOAT_DEPTH, Picture
from ..pictures.output import check_format, frame_paths, write_frames, write_image
from .slices import KSpaceFile

_SHOWN_SHARE = 0.9995  # of the magnitudes lie below white; a few bright vessels would dim the rest


def output_paths(path: Path, source: KSpaceFile) -> list[Path]:
    """Return the files that :func:`write_slices` writes, if their format can hold a slice."""
    if path.suffix.lower() == cfl.SUFFIX:
        return [path, cfl.header_path(path)]
    check_format(path, (1, *source.axes.size))
    return [path] if len(source) == 1 else frame_paths(path, len(source))


def write_slices(
    path: Path, slices: Array, source: KSpaceFile, *, white: float | None, note: Note
) -> None:
    """Write ``(slices, H, W)``. Pictures share one white, which is found unless it is given."""
    suffix = path.suffix.lower()
    stack = slices.reshape(*source.axes.slice_shape, *source.axes.size)
    if suffix == cfl.SUFFIX:
        cfl.write(path, _with_barts_axes(stack, source))
        return
    if suffix == ".npy":
        with atomic_write(path) as file:
            np.save(file, stack)
        return
    magnitudes = abs(slices)
    keeps_floats = suffix in (".tif", ".tiff")
    if white is None:
        white = float(np.quantile(magnitudes, _SHOWN_SHARE)) or float(magnitudes.max()) or 1.0
        if not keeps_floats:
            note(f"the picture shows the magnitude, with {white:.5g} as white")
    write = write_image if len(slices) == 1 else write_frames
    write(path, Picture(magnitudes, white, FLOAT_DEPTH if keeps_floats else 8), note)


def _with_barts_axes(stack: Array, source: KSpaceFile) -> Array:
    """Give ``(*slice_shape, H, W)`` the axes of k-space from BART, or else its axis of slices."""
    axes = source.axes
    places = [*axes.slice_axes, *axes.plane]
    if not source.is_bart:
        stack = stack.reshape(-1, *axes.size)
        places = [cfl.SLICE_AXIS, 0, 1]
    padded = stack.reshape(*stack.shape, *[1] * (max(places) + 1 - stack.ndim))
    return np.moveaxis(padded, range(len(places)), places)
