"""MATLAB's files from v5 to v7: numeric arrays, at the top or inside structs and cells.

``scipy.io.loadmat`` is not used: one wrong type code makes it crash the interpreter, and a check
that prevents this has to read every element, which is all that there is to reading the file.

A file is a list of matrices, each perhaps compressed. A matrix is made of elements: a header
(flags, shape and name) and then, by its class:

    numeric, text   the values, column by column; then the imaginary ones, if it is complex
    sparse          the row of each entry, the start of each column, and the values as above
    cell            a matrix for each cell
    struct          the length of a field's name, the names, and a matrix for each field of each
                    struct in the array
    object          the name of its class, and then what a struct holds
    function        one matrix
    opaque          two more names, and one matrix. Its header has no shape
"""

import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np

from .guards import Note, ShapeCheck, decoding, require
from .variables import (
    MOST_AXES,
    Array,
    Named,
    Variable,
    densify,
    field_name,
    gather,
    in_memory,
    join_parts,
    not_numeric,
    stack,
)

_FILE_HEADER_BYTES = 128  # text, and at its end the version and the byte order
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}

# The type codes of elements. Those from 16 on are UTF-8, UTF-16 and UTF-32.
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
    16: "u1",
    17: "u2",
    18: "u4",
}

# The classes of matrices, in the lowest byte of the flags.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_TEXT = 4
_SPARSE = 5
_ARRAYS = range(_SPARSE, 16)
_FUNCTION = 16
_OPAQUE = 17
_TEXT_ELEMENTS = {_TEXT: 1, _OBJECT: 1, _FUNCTION: 0, _OPAQUE: 2}  # with which each of these starts

_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800

_TAG_BYTES = 8
_CHECKSUM_BYTES = 4
_PIECE_BYTES = 2**20  # that are inflated at a time
_HEAD_BYTES = 1024  # that hold a matrix's header
_MOST_BYTES_A_VALUE = 24  # a complex double, and its indices if it is sparse
_SPARE_BYTES = 2**21  # that even a tiny sparse matrix may have reserved
_SLACK_BYTES = 2**16  # by which a variable may be longer than it declares: writers miscount


class _Header(NamedTuple):
    """What a matrix says of itself. The defaults are for one that was never assigned."""

    byte_count: int = 0
    name: str = ""
    matlab_class: int | None = None
    shape: tuple[int, ...] = (1, 0)
    is_logical: bool = False
    is_complex: bool = False


