"""Patterns for a projector: 1, or white, where light passes."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from ..operators.hadamard import HadamardCS
from .arrays import Array
from .atomic import atomic_write, make_folder
from .guards import FileError

_PIXELS = 2**24  # at a time


def _each(op: HadamardCS, complements: bool) -> Iterator[Array]:
    step = max(1, _PIXELS // math.prod(op.size))
    for start in range(0, op.count, step):
        for pattern in (op.patterns(start, start + step) > 0).numpy():
            yield from (pattern, ~pattern)[: 1 + complements]


def write_patterns(path: Path, op: HadamardCS, complements: bool, suffix: str) -> int:
    """Write one ``.npy`` stack, or a folder of numbered 1-bit images. Return how many they are."""
    count = op.count * (1 + complements)
    if path.suffix.lower() == ".npy":
        header = {"descr": "|u1", "fortran_order": False, "shape": (count, *op.size)}
        with atomic_write(path) as file:
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(pattern.tobytes() for pattern in _each(op, complements))
        return count
    if path.suffix and not path.is_dir():
        raise FileError(path, "cannot write this format; name a .npy file or a folder")
    make_folder(path)
    if any(path.glob("pattern_*")):
        raise FileError(path, "it holds patterns already, which would mix with these")
    for number, pattern in enumerate(_each(op, complements)):
        with atomic_write(path / f"pattern_{number:0{len(str(count))}}.{suffix}") as file:
            Image.fromarray(pattern).save(file, suffix.upper())
    return count
