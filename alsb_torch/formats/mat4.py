"""MATLAB's v4 files, which instruments still export. SciPy reads them."""

import mmap
import struct
import warnings
from typing import Any, BinaryIO

import numpy as np

from .guards import ShapeCheck, decoding
from .variables import Variable, in_memory, not_numeric

_HEADER_BYTES = 20
_LONGEST_NAME = 4095  # bytes
# A header starts with a decimal code: the byte order, 0, one of six types, and one of three kinds.
_CODES = {
    byte_order: {thousands + 10 * dtype + kind for dtype in range(6) for kind in range(3)}
    for byte_order, thousands in (("<", 0), (">", 1000))
}


def recognises(head: bytes) -> bool:
    """Tell whether a file starts with a sensible header. The format has no signature."""
    if len(head) < _HEADER_BYTES:
        return False
    for byte_order, codes in _CODES.items():
        code, _, _, is_complex, name_bytes = struct.unpack_from(byte_order + "5I", head)
        if code in codes and is_complex <= 1 and 0 < name_bytes <= _LONGEST_NAME:
            return True
    return False


def _variable(name: str, matrix: Any) -> Variable:
    """Describe what SciPy has read. A sparse matrix is unpacked only when it is loaded."""
    if isinstance(matrix, np.ndarray):
        return not_numeric(name, "text") if matrix.dtype.kind == "U" else in_memory(matrix)
    if matrix.dtype.kind == "c":
        return not_numeric(name, "sparse and complex")
    return Variable(matrix.shape, matrix.toarray)


def variables(file: BinaryIO, check: ShapeCheck) -> dict[str, Variable]:
    """Read all variables of a file."""
    import scipy.io

    # Unlike a file, a map allocates no more than there is when a false length is read from it.
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        check((len(view) // 8,))  # as doubles
        with decoding(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about indices that it goes on to refuse
            matrices = scipy.io.loadmat(view)
    return {name: _variable(name, matrix) for name, matrix in matrices.items()}
