"""Octave's text format, which is what its ``save`` writes unless told otherwise."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..guards import Note
from .encoding import decode
from .variables import Array, Named, Variable, gather, refuse, stack

_START = re.compile(
    r"^[ \t]*[#%] *name: *(\S+)\s*?\n\s*[#%] *type: *(?:global )?(.*)", re.MULTILINE
)
_KEYWORD = re.compile(r"\s*[#%] *(\w+): *(.*)")
_COMMENT = re.compile(r"^[ \t]*[#%].*", re.MULTILINE)
_DENSE = re.compile(r"(?:(?:float|bool|u?int\d+) )?(?:scalar|matrix)|bool")
_DAMAGED = "the Octave file is damaged or truncated"


@dataclass
class _Entry:
    """A ``# name:`` and all up to the next one. The members of a struct are entries that follow."""

    name: str
    kind: str
    line: int  # on which the body starts
    body: str

    def keywords(self) -> tuple[dict[str, str], int]:
        """Return the ``# key: value`` lines, and where the rest of the body starts."""
        found: dict[str, str] = {}
        at = 0
        while match := _KEYWORD.match(self.body, at):
            found[match[1]], at = match[2].strip(), match.end()
            if match[1] == "ndims" and (lengths := re.compile(r"\s*(.*)").match(self.body, at)):
                found["shape"], at = lengths[1], lengths.end()
        return found, at

    def whole(self, *keys: str) -> tuple[int, ...]:
        """Return the whole numbers that these keywords give."""
        keywords = self.keywords()[0]
        words = [word for key in keys for word in keywords.get(key, "").split() or ["?"]]
        if len(words) > 32 or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
            raise ValueError(f"{_DAMAGED}: line {self.line} is not followed by a size")
        return tuple(map(int, words))

    def shape(self) -> tuple[int, ...]:
        """Return the size, in whichever way it is stated."""
        return (
            self.whole("shape") if "shape" in self.keywords()[0] else self.whole("rows", "columns")
        )

    def numbers(self, count: int) -> Array:
        """Return the body's numbers, of which there must be so many."""
        at = self.keywords()[1]
        first = self.line + self.body.count("\n", 0, at)
        values = np.empty(min(count, len(self.body)))
        filled = 0
        for number, line in enumerate(_COMMENT.sub("", self.body[at:]).split("\n"), first):
            words = line.replace("NA", "NaN").split()
            if filled + len(words) <= len(values):
                try:
                    values[filled : filled + len(words)] = list(map(float, words))
                except ValueError as error:
                    word = str(error).partition(": ")[2][:40]
                    raise ValueError(f"line {number}: {word} is not a number") from None
            filled += len(words)
        if filled != count:
            raise ValueError(f"{_DAMAGED}: {self.name!r} has {filled} numbers, not {count}")
        return values


def recognises(head: bytes) -> bool:
    """Tell whether a variable's ``# name:`` and ``# type:`` come first, after any comments."""
    try:
        text = decode(head)
    except ValueError:
        return False
    if not (start := _START.search(text)):
        return False
    # An instrument's comments may hold a name and a type as well.
    kinds = r"scalar|matrix|bool|string|struct|cell|range|function handle|class|object"
    is_signed = "Created by Octave" in text[: start.start()]
    return (
        is_signed
        or bool(re.fullmatch(rf"([a-z0-9]+[ _])*({kinds})\s*", start[2], re.ASCII))
        and (not _COMMENT.sub("", text[: start.start()]).strip())
    )


def _entries(text: str) -> Iterator[_Entry]:
    start, line, counted = _START.search(text), 1, 0
    while start:
        line, counted = line + text.count("\n", counted, start.end()), start.end()
        following = _START.search(text, counted)
        if "string" in start[2] and (
            head := re.search(r"# length: (\d+)\n", text[counted : counted + 60])
        ):
            # The text itself may look like a variable. Its length counts bytes.
            at, size = counted + head.end(), int(head[1])
            inside = text[at : at + size].encode()[:size].decode(errors="ignore")
            following = _START.search(text, at + len(inside))
        body = text[counted : following.start() if following else None]
        yield _Entry(start[1], start[2].strip(), line, body)
        start = following


