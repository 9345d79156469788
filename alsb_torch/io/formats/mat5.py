"""Numeric variables of MATLAB files, from v5 to v7.

SciPy's reader trusts the lengths and type codes in a file: a damaged one can make it allocate
gigabytes or crash the interpreter. So plain arrays are read here, with each length checked against
the variable's shape first. Structs and cells go to SciPy in another process: see ``mat5_nested``.
"""

import contextlib
import math
import struct
import zlib
from functools import partial
from typing import BinaryIO

import numpy as np

from .mat5_nested import Nested
from .variables import Array, Variable, densify, refuse

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1"}  # 16 is UTF-8, which names may be
_MATRIX, _COMPRESSED = 14, 15
_NESTED, _SPARSE, _NUMERIC, _OPAQUE, _LOGICAL, _COMPLEX = (1, 2), 5, range(6, 16), 17, 0x200, 0x800
_DAMAGED = "the MATLAB file is damaged or truncated"


class _Element:
    """One top-level element of a v5 file, inflated only as far as it is read."""

    def __init__(self, file: BinaryIO, offset: int, order: str) -> None:
        self._file, self._order = file, order
        file.seek(offset)
        self._left, self._inflater = 8, None
        self.kind, self._left = struct.unpack(order + "II", self._read(8))
        self.end, self.size = offset + 8 + self._left, self._left
        if self.kind == _COMPRESSED:
            self._inflater = zlib.decompressobj()
            self.kind, self.size = struct.unpack(order + "II", self._read(8))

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
        if (code := _TYPES.get(kind)) is None or size > most * int(code[1]):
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


def _load(file: BinaryIO, offset: int, order: str) -> Array:
    element = _Element(file, offset, order)
    flags, shape, _ = element.header()
    count = math.prod(shape)
    array = element.numbers(count + 1)
    if flags & 0xFF == _SPARSE or (flags & _LOGICAL and array.dtype.char == "i"):  # or Octave's
        starts, values = element.numbers(count + 1), element.numbers(count + 1)
        mislabelled = flags & _LOGICAL and values.itemsize == 8  # MATLAB tags its bytes as doubles
        array = densify(shape, array, starts, None if mislabelled else values)
    elif len(array) != count:
        raise ValueError(_DAMAGED)
    element.finish()
    return array.reshape(shape, order="F")


def variables(file: BinaryIO) -> dict[str, Variable | Nested]:
    """List the top-level variables of a v5, v6 or v7 file."""
    file.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    offset, size = 128, file.seek(0, 2)
    found: dict[str, Variable | Nested] = {}
    while offset < size or order is None:
        if not order or (item := _Element(file, offset, order)).end > size or item.kind != _MATRIX:
            raise ValueError(_DAMAGED)
        flags, shape, name = item.header()
        if flags & 0xFF in _NESTED:
            found[name] = Nested(offset, item.end, item.size)
        elif flags & 0xFF in (_SPARSE, *_NUMERIC) and not flags & _COMPLEX:
            found[name] = Variable(shape, partial(_load, file, offset, order))
        else:
            found[name] = refuse(name, "complex" if flags & _COMPLEX else "text or an object")
        offset = item.end
    found.pop("", None)  # MATLAB's own workspace data
    return found
