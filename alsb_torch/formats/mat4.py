"""MATLAB's v4 files, which instruments still export.

Each variable is a header of five integers, its name and its values. The sizes are checked here,
and SciPy then decodes one variable at a time.
"""

import io
import struct
import warnings
from functools import partial
from typing import BinaryIO, NamedTuple

from .guards import ShapeCheck, decoding
from .mat5_elements import DAMAGED
from .variables import Array, Variable, not_numeric

_HEADER_BYTES = 20
_LONGEST_NAME = 4095  # bytes
# A header's first integer is a decimal code. Its thousands give the byte order, its tens the bytes
# that a value takes, and its units the kind of matrix, which is 0 for a dense one.
_BYTE_ORDERS = {"<": 0, ">": 1000}
_VALUE_BYTES = (8, 4, 4, 2, 2, 1)
_TEXT = 1
_SPARSE = 2


class _Header(NamedTuple):
    """What a variable says of itself. For a sparse one, ``shape`` is that of its entries' list."""

    kind: int
    shape: tuple[int, int]
    is_complex: bool
    name_bytes: int
    data_bytes: int


def _parse_header(raw: bytes) -> _Header | None:
    """Return the header with which ``raw`` starts, if it makes sense in either byte order."""
    if len(raw) < _HEADER_BYTES:
        return None
    for byte_order, thousands in _BYTE_ORDERS.items():
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(byte_order + "5I", raw)
        value_type, kind = divmod(code - thousands, 10)
        if not 0 <= value_type < len(_VALUE_BYTES) or kind > _SPARSE:
            continue
        if imaginary > 1 or not 0 < name_bytes <= _LONGEST_NAME:
            continue
        is_complex = imaginary == 1
        data_bytes = rows * columns * _VALUE_BYTES[value_type]
        if kind == _SPARSE:  # an entry is a row, a column, a real part and perhaps an imaginary one
            is_complex = is_complex or columns == 4
        elif is_complex:
            data_bytes *= 2
        return _Header(
            kind=kind,
            shape=(rows, columns),
            is_complex=is_complex,
            name_bytes=name_bytes,
            data_bytes=data_bytes,
        )
    return None


def recognises(head: bytes) -> bool:
    """Tell whether a file starts with a sensible header. The format has no signature."""
    return _parse_header(head) is not None


def _excerpt(file: BinaryIO, start: int, end: int) -> io.BytesIO:
    """Return a file of just the variable between these offsets."""
    file.seek(start)
    return io.BytesIO(file.read(end - start))


def _load(file: BinaryIO, start: int, end: int) -> Array:
    """Decode a variable as a dense matrix."""
    import scipy.io
    import scipy.sparse

    excerpt = _excerpt(file, start, end)
    with decoding(DAMAGED), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about indices that it goes on to refuse
        loaded = scipy.io.loadmat(excerpt)
    (matrix,) = loaded.values()
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _sparse_shape(file: BinaryIO, start: int, end: int) -> tuple[int, ...]:
    """Return the shape of a sparse variable, which is stored as its last entry."""
    import scipy.io

    excerpt = _excerpt(file, start, end)
    with decoding(DAMAGED):
        ((_, shape, _),) = scipy.io.whosmat(excerpt)
    if len(shape) != 2 or min(shape) < 0:
        raise ValueError(DAMAGED)
    return tuple(map(int, shape))


def variables(file: BinaryIO, check: ShapeCheck) -> dict[str, Variable]:
    """List the variables of a v4 file."""
    found = {}
    file_size = file.seek(0, 2)
    start = 0
    while start < file_size:
        file.seek(start)
        header = _parse_header(file.read(_HEADER_BYTES))
        if header is None:
            raise ValueError(DAMAGED)
        end = start + _HEADER_BYTES + header.name_bytes + header.data_bytes
        if end > file_size:
            raise ValueError(DAMAGED)
        name = file.read(header.name_bytes).strip(b"\0").decode("latin-1")
        load = partial(_load, file, start, end)
        if header.is_complex and header.kind == _SPARSE:
            found[name] = not_numeric(name, "sparse and complex")
        elif header.kind == _TEXT:
            found[name] = not_numeric(name, "text")
        elif header.kind == _SPARSE:
            check(header.shape[:1])  # the number of entries
            found[name] = Variable(_sparse_shape(file, start, end), load)
        else:
            found[name] = Variable(header.shape, load, is_complex=header.is_complex)
        start = end
    return found
