"""MATLAB's files from v5 to v7: numeric arrays, at the top or inside structs and cells.

SciPy's reader trusts the lengths and type codes in a file, so a damaged one can make it allocate
gigabytes or crash the interpreter. This reader checks each length before it allocates.

A matrix element holds a header (flags, shape and name) and then, by its class:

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
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np

from .guards import Note, ShapeCheck
from .mat5_elements import DAMAGED, Elements, FileElements
from .variables import (
    Array,
    Named,
    Variable,
    densify,
    field_name,
    gather,
    join_parts,
    not_numeric,
    stack,
)

_FILE_HEADER_BYTES = 128  # text, and at its end the version and the byte order
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}

# The classes, in the lowest byte of the flags.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_TEXT = 4
_SPARSE = 5
_NUMERIC = range(6, 16)
_FUNCTION = 16
_OPAQUE = 17

_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800

_MOST_AXES = 32  # as in NumPy 1
_LONGEST_NAME = 4096  # bytes
_MOST_FIELD_BYTES = 2**28  # for all names of a struct's fields
_SPARE_ENTRIES = 2**16  # that even a tiny sparse matrix may have reserved
_BYTES_A_NUMBER = 8  # at most

_EMPTY = Variable((1, 0), partial(np.empty, (1, 0)))


class _Header(NamedTuple):
    """What a matrix element says of itself."""

    name: str
    matlab_class: int
    shape: tuple[int, ...]
    is_logical: bool
    is_complex: bool

    @property
    def is_array(self) -> bool:
        """Whether it holds numbers, densely or sparsely."""
        return self.matlab_class == _SPARSE or self.matlab_class in _NUMERIC

    @property
    def is_container(self) -> bool:
        """Whether it is a cell array or an array of structs."""
        return self.matlab_class in (_CELL, _STRUCT)


def recognises(head: bytes) -> bool:
    """Tell from its first bytes whether a file claims to be of v5 to v7."""
    return head.startswith(b"MATLAB ") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def _read_header(elements: Elements) -> _Header:
    """Read the flags, the shape and the name with which a matrix element starts."""
    flags = elements.flags()
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else elements.sizes(_MOST_AXES)
    name = elements.numbers(_LONGEST_NAME).tobytes().decode("latin-1")
    return _Header(
        name=name,
        matlab_class=matlab_class,
        shape=shape,
        is_logical=bool(flags & _LOGICAL_FLAG),
        is_complex=bool(flags & _COMPLEX_FLAG),
    )


def _read_array(elements: Elements, header: _Header) -> Variable:
    """Read a numeric or sparse matrix. A sparse one is unpacked when loaded, and must be real."""
    count = math.prod(header.shape)
    most = max(count + 1, _SPARE_ENTRIES)
    first = elements.numbers(most)
    # Octave gives a sparse logical matrix a numeric class. Its int32 rows give it away.
    if header.matlab_class == _SPARSE or (header.is_logical and first.dtype.char == "i"):
        starts = elements.numbers(most)
        values = elements.numbers(most)
        if header.is_complex:
            elements.skip()
            return not_numeric(header.name, "sparse and complex")
        if header.is_logical and values.itemsize == 8:  # MATLAB tags its bytes as doubles
            values = np.ones(len(first), bool)
        return Variable(header.shape, partial(densify, header.shape, first, starts, values))
    if len(first) != count:
        raise ValueError(DAMAGED)
    if header.is_complex:
        imaginary = elements.numbers(most)
        if len(imaginary) != count:
            raise ValueError(DAMAGED)
        first = join_parts(first, imaginary)
    load = partial(first.reshape, header.shape, order="F")
    return Variable(header.shape, load, is_complex=header.is_complex)


def _read_field_names(elements: Elements) -> list[str]:
    """Read the names of a struct's fields. A repeated ``y`` becomes ``_1_y``, as in SciPy."""
    lengths = elements.sizes(1)
    padded = elements.numbers(_MOST_FIELD_BYTES).tobytes()
    if not padded:
        return []
    if not lengths or lengths[0] == 0:
        raise ValueError(DAMAGED)
    length = lengths[0]
    names = []
    uses: Counter[str] = Counter()
    for index in range(len(padded) // length):
        stored = padded[index * length : (index + 1) * length]
        name = stored.partition(b"\0")[0].decode(errors="replace")
        names.append(f"_{uses[name]}_{name}" if uses[name] else name)
        uses[name] += 1
    return names


def _read_next_header(elements: Elements) -> _Header | None:
    """Start on a matrix inside another. One that was never assigned has no header."""
    if elements.open_matrix() == 0:
        return None
    return _read_header(elements)


def _read_leaf(elements: Elements, header: _Header | None, name: str) -> Variable:
    """Read the rest of a matrix as one variable, which is unreadable unless it is an array.

    What is of no use is read through all the same, since some writers misstate the size in the
    tag of an inner matrix.
    """
    if header is None:
        return _EMPTY
    if header.is_array:
        return _read_array(elements, header)
    if header.matlab_class == _TEXT:
        elements.skip()
        return not_numeric(name, "text")

    if header.matlab_class == _CELL:
        inner_count = math.prod(header.shape)
    elif header.matlab_class == _STRUCT:
        inner_count = math.prod(header.shape) * len(_read_field_names(elements))
    elif header.matlab_class == _OBJECT:
        elements.skip()
        inner_count = math.prod(header.shape) * len(_read_field_names(elements))
    elif header.matlab_class == _FUNCTION:
        inner_count = 1
    elif header.matlab_class == _OPAQUE:
        elements.skip()
        elements.skip()
        inner_count = 1
    else:
        raise ValueError(DAMAGED)
    for _ in range(inner_count):
        _read_leaf(elements, _read_next_header(elements), name)
    return not_numeric(name, "a struct or a cell" if header.is_container else "an object")


def _walk(elements: Elements, header: _Header | None, name: str) -> Iterator[Named]:
    """Read the rest of a matrix: a struct gives a variable a field, and a cell array one stack."""
    if header is None or not header.is_container:
        yield name, _read_leaf(elements, header, name)
        return
    count = math.prod(header.shape)
    if header.matlab_class == _CELL:
        cells = [_read_leaf(elements, _read_next_header(elements), name) for _ in range(count)]
        yield name, stack(name, cells) if cells else not_numeric(name, "empty")
        return
    fields = _read_field_names(elements)
    if not fields or count == 0:
        yield name, not_numeric(name, "empty")
        return
    for number in range(1, count + 1):
        for field in fields:
            inner_name = field_name(name, field, number, count)
            yield from _walk(elements, _read_next_header(elements), inner_name)


class _File:
    """The variables at the top of a file, each known by its offset."""

    def __init__(self, file: BinaryIO, check: ShapeCheck) -> None:
        file.seek(_FILE_HEADER_BYTES - 2)
        mark = file.read(2)
        if mark not in _BYTE_ORDERS:
            raise ValueError(DAMAGED)
        self._file = file
        self._byte_order = _BYTE_ORDERS[mark]
        self._check = check
        self._bytes_in_memory = 0

    def _open(self, offset: int) -> FileElements:
        return FileElements(self._file, offset, self._byte_order)

    def headers(self) -> Iterator[tuple[int, _Header]]:
        """Yield the offset and the header of each variable."""
        file_size = self._file.seek(0, 2)
        offset = _FILE_HEADER_BYTES
        while offset < file_size:
            elements = self._open(offset)
            if elements.end > file_size:
                raise ValueError(DAMAGED)
            yield offset, _read_header(elements)
            offset = elements.end

    def _load_array(self, offset: int) -> Array:
        elements = self._open(offset)
        variable = _read_array(elements, _read_header(elements))
        elements.verify()
        return variable.load()

    def contents(self, offset: int, header: _Header) -> Iterator[Named]:
        """Yield the arrays in a variable.

        A plain array stays in the file until it is loaded. A struct or cell must be read whole to
        be listed, so the sizes of all those are checked together first.
        """
        name = header.name
        if header.is_container:
            stored = self._open(offset)
            self._check(((self._bytes_in_memory + stored.size) // _BYTES_A_NUMBER,))
            self._bytes_in_memory += stored.size
            elements = stored.into_memory()
            yield from _walk(elements, _read_header(elements), name)
        elif header.is_complex and header.matlab_class == _SPARSE:
            yield name, not_numeric(name, "sparse and complex")
        elif header.is_array:
            load = partial(self._load_array, offset)
            yield name, Variable(header.shape, load, is_complex=header.is_complex)
        else:
            yield name, not_numeric(name, "text or an object")


def variables(file: BinaryIO, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the arrays of a v5, v6 or v7 file. Of two variables with one name, the last counts."""
    top = _File(file, check)
    parts = {header.name: top.contents(offset, header) for offset, header in top.headers()}
    parts.pop("", None)  # MATLAB's own data on the objects in the file
    return gather(parts.items(), note)
