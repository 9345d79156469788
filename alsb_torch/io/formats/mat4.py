"""MATLAB's v4 files, which instruments still export. SciPy reads what the headers here allow."""

import io
import struct
import warnings
from functools import partial
from typing import BinaryIO, NamedTuple

from ..guards import ShapeCheck
from .variables import Array, Variable, refuse

_HEADER = 20
_WIDTHS = (8, 4, 4, 2, 2, 1)  # by the tens of the type code
_TEXT, _SPARSE = 1, 2  # its units
_DAMAGED = "the MATLAB file is damaged or truncated"


class _Header(NamedTuple):
    kind: int
    shape: tuple[int, int]
    is_complex: bool
    name_size: int
    data_size: int


def _header(raw: bytes) -> _Header | None:
    """The format has no signature, so a header is known by its fields' making sense."""
    for order, thousands in (("<", 0), (">", 1000)) if len(raw) >= _HEADER else ():
        code, rows, columns, imaginary, name_size = struct.unpack_from(order + "5I", raw)
        width, kind = divmod(code - thousands, 10)
        if (
            0 <= width < len(_WIDTHS)
            and kind <= _SPARSE
            and imaginary <= 1
            and 0 < name_size < 4096
        ):
            parts = 1 + (imaginary and kind != _SPARSE)
            is_complex = bool(imaginary) or (kind == _SPARSE and columns == 4)
            size = rows * columns * _WIDTHS[width] * parts
            return _Header(kind, (rows, columns), is_complex, name_size, size)
    return None


def recognises(head: bytes) -> bool:
    """Tell whether a file starts as a v4 file does."""
    return _header(head) is not None


def _piece(file: BinaryIO, start: int, end: int) -> io.BytesIO:
    file.seek(start)
    return io.BytesIO(file.read(end - start))


def _load(file: BinaryIO, start: int, end: int) -> Array:
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        *_, array = scipy.io.loadmat(_piece(file, start, end)).values()
    return array.toarray() if hasattr(array, "toarray") else array


def _sparse_shape(file: BinaryIO, start: int, end: int) -> tuple[int, ...]:
    import scipy.io

    ((_, shape, _),) = scipy.io.whosmat(_piece(file, start, end))
    if len(shape) != 2 or min(shape) < 0:
        raise ValueError(_DAMAGED)
    return tuple(map(int, shape))


def variables(file: BinaryIO, check: ShapeCheck) -> dict[str, Variable]:
    """List the variables of a v4 file."""
    start, size, found = 0, file.seek(0, 2), {}
    while start < size:
        file.seek(start)
        header = _header(file.read(_HEADER))
        if header is None or (end := start + _HEADER + header.name_size + header.data_size) > size:
            raise ValueError(_DAMAGED)
        name = file.read(header.name_size).strip(b"\0").decode("latin-1")
        if header.is_complex or header.kind == _TEXT:
            found[name] = refuse(name, "complex" if header.is_complex else "text")
        else:
            shape: tuple[int, ...] = header.shape
            if header.kind == _SPARSE:  # a list of entries, whose last row holds the shape
                check(shape[:1])
                shape = _sparse_shape(file, start, end)
            found[name] = Variable(shape, partial(_load, file, start, end))
        start = end
    return found
