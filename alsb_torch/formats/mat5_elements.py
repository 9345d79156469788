"""The tagged elements of which MATLAB's v5 to v7 files are made.

An element is a tag of 8 bytes, with a type code and a size, and then its data, padded to a multiple
of 8 bytes. Data of up to 4 bytes may instead sit in the second half of the tag. Each variable is
one matrix element, perhaps inside a compressed one, whose data are further elements.
"""

import struct
import zlib
from abc import ABC, abstractmethod
from typing import BinaryIO

import numpy as np

from .guards import decoding
from .variables import Array

DAMAGED = "the MATLAB file is damaged or truncated"

_TAG_BYTES = 8
_MATRIX = 14
_COMPRESSED = 15
_DTYPES = {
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
    16: "u1",  # UTF-8, which names may be
}
_CHUNK_BYTES = 2**20  # that are read from the file at a time
_SLACK_BYTES = 2**16  # by which a variable may be longer than it declares: writers miscount


class Elements(ABC):
    """Reads elements one after another. ``byte_order`` is ``"<"`` or ``">"``."""

    def __init__(self, byte_order: str) -> None:
        self.byte_order = byte_order
        self._padding = 0  # of the last element, still to be skipped

    @abstractmethod
    def _read(self, size: int) -> memoryview:
        """Return exactly the next ``size`` bytes, or refuse the file."""

    def _tag(self) -> tuple[int, int, memoryview | None]:
        """Read a tag: the type code, the size in bytes, and the data if they sit in the tag."""
        tag = self._read(self._padding + _TAG_BYTES)[self._padding :]
        self._padding = 0
        code, size = struct.unpack(self.byte_order + "II", tag)
        small_size = code >> 16
        if small_size == 0:
            return code, size, None
        if small_size > 4:
            raise ValueError(DAMAGED)
        return code & 0xFFFF, small_size, tag[4 : 4 + small_size]

    def _data(self, size: int) -> memoryview:
        """Read the data that follow a tag."""
        self._padding = -size % 8
        return self._read(size)

    def open_matrix(self) -> int:
        """Read the tag of a matrix element, and return the size in bytes that it declares."""
        code, size, _ = self._tag()
        if code != _MATRIX:
            raise ValueError(DAMAGED)
        return size

    def flags(self) -> int:
        """Read the first of the two words that start a matrix. Their tag is always the same."""
        (flags,) = struct.unpack(self.byte_order + "8xI4x", self._read(_TAG_BYTES + 8))
        return int(flags)

    def numbers(self, most: int) -> Array:
        """Read an element of at most so many numbers, as a vector of the type that is stored."""
        code, size, data = self._tag()
        if code not in _DTYPES:
            raise ValueError(DAMAGED)
        dtype = np.dtype(self.byte_order + _DTYPES[code])
        if size > most * dtype.itemsize:
            raise ValueError(DAMAGED)
        if data is None:
            data = self._data(size)
        return np.frombuffer(data, dtype, count=size // dtype.itemsize)

    def sizes(self, most: int) -> tuple[int, ...]:
        """Read an element of at most so many 32-bit integers, none of them negative."""
        numbers = self.numbers(most)
        if numbers.dtype.kind == "f" or numbers.itemsize != 4 or (numbers < 0).any():
            raise ValueError(DAMAGED)
        return tuple(numbers.tolist())

    def skip(self) -> None:
        """Pass over an element of any type but a matrix."""
        _, size, data = self._tag()
        if data is None:
            self._data(size)


class MemoryElements(Elements):
    """Elements in memory. Their numbers are read-only views of it, which take no further room."""

    def __init__(self, content: bytearray, byte_order: str) -> None:
        super().__init__(byte_order)
        self._rest = memoryview(content).toreadonly()

    def _read(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise ValueError(DAMAGED)
        data = self._rest[:size]
        self._rest = self._rest[size:]
        return data


class FileElements(Elements):
    """The elements of the variable at ``offset`` in a file, inflated only as far as they are read.

    Attributes:
        end: The offset of the next variable.
        size: The number of bytes to which this variable claims to inflate.
    """

    def __init__(self, file: BinaryIO, offset: int, byte_order: str) -> None:
        super().__init__(byte_order)
        self._file = file
        self._inflater = None
        self._unread = _TAG_BYTES  # bytes of this variable that are still in the file
        file.seek(offset)
        code, self.size, _ = self._tag()
        self._unread = self.size
        self.end = offset + _TAG_BYTES + self.size
        if code == _COMPRESSED:
            self._inflater = zlib.decompressobj()
            self.size = self.open_matrix()
        elif code != _MATRIX:
            raise ValueError(DAMAGED)

    def _stored(self, most: int) -> bytes:
        """Read up to so many bytes as they are in the file."""
        data = self._file.read(min(most, self._unread, _CHUNK_BYTES))
        self._unread -= len(data)
        return data

    def _some(self, most: int) -> bytes:
        """Return from 1 to ``most`` further bytes, or none at the variable's end."""
        if self._inflater is None:
            return self._stored(most)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stored(_CHUNK_BYTES)
            with decoding(DAMAGED):
                data = self._inflater.decompress(packed, most)
            if data:
                return data
            if not packed and not self._inflater.eof:  # it stops short of its checksum
                raise ValueError(DAMAGED)
        return b""

    def _up_to(self, size: int) -> bytearray:
        """Return the next ``size`` bytes, or as many as the variable still has."""
        data = bytearray()
        while len(data) < size:
            piece = self._some(min(size - len(data), _CHUNK_BYTES))
            if not piece:
                break
            data += piece
        return data

    def _read(self, size: int) -> memoryview:
        data = self._up_to(size)
        if len(data) < size:
            raise ValueError(DAMAGED)
        return memoryview(data)

    def _rest(self, expected: int) -> bytearray:
        """Read the variable to its end, where zlib compares the checksum."""
        most = expected + _SLACK_BYTES
        data = self._up_to(most + 1)
        if len(data) > most:
            raise ValueError(DAMAGED)
        return data

    def verify(self) -> None:
        """After the last element, check that compressed data end and match their checksum."""
        if self._inflater is not None:
            self._rest(expected=0)

    def into_memory(self) -> MemoryElements:
        """Read all of the variable at once, in place of reading its elements from here."""
        return MemoryElements(self._rest(self.size), self.byte_order)
