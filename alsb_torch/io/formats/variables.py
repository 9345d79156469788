"""What every format yields: named arrays whose shape is known before they are loaded."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..guards import Note, cause_of

Array = NDArray[Any]

MOST_NAMES = 200_000  # shared references can unfold a small file into any number of names


class Variable(NamedTuple):
    """An array in a file: its shape from the header, and the way to load it.

    For a table, ``columns`` holds the value of ``--column`` that picks each column.
    """

    shape: tuple[int, ...]
    load: Callable[[], Array]
    columns: tuple[str, ...] = ()


Named = tuple[str, Variable]


def unreadable(cause: str) -> Variable:
    """Return a variable that can be listed, but fails with ``cause`` when it is loaded."""

    def load() -> Array:
        raise ValueError(cause)

    return Variable((), load)


def refuse(name: str, kind: str) -> Variable:
    """Return a variable that is ``kind``, and so no array of real numbers."""
    label = f"variable {name!r}" if name else "its content"
    return unreadable(f"{label} is {kind}, not an array of real numbers")


def densify(shape: tuple[int, ...], rows: Array, starts: Array, values: Array | None) -> Array:
    """Unpack compressed sparse columns. Without ``values``, every listed entry is 1."""
    from scipy.sparse import csc_array

    count = int(starts[-1])  # MATLAB also saves the room that it has reserved
    rows, starts = rows[:count].astype(int), starts.astype(int)
    if len(rows) != count or (np.diff(starts) < 0).any():
        raise ValueError("a sparse matrix is damaged")
    values = np.ones(count) if values is None else values[:count].astype(float)
    try:
        matrix = csc_array((values, rows, starts), shape=shape)
        matrix.check_format()
    except ValueError as error:
        raise ValueError(f"a sparse matrix is damaged ({error})") from error
    return matrix.toarray()


def stack(name: str, cells: Sequence[Variable]) -> Variable:
    """Join a cell array of equal matrices along a last axis. Vectors become columns."""
    if len({cell.shape for cell in cells}) != 1 or not cells[0].shape:
        return refuse(name, "a cell array of something other than equal matrices")
    if len(cells) == 1:
        return cells[0]
    each = cells[0].shape
    shape = (*((max(each),) if len(each) == 2 and min(each) == 1 else each), len(cells))
    return Variable(shape, lambda: np.stack([cell.load() for cell in cells], -1).reshape(shape))


def gather(parts: Iterable[tuple[str, Iterable[Named]]], note: Note) -> dict[str, Variable]:
    """List the variables in each named part of a file, such as a struct or a sheet.

    A part that cannot be listed may be one that nobody wants, so it is an error only in a file
    that holds no other array.
    """
    found: dict[str, Variable] = {}
    failures = {}
    for part, variables in parts:
        room = max(MOST_NAMES - len(found), 1)
        try:
            listed = list(itertools.islice(variables, room + 1))
            if len(listed) > room:
                raise ValueError(f"it holds more than {MOST_NAMES} variables")
        except RecursionError:
            failures[part] = "it is nested too deeply"
        except ValueError as error:
            failures[part] = cause_of(error)
        else:
            for name, variable in listed:
                twice = name in found
                found[name] = unreadable(f"two variables are named {name!r}") if twice else variable
    has_arrays = any(variable.shape for variable in found.values())
    for part, cause in failures.items():
        cause = f"in {part!r}: {cause}" if part else cause
        if not has_arrays:
            raise ValueError(cause)
        note(f"passed over: {cause}")
        found[part] = unreadable(cause)
    return found
