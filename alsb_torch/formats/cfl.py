"""BART's pair of files. ``NAME.hdr`` gives the lengths of the axes, and ``NAME.cfl`` the values.

The values are little-endian complex64, with the first axis running fastest. The header is text, in
which the lengths follow the line ``# Dimensions``. BART's other sections there are passed over.
"""

import math
from pathlib import Path

import numpy as np

from .atomic import atomic_write
from .encoding import decode
from .guards import cause_of, describe
from .variables import Array, Variable, mapped

SUFFIX = ".cfl"
# The axes that have a meaning here. The first three are read, phase and second phase.
COIL_AXIS = 3
SLICE_AXIS = 13
_AXES = 16
_DTYPE = np.dtype("<c8")
_HEADER_BYTES = 2**16  # no more is read


def header_path(path: Path) -> Path:
    """Return the header that belongs to a ``.cfl`` file."""
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def variable(path: Path) -> Variable:
    """Describe the array, without the axes of length 1 at its end. No value is read."""
    header = header_path(path)
    shape = _read_lengths(header)
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    expected_bytes = math.prod(shape) * _DTYPE.itemsize
    if path.stat().st_size != expected_bytes:
        raise ValueError(
            f"it has {path.stat().st_size} bytes, but {header.name} gives {describe(shape)} "
            f"complex values, which take {expected_bytes}"
        )
    place = path.absolute()  # the working folder may change before it is read
    return mapped(lambda: np.memmap(place, _DTYPE, "r", shape=shape, order="F"), shape)


def _read_lengths(header: Path) -> tuple[int, ...]:
    """Return the lengths on the first line after ``# Dimensions`` that is not empty."""
    if not header.is_file():
        raise ValueError(f"its header {header.name} is missing; it must lie beside it")
    try:
        with header.open("rb") as file:
            text = decode(file.read(_HEADER_BYTES))
    except (OSError, ValueError) as error:
        raise ValueError(f"its header {header.name} cannot be read: {cause_of(error)}") from error
    lines = [line.split() for line in text.splitlines() if line.strip()]
    for title, words in zip(lines, lines[1:], strict=False):
        is_title = "".join(title).lower() == "#dimensions"
        are_lengths = all(word.isdecimal() and len(word) < 12 and int(word) for word in words)
        if is_title and are_lengths and len(words) <= 2 * _AXES:
            return tuple(map(int, words))
    raise ValueError(
        f'{header.name} is not a header of BART: it needs the line "# Dimensions", and under it '
        "the positive length of each axis"
    )


def write(path: Path, array: Array) -> None:
    """Write an array of up to 16 axes. Neither file is replaced until both are complete."""
    lengths = [*array.shape, *[1] * (_AXES - array.ndim)]
    with atomic_write(header_path(path)) as header, atomic_write(path) as values:
        header.write(f"# Dimensions\n{' '.join(map(str, lengths))}\n".encode())
        header.flush()
        values.write(array.astype(_DTYPE, copy=False).tobytes(order="F"))
