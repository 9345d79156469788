"""Numeric variables of MATLAB files, from v5 to v7.3.

SciPy's reader trusts the lengths and type codes in a file: a damaged one can make it allocate
gigabytes or crash the interpreter. So the few v5 elements that we need are read here, with each
length checked against the variable's shape first.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TEXT_TYPE, _MATRIX, _COMPRESSED = 16, 14, 15
_SPARSE, _NUMERIC, _OPAQUE, _COMPLEX = 5, range(6, 16), 17, 0x800
_DAMAGED = "the MATLAB file is damaged or truncated"


class Variable(NamedTuple):
    """An array in a file: its shape from the header, and the way to load it."""

    shape: tuple[int, ...]
    load: Callable[[], Array]


def _refuse(name: str, kind: str) -> Variable:
    def load() -> Array:
        raise ValueError(f"variable {name!r} is {kind}, not an array of real numbers")

    return Variable((), load)


def _densify(shape: tuple[int, ...], rows: Array, starts: Array, values: Array) -> Array:
    from scipy.sparse import csc_array

    matrix = csc_array((values.astype(float), rows.astype(int), starts.astype(int)), shape=shape)
    matrix.check_format()
    return matrix.toarray()


class _Element:
    """One top-level element of a v5 file, inflated only as far as it is read."""

    def __init__(self, file: BinaryIO, offset: int, order: str) -> None:
        self._file, self._order = file, order
        file.seek(offset)
        self._left, self._inflater = 8, None
        self.kind, self._left = struct.unpack(order + "II", self._read(8))
        self.end = offset + 8 + self._left
        if self.kind == _COMPRESSED:
            self._inflater = zlib.decompressobj()
            self.kind, _ = struct.unpack(order + "II", self._read(8))

    def _next(self, size: int) -> bytes:
        if self._inflater is not None and self._inflater.unconsumed_tail:
            return self._inflater.decompress(self._inflater.unconsumed_tail, size)
        raw = self._file.read(min(self._left, 2**20, size if self._inflater is None else 2**20))
        self._left -= len(raw)
        data = raw if self._inflater is None else self._inflater.decompress(raw, size)
        if not raw and not data:
            raise ValueError(_DAMAGED)
        return data

    def _read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            data += self._next(size - len(data))
        return data

    def finish(self) -> None:
        """Read on to the checksum of compressed data."""
        for _ in range(64):
            if self._inflater is None or self._inflater.eof:
                return
            with contextlib.suppress(ValueError):
                self._next(8)
        raise ValueError(_DAMAGED)

    def numbers(self, most: int) -> Array:
        """Read the next part, which may hold at most so many numbers."""
        tag = self._read(8)
        kind, size = struct.unpack(self._order + "II", tag)
        small = kind >> 16  # up to four bytes sit in the tag itself
        kind, size = (kind & 0xFFFF, small) if small else (kind, size)
        code = "u1" if kind == _TEXT_TYPE else _TYPES.get(kind)
        if code is None or size > most * int(code[1]):
            raise ValueError(_DAMAGED)
        data = tag[4:] if small else self._read(size + -size % 8)
        return np.frombuffer(data, self._order + code, size // int(code[1]))

    def header(self) -> tuple[int, tuple[int, ...], str]:
        """Read the flags, the shape and the name."""
        flags = int(self.numbers(2)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers(32)))
        if any(length < 0 for length in shape):
            raise ValueError(_DAMAGED)
        return flags, shape, self.numbers(4096).tobytes().decode("latin-1")


def _load_v5(file: BinaryIO, offset: int, order: str) -> Array:
    element = _Element(file, offset, order)
    flags, shape, _ = element.header()
    count = math.prod(shape)
    if flags & 0xFF == _SPARSE:
        array = _densify(shape, *(element.numbers(count + 1) for _ in range(3)))
    else:
        array = element.numbers(count)
        if len(array) != count:
            raise ValueError(_DAMAGED)
    element.finish()
    return array.reshape(shape, order="F")


def variables_v5(file: BinaryIO) -> dict[str, Variable]:
    """List the variables of a v5, v6 or v7 file."""
    file.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    offset, size, found = 128, file.seek(0, 2), {}
    while offset < size or order is None:
        if order is None or (element := _Element(file, offset, order)).end > size:
            raise ValueError(_DAMAGED)
        if element.kind != _MATRIX:
            raise ValueError(_DAMAGED)
        flags, shape, name = element.header()
        if flags & _COMPLEX:
            found[name] = _refuse(name, "complex")
        elif flags & 0xFF == _SPARSE or flags & 0xFF in _NUMERIC:
            found[name] = Variable(shape, partial(_load_v5, file, offset, order))
        else:
            found[name] = _refuse(name, "text, a cell, a struct or an object")
        offset = element.end
    found.pop("", None)  # MATLAB's own workspace data
    return found


def _load_dataset(dataset: Any, most: int) -> Array:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"variable {dataset.name[1:]!r} keeps its data in another file")
    if dataset.size > most or math.prod(dataset.chunks or ()) > max(4 * most, 2**22):
        raise ValueError(_DAMAGED)
    return np.asarray(dataset[()]).T  # HDF5 holds MATLAB's arrays transposed


def _variable_v73(name: str, item: Any) -> Variable:
    kind = item.attrs.get("MATLAB_class")
    if "MATLAB_sparse" in item.attrs and "data" in item:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        parts = (_load_dataset(item[part], math.prod(shape) + 1) for part in ("ir", "jc", "data"))
        return Variable(shape, lambda: _densify(shape, *parts))
    if not hasattr(item, "dtype") or item.dtype.kind not in "biuf" or kind in (b"char", "char"):
        return _refuse(name, "complex, text, a cell or a struct")
    if item.attrs.get("MATLAB_empty"):
        return _refuse(name, "empty")
    return Variable(item.shape[::-1], partial(_load_dataset, item, math.prod(item.shape)))


@contextlib.contextmanager
def variables_v73(file: BinaryIO) -> Iterator[dict[str, Variable]]:
    """List the variables of a v7.3 file, which is HDF5."""
    import h5py

    with h5py.File(file, "r") as root:
        yield {
            name: _variable_v73(name, root[name])
            for name in root
            if not name.startswith("#") and isinstance(root.get(name, getlink=True), h5py.HardLink)
        }
