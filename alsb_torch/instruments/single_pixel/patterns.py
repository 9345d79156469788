"""Writing Hadamard patterns for a projector: 1, or white, where light passes."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from ...formats.arrays import Array
from ...formats.atomic import atomic_write, make_folder
from ...formats.guards import FileError
from ...operators.hadamard import HadamardCS

_PIXELS_AT_A_TIME = 2**24  # all the patterns together may not fit in memory


def write_patterns(path: Path, op: HadamardCS, complements: bool, image_format: str) -> int:
    """Write the operator's patterns in the order of its readings, and return how many they are.

    Args:
        path: a ``.npy`` file for one stack ``(count, H, W)``, or a folder for 1-bit images.
        op: the operator.
        complements: whether each pattern is followed by its complement.
        image_format: ``"png"`` or ``"bmp"``, for a folder.
    """
    count = 2 * op.count if complements else op.count
    patterns = _binary_patterns(op, complements)
    if path.suffix.lower() == ".npy":
        _write_stack(path, patterns, shape=(count, *op.size))
    elif path.is_dir() or not path.suffix:
        _write_images(path, patterns, digits=len(str(count)), image_format=image_format)
    else:
        raise FileError(path, "cannot write this format; name a .npy file or a folder")
    return count


def _binary_patterns(op: HadamardCS, complements: bool) -> Iterator[Array]:
    """Yield each pattern as ``(H, W)`` booleans, which are true where its row of Φ is positive."""
    step = max(1, _PIXELS_AT_A_TIME // math.prod(op.size))
    for start in range(0, op.count, step):
        for pattern in (op.patterns(start, start + step) > 0).numpy():
            yield pattern
            if complements:
                yield ~pattern


def _write_stack(path: Path, patterns: Iterator[Array], shape: tuple[int, ...]) -> None:
    """Write a ``.npy`` file of bytes, one pattern at a time."""
    header = {"descr": "|u1", "fortran_order": False, "shape": shape}
    with atomic_write(path) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for pattern in patterns:
            file.write(pattern.tobytes())


def _write_images(folder: Path, patterns: Iterator[Array], digits: int, image_format: str) -> None:
    """Write ``pattern_000.png`` and so on, with numbers of so many digits."""
    make_folder(folder)
    if any(folder.glob("pattern_*")):
        raise FileError(folder, "it holds patterns already, which would mix with these")
    for number, pattern in enumerate(patterns):
        with atomic_write(folder / f"pattern_{number:0{digits}}.{image_format}") as file:
            Image.fromarray(pattern).save(file, image_format.upper())
