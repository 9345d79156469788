"""Writing complex slices: as they are into ``.npy`` and ``.cfl``, and else as their magnitude."""

import math
from pathlib import Path

import numpy as np

from ...formats import cfl
from ...formats.arrays import Array
from ...formats.atomic import atomic_write
from ...notes import note
from ..pictures.images import FLOAT_DEPTH, Picture
from ..pictures.output import check_format, frame_paths, write_frames, write_image

_SHOWN_SHARE = 0.9995  # of the magnitudes lie below white; a few bright vessels would dim the rest


def output_paths(path: Path, shape: tuple[int, ...]) -> list[Path]:
    """Return the files that :func:`write_slices` writes, if their format can hold a slice."""
    if path.suffix.lower() == cfl.SUFFIX:
        return [path, cfl.header_path(path)]
    check_format(path, (1, *shape[-2:]))
    count = math.prod(shape[:-2])
    return [path] if count == 1 else frame_paths(path, count)


def write_slices(
    path: Path, stack: Array, barts_axes: list[int] | None, white: float | None
) -> None:
    """Write ``(..., H, W)``. Pictures share one white, which is found unless it is given.

    ``barts_axes`` says where each axis lay in k-space, if that came from BART.
    """
    suffix = path.suffix.lower()
    slices = stack.reshape(-1, *stack.shape[-2:])
    if suffix == cfl.SUFFIX:
        stack, places = (stack, barts_axes) if barts_axes else (slices, [cfl.SLICE_AXIS, 0, 1])
        padded = stack.reshape(*stack.shape, *[1] * (max(places) + 1 - stack.ndim))
        cfl.write(path, np.moveaxis(padded, range(len(places)), places))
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