def _dense(entry: _Entry, shape: tuple[int, ...]) -> Array:
    order = "F" if "shape" in entry.keywords()[0] else "C"  # one a line, or laid out in rows
    values = entry.numbers(math.prod(shape))
    return values.reshape(shape[::-1]).T if order == "F" else values.reshape(shape)


def _scatter(
    entry: _Entry, shape: tuple[int, ...], rows: Array, columns: Array, values: Array | int
) -> Array:
    """Return the matrix with these entries, whose places count from 1."""
    for places, length in zip((rows, columns), shape, strict=True):
        if not ((places >= 1) & (places <= length) & (places == places.round())).all():
            raise ValueError(f"{_DAMAGED}: {entry.name!r} has an entry outside its size")
    matrix = np.zeros(shape)
    matrix[rows.astype(int) - 1, columns.astype(int) - 1] = values
    return matrix


def _sparse(entry: _Entry) -> Array:
    return _scatter(
        entry, entry.shape(), *entry.numbers(3 * entry.whole("nnz")[0]).reshape(-1, 3).T
    )


def _diagonal(entry: _Entry) -> Array:
    values = entry.numbers(min(entry.shape()))
    places = np.arange(1, len(values) + 1)
    return _scatter(entry, entry.shape(), places, places, values)


def _permutation(entry: _Entry, side: int) -> Array:
    matrix = _scatter(entry, (side, side), np.arange(1, side + 1), entry.numbers(side), 1)
    return matrix.T if entry.keywords()[0].get("orient") == "c" else matrix


def _range(name: str, entry: _Entry) -> Variable:
    base, limit, step = map(float, entry.numbers(3))
    if not step or not math.isfinite(steps := (limit - base) / step):
        return refuse(name, "an endless range")
    count = max(math.floor(steps + 1e-9) + 1, 0)
    return Variable((1, count), lambda: base + step * np.arange(count)[None])


def _leaf(name: str, entry: _Entry) -> Variable:
    if _DENSE.fullmatch(entry.kind):
        shape = entry.shape() if entry.kind.endswith("matrix") else (1, 1)
        return Variable(shape, partial(_dense, entry, shape))
    if entry.kind in ("sparse matrix", "sparse bool matrix"):
        return Variable(entry.shape(), partial(_sparse, entry))
    if entry.kind in ("diagonal matrix", "float diagonal matrix"):
        return Variable(entry.shape(), partial(_diagonal, entry))
    if entry.kind == "permutation matrix":
        side = entry.whole("size")[0]
        return Variable((side, side), partial(_permutation, entry, side))
    if entry.kind in ("range", "double_range"):
        return _range(name, entry)
    return refuse(name, f"of type {entry.kind[:40]!r}")


_Tree = tuple[_Entry, list["_Tree"]]


def _tree(entry: _Entry, rest: Iterator[_Entry]) -> _Tree:
    """Take an entry's members from the entries that follow it."""
    count = 0
    if entry.kind == "cell":
        count = math.prod(entry.shape())
    elif "string" not in entry.kind and (length := re.search(r"# *length: *(\d+)", entry.body)):
        count = int(length[1])  # a struct's fields, an object's, or what a function has captured
    members = [_tree(member, rest) for _, member in zip(range(count), rest, strict=False)]
    if len(members) != count:
        raise ValueError(f"{_DAMAGED}: {entry.name!r} has {len(members)} members, not {count}")
    return entry, members


def _flatten(name: str, tree: _Tree) -> Iterator[Named]:
    entry, members = tree
    if entry.kind == "scalar struct" and members:
        for member in members:
            yield from _flatten(f"{name}.{member[0].name}", member)
    elif entry.kind == "struct" and members:  # each field is a cell, over the array's elements
        for field, cells in members:
            for number, cell in enumerate(cells, 1):
                index = f"({number})" * (len(cells) > 1)
                yield from _flatten(f"{name}{index}.{field.name}", cell)
    elif entry.kind == "cell":
        yield name, stack(name, [_leaf(name, cell) for cell, _ in members])
    else:
        yield name, _leaf(name, entry)


def variables(raw: bytes, note: Note) -> dict[str, Variable]:
    """List the variables of a file."""
    entries = _entries(decode(raw))
    trees = (_tree(entry, entries) for entry in entries)
    # With save -append, a name's last value is the one that counts.
    named = {tree[0].name: tree for tree in trees}
    return gather(((name, _flatten(name, tree)) for name, tree in named.items()), note)