class _Elements:
    """Reads elements one after another, as views of ``content`` that take no further room.

    An element is a tag, with a type code and a size, and then its data, padded to a multiple of 8
    bytes. Data of up to 4 bytes may instead sit in the second half of the tag.
    """

    def __init__(self, content: bytes | bytearray, byte_order: str) -> None:
        self._rest = memoryview(content).toreadonly()
        self._byte_order = byte_order

    def _take(self, size: int, padding: int = 0) -> memoryview:
        require(size <= len(self._rest))
        data = self._rest[:size]
        self._rest = self._rest[size + padding :]
        return data

    def word(self) -> int:
        """Read half of a tag."""
        return struct.unpack(self._byte_order + "I", self._take(4))[0]

    def numbers(self) -> Array:
        """Read an element, as a vector of the type that is stored."""
        size, code = divmod(self.word(), 2**16)
        require(code in _DTYPES and size <= 4)
        if size:
            data = self._take(size, padding=4 - size)
        else:
            size = self.word()
            data = self._take(size, padding=-size % 8)
        dtype = np.dtype(self._byte_order + _DTYPES[code])
        return np.frombuffer(data, dtype, count=size // dtype.itemsize)

    def sizes(self) -> tuple[int, ...]:
        """Read an element of a few 32-bit integers, none of them negative."""
        numbers = self.numbers()
        require(numbers.dtype.char in "iI" and 0 < len(numbers) <= MOST_AXES and min(numbers) >= 0)
        return tuple(numbers.tolist())

    def header(self) -> _Header:
        """Read the tag, the flags, the shape and the name with which a matrix starts."""
        require(self.word() == _MATRIX)
        byte_count = self.word()
        if byte_count == 0:
            return _Header()
        flags = self.sizes()[0]
        matlab_class = flags & 0xFF
        shape = () if matlab_class == _OPAQUE else self.sizes()
        return _Header(
            byte_count=byte_count,
            name=self.numbers().tobytes().decode("latin-1"),
            matlab_class=matlab_class,
            shape=shape,
            is_logical=bool(flags & _LOGICAL_FLAG),
            is_complex=bool(flags & _COMPLEX_FLAG),
        )


def recognises(head: bytes) -> bool:
    """Tell from its first bytes whether a file claims to be of v5 to v7."""
    return head.startswith(b"MATLAB ") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def _read_array(elements: _Elements, header: _Header, name: str) -> Variable:
    """Read a numeric or sparse matrix. A sparse one is unpacked when loaded, and must be real."""
    values = elements.numbers()
    # Octave gives a sparse logical matrix a numeric class. Its int32 rows give it away.
    if header.matlab_class == _SPARSE or (header.is_logical and values.dtype.char == "i"):
        rows = values
        starts = elements.numbers()
        values = elements.numbers()
        if header.is_complex:
            elements.numbers()
            return not_numeric(name, "sparse and complex")
        if header.is_logical and values.itemsize == 8:  # MATLAB tags its bytes as doubles
            values = np.ones(len(rows), bool)
        return Variable(header.shape, partial(densify, header.shape, rows, starts, values))
    if header.is_complex:
        imaginary = elements.numbers()
        require(len(imaginary) == len(values))
        values = join_parts(values, imaginary)
    with decoding():
        return in_memory(values.reshape(header.shape, order="F"))


def _read_field_names(elements: _Elements) -> list[str]:
    """Read the names of a struct's fields. A repeated ``y`` becomes ``_1_y``, as in SciPy."""
    length = elements.sizes()[0]
    padded = elements.numbers().tobytes()
    require(length > 0 or not padded)
    names = []
    uses: Counter[str] = Counter()
    for start in range(0, len(padded), length or 1):
        name = padded[start : start + length].partition(b"\0")[0].decode(errors="replace")
        names.append(f"_{uses[name]}_{name}" if uses[name] else name)
        uses[name] += 1
    return names


def _walk_struct(elements: _Elements, header: _Header, name: str) -> Iterator[Named]:
    """Read the rest of an array of structs, and yield the variables in each field."""
    fields = _read_field_names(elements)
    count = math.prod(header.shape)
    if not fields or count == 0:
        yield name, not_numeric(name, "empty")
        return
    for number in range(1, count + 1):
        for field in fields:
            yield from _walk(elements, elements.header(), field_name(name, field, number, count))


def _read_cell(elements: _Elements, name: str) -> Variable:
    """Read a whole matrix as one variable, which is unreadable unless it is an array."""
    header = elements.header()
    inside = dict(_walk(elements, header, name))
    if header.matlab_class in (_CELL, _STRUCT):
        return not_numeric(name, "a struct or a cell")
    return inside[name]


def _walk(elements: _Elements, header: _Header, name: str) -> Iterator[Named]:
    """Read the rest of a matrix: a struct gives a variable a field, and a cell array one stack.

    What is of no use is read through all the same, since some writers misstate its size.
    """
    if header.matlab_class is None:
        yield name, in_memory(np.empty(header.shape))
    elif header.matlab_class in _ARRAYS:
        yield name, _read_array(elements, header, name)
    elif header.matlab_class == _STRUCT:
        yield from _walk_struct(elements, header, name)
    elif header.matlab_class == _CELL:
        cells = [_read_cell(elements, name) for _ in range(math.prod(header.shape))]
        yield name, stack(name, cells)
    else:
        require(header.matlab_class in _TEXT_ELEMENTS)
        for _ in range(_TEXT_ELEMENTS[header.matlab_class]):
            elements.numbers()
        if header.matlab_class == _OBJECT:
            dict(_walk_struct(elements, header, name))
        elif header.matlab_class != _TEXT:
            _read_cell(elements, name)
        yield name, not_numeric(name, "text or an object")


class _File:
    """The matrices at the top of a file, each known by its offset."""

    def __init__(self, file: BinaryIO, check: ShapeCheck) -> None:
        file.seek(_FILE_HEADER_BYTES - 2)
        mark = file.read(2)
        require(mark in _BYTE_ORDERS)
        self._file = file
        self._byte_order = _BYTE_ORDERS[mark]
        self._check = check
        self._bytes_in_memory = 0

    def _tag(self, offset: int) -> tuple[int, int]:
        """Read a type code and a size."""
        self._file.seek(offset)
        tag = _Elements(self._file.read(_TAG_BYTES), self._byte_order)
        return tag.word(), tag.word()

    def _open(self, offset: int, most: int, is_whole: bool = True) -> _Elements:
        """Read at most so many inflated bytes. A whole matrix must end with its checksum."""
        code, size = self._tag(offset)
        if code != _COMPRESSED:
            self._file.seek(offset)
            return _Elements(self._file.read(min(_TAG_BYTES + size, most)), self._byte_order)
        if not is_whole:  # a false checksum shall spoil this matrix, and not the list of them all
            size -= _CHECKSUM_BYTES
        inflater = zlib.decompressobj()
        content = bytearray()
        while size > 0 and len(content) < most and not inflater.eof:
            piece_bytes = min(size, most, _PIECE_BYTES)
            size -= piece_bytes
            with decoding():
                content += inflater.decompress(self._file.read(piece_bytes), most - len(content))
        require(inflater.eof or not is_whole)
        return _Elements(content, self._byte_order)

    def headers(self) -> Iterator[tuple[int, _Header]]:
        """Yield the offset and the header of each matrix."""
        file_size = self._file.seek(0, 2)
        offset = _FILE_HEADER_BYTES
        while offset < file_size:
            header = self._open(offset, _HEAD_BYTES, is_whole=False).header()
            end = offset + _TAG_BYTES + self._tag(offset)[1]
            require(header.byte_count > 0 and end <= file_size)
            yield offset, header
            offset = end

    def _load_array(self, offset: int, shape: tuple[int, ...]) -> Array:
        elements = self._open(offset, _MOST_BYTES_A_VALUE * math.prod(shape) + _SPARE_BYTES)
        header = elements.header()
        return _read_array(elements, header, header.name).load()

    def contents(self, offset: int, header: _Header) -> Iterator[Named]:
        """Yield the arrays in a matrix.

        A plain array stays in the file until it is loaded. A struct or cell must be read whole to
        be listed, so the sizes of all those are checked together first.
        """
        name = header.name
        if header.matlab_class in (_CELL, _STRUCT):
            self._check(((self._bytes_in_memory + header.byte_count) // 8,))  # as doubles
            self._bytes_in_memory += header.byte_count
            elements = self._open(offset, header.byte_count + _SLACK_BYTES)
            yield from _walk(elements, elements.header(), name)
        elif header.is_complex and header.matlab_class == _SPARSE:
            yield name, not_numeric(name, "sparse and complex")
        elif header.matlab_class in _ARRAYS:
            load = partial(self._load_array, offset, header.shape)
            yield name, Variable(header.shape, load, is_complex=header.is_complex)
        else:
            yield name, not_numeric(name, "text or an object")


def variables(file: BinaryIO, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the arrays of a v5, v6 or v7 file. Of two variables with one name, the last counts."""
    top = _File(file, check)
    parts = {header.name: top.contents(offset, header) for offset, header in top.headers()}
    parts.pop("", None)  # MATLAB's own data on the objects in the file
    return gather(parts, note)
