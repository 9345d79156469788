"""Octave's text format, which is what its ``save`` writes unless told otherwise.

A file is a list of entries such as this one. The fields of a struct and the cells of a cell array
are the entries that follow it::

    # name: y
    # type: matrix
    # rows: 2
    # columns: 3
     1.5 2 3
     4 5 6
"""

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from .encoding import decode
from .guards import DAMAGED, Note, require
from .variables import MOST_AXES, Array, Named, Variable, field_name, gather, not_numeric, stack

_RANGE_TOLERANCE = 1e-9  # of a step, so that rounding does not lose the last number of 0:0.1:0.3

_ENTRY_START = re.compile(
    r"^[ \t]*[#%] *name: *(?P<name>\S+)\s*?\n\s*[#%] *type: *(?:global )?(?P<kind>.*)", re.MULTILINE
)
_KEYWORD = re.compile(r"\s*[#%] *(?P<key>\w+): *(?P<value>.*)")
_NEXT_LINE = re.compile(r"\s*(.*)")
_COMMENT = re.compile(r"^[ \t]*[#%].*", re.MULTILINE)
_LENGTH = re.compile(r"# *length: *(\d{1,100})")
_STRING_LENGTH = re.compile(r"# length: (\d+)\n")
_SIZE = re.compile("[0-9]{1,18}")
_DENSE_KIND = re.compile(r"(?:(?:float|bool|u?int\d+) )?(?:scalar|matrix)|bool")
_SCATTERED_KIND = re.compile(r"(?:sparse(?: bool)?|(?:float )?diagonal|permutation) matrix")
_ANY_KIND = re.compile(
    r"([a-z0-9]+[ _])*"
    r"(scalar|matrix|bool|string|struct|cell|range|function handle|class|object)\s*",
    re.ASCII,
)


class _Entry:
    """One ``# name:`` and its text up to the next.

    Attributes:
        name: The variable's or the field's.
        kind: Its ``# type:``.
        line: The number of the line on which the body starts.
        body: The text after the type.
        keywords: The ``# key: value`` lines that start the body. The line after ``# ndims:`` is
            under "shape".
        members: The entries of its fields or cells.
    """

    def __init__(self, *, name: str, kind: str, line: int, body: str) -> None:
        self.name = name
        self.kind = kind
        self.line = line
        self.body = body
        self.members: list[_Entry] = []
        self.keywords: dict[str, str] = {}
        position = 0
        while keyword := _KEYWORD.match(body, position):
            self.keywords[keyword["key"]] = keyword["value"].strip()
            position = keyword.end()
            lengths = _NEXT_LINE.match(body, position) if keyword["key"] == "ndims" else None
            if lengths:
                self.keywords["shape"] = lengths[1]
                position = lengths.end()
        self._numbers_start = position

    def sizes(self, key: str) -> tuple[int, ...]:
        """Return the one or more whole numbers that a keyword gives."""
        words = self.keywords.get(key, "").split()
        if not 0 < len(words) <= MOST_AXES or not all(map(_SIZE.fullmatch, words)):
            raise ValueError(f"{DAMAGED}: line {self.line} is not followed by a size")
        return tuple(map(int, words))

    def shape(self) -> tuple[int, ...]:
        """Return the shape, in whichever way it is stated."""
        if "shape" in self.keywords:
            return self.sizes("shape")
        if "size" in self.keywords:
            return self.sizes("size") * 2
        return self.sizes("rows") + self.sizes("columns")

    def numbers(self, count: int) -> Array:
        """Return the numbers after the keywords, of which there must be so many."""
        first_line = self.line + self.body.count("\n", 0, self._numbers_start)
        lines = _COMMENT.sub("", self.body[self._numbers_start :]).split("\n")
        values = np.fromiter(_parse(lines, first_line), float)
        if len(values) != count:
            raise ValueError(f"{DAMAGED}: {self.name!r} has {len(values)} numbers, not {count}")
        return values


def _parse(lines: list[str], first_line: int) -> Iterator[float]:
    """Yield the numbers in these lines."""
    for number, line in enumerate(lines, first_line):
        for word in line.replace("NA", "NaN").split():
            try:
                yield float(word)
            except ValueError:
                raise ValueError(f"line {number}: {word[:40]!r} is not a number") from None


def recognises(head: bytes) -> bool:
    """Tell from its first bytes whether a file is Octave's text.

    An instrument's comments may hold a ``# name:`` and a ``# type:`` as well. So Octave must have
    signed the file, or else the type must be one of Octave's, with only comments above it.
    """
    try:
        text = decode(head)
    except ValueError:
        return False
    start = _ENTRY_START.search(text)
    if not start:
        return False
    above = text[: start.start()]
    if "Created by Octave" in above:
        return True
    return bool(_ANY_KIND.fullmatch(start["kind"])) and not _COMMENT.sub("", above).strip()


def _end_of_string(text: str, body_start: int) -> int:
    """Return where a string's characters end. They may themselves look like an entry."""
    length = _STRING_LENGTH.search(text, body_start, body_start + 60)
    if not length:
        return body_start
    size = int(length[1])  # in bytes of UTF-8
    encoded = text[length.end() : length.end() + size].encode()
    return length.end() + len(encoded[:size].decode(errors="ignore"))


def _entries(text: str) -> Iterator[_Entry]:
    """Cut a file into its entries, all on one level."""
    line = 1
    body_start = 0
    start = _ENTRY_START.search(text)
    while start:
        line += text.count("\n", body_start, start.end())
        body_start = start.end()
        kind = start["kind"].strip()
        search_from = _end_of_string(text, body_start) if "string" in kind else body_start
        following = _ENTRY_START.search(text, search_from)
        body_end = following.start() if following else len(text)
        yield _Entry(name=start["name"], kind=kind, line=line, body=text[body_start:body_end])
        start = following


def _member_count(entry: _Entry) -> int:
    """Count a cell array's cells, the fields of a struct or object, or a function's captures."""
    if entry.kind == "cell":
        return math.prod(entry.shape())
    if "string" in entry.kind:
        return 0
    length = _LENGTH.search(entry.body)
    return int(length[1]) if length else 0


def _nest(entries: Iterator[_Entry]) -> Iterator[_Entry]:
    """Yield the entries of one level, each with its members from those that follow it."""
    for entry in entries:
        count = _member_count(entry)
        entry.members = [member for _, member in zip(range(count), _nest(entries), strict=False)]
        if len(entry.members) < count:
            raise ValueError(
                f"{DAMAGED}: {entry.name!r} has {len(entry.members)} members, not {count}"
            )
        yield entry


def _load_dense(entry: _Entry, shape: tuple[int, ...]) -> Array:
    """Under ``# ndims:`` the numbers run column by column, and under ``# rows:`` row by row."""
    values = entry.numbers(math.prod(shape))
    return values.reshape(shape, order="F" if "shape" in entry.keywords else "C")


def _load_scattered(entry: _Entry, shape: tuple[int, ...]) -> Array:
    """Unpack a sparse, diagonal or permutation matrix. Its rows and columns count from 1."""
    require(len(shape) == 2)
    rows = columns = np.arange(1, min(shape) + 1)
    if "sparse" in entry.kind:
        count = entry.sizes("nnz")[0]
        rows, columns, values = entry.numbers(3 * count).reshape(count, 3).T
    elif "diagonal" in entry.kind:
        values = entry.numbers(len(rows))
    else:  # the place of the 1 in each row, or with "# orient: c" in each column
        columns = entry.numbers(len(rows))
        values = np.ones(len(rows))
    for places, length in ((rows, shape[0]), (columns, shape[1])):
        is_valid = (places >= 1) & (places <= length) & (places == places.round())
        require(bool(is_valid.all()), f"{DAMAGED}: {entry.name!r} has an entry outside its size")
    matrix = np.zeros(shape)
    matrix[rows.astype(int) - 1, columns.astype(int) - 1] = values
    return matrix.T if entry.keywords.get("orient") == "c" else matrix


def _range(name: str, entry: _Entry) -> Variable:
    """Describe the row vector ``base:step:limit``."""
    base, limit, step = entry.numbers(3).tolist()
    steps = (limit - base) / step if step else math.inf
    if not math.isfinite(steps) or not math.isfinite(step):
        return not_numeric(name, "an endless range")
    count = max(math.floor(steps + _RANGE_TOLERANCE) + 1, 0)
    return Variable((1, count), lambda: base + step * np.arange(count)[None])


def _leaf(name: str, entry: _Entry) -> Variable:
    """Describe an entry as one variable, which is unreadable unless it is a real array."""
    if _DENSE_KIND.fullmatch(entry.kind):
        shape = entry.shape() if entry.kind.endswith("matrix") else (1, 1)
        return Variable(shape, partial(_load_dense, entry, shape))
    if _SCATTERED_KIND.fullmatch(entry.kind):
        return Variable(entry.shape(), partial(_load_scattered, entry, entry.shape()))
    if entry.kind in ("range", "double_range"):
        return _range(name, entry)
    return not_numeric(name, f"of type {entry.kind[:40]!r}")


def _walk(name: str, entry: _Entry) -> Iterator[Named]:
    """Yield the arrays in an entry: a variable for each field, and one stack for a cell array."""
    if entry.kind == "scalar struct" and entry.members:
        for field in entry.members:
            yield from _walk(f"{name}.{field.name}", field)
    elif entry.kind == "struct" and entry.members:
        for field in entry.members:  # a cell array of the field's value in each struct
            for number, value in enumerate(field.members, 1):
                yield from _walk(field_name(name, field.name, number, len(field.members)), value)
    elif entry.kind == "cell":
        yield name, stack(name, [_leaf(name, cell) for cell in entry.members])
    else:
        yield name, _leaf(name, entry)


def variables(raw: bytes, note: Note) -> dict[str, Variable]:
    """List the arrays of a file. After ``save -append``, the last value of a name counts."""
    try:
        parts = {entry.name: _walk(entry.name, entry) for entry in _nest(_entries(decode(raw)))}
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    return gather(parts, note)
