"""What every format yields: named arrays whose shapes are known before they are loaded."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .guards import Note, cause_of, decoding, require

Array = NDArray[Any]
Index = tuple[int | slice, ...]  # one item for each axis

MOST_NAMES = 200_000  # in a file. Shared references can unfold a small one into any number
MOST_AXES = 32  # as in NumPy 1


class Variable(NamedTuple):
    """An array in a file.

    Attributes:
        shape: As the file states it, so that it can be checked before anything is allocated.
            It is ``()`` for a scalar, and for what cannot be loaded.
        load: Reads the array, or raises ``ValueError`` with the reason why it cannot.
        columns: For a table, the value of ``--column`` that picks each of the array's columns.
        is_complex: Whether its values are.
        read_part: Reads just ``array[index]``, if the format allows that.
    """

    shape: tuple[int, ...]
    load: Callable[[], Array]
    columns: tuple[str, ...] = ()
    is_complex: bool = False
    read_part: Callable[[Index], Array] | None = None


Named = tuple[str, Variable]


def in_memory(array: Array) -> Variable:
    """Describe an array that has been read already."""
    return Variable(array.shape, lambda: array, is_complex=array.dtype.kind == "c")


def mapped(open_map: Callable[[], Array], shape: tuple[int, ...]) -> Variable:
    """Describe a complex array that can be mapped. Each read lets go of the pages that it used."""

    def read_part(index: Index) -> Array:
        with decoding():
            return np.array(open_map()[index])

    return Variable(shape, lambda: read_part(()), is_complex=True, read_part=read_part)


def unreadable(cause: str, origin: Exception | None = None) -> Variable:
    """Return a variable that can be listed, but fails with ``cause`` when it is loaded."""

    def load() -> Array:
        raise ValueError(cause) from origin

    return Variable((), load)


def not_numeric(name: str, kind: str) -> Variable:
    """Return the unreadable variable for something of another ``kind``, such as "text"."""
    label = f"variable {name!r}" if name else "its content"
    return unreadable(f"{label} is {kind}, not an array of real numbers")


def field_name(struct: str, field: str, number: int, count: int) -> str:
    """Name a field as MATLAB does: ``data.y``, or ``runs(2).y`` among ``count`` > 1 structs."""
    if count > 1:
        return f"{struct}({number}).{field}"
    return f"{struct}.{field}"


def join_parts(real: Array, imaginary: Array) -> Array:
    """Return ``real + i · imaginary``, in single precision if that holds both parts exactly."""
    values = np.empty(real.shape, np.result_type(real, imaginary, np.complex64))
    values.real = real
    values.imag = imaginary
    return values


def from_pairs(pairs: Variable) -> Variable:
    """Describe a real array whose last axis holds real and imaginary parts as a complex one."""

    def load() -> Array:
        values = pairs.load()
        return join_parts(values[..., 0], values[..., 1])

    return Variable(pairs.shape[:-1], load, is_complex=True)


def densify(shape: tuple[int, ...], rows: Array, starts: Array, values: Array) -> Array:
    """Return the float64 matrix that is stored as compressed sparse columns.

    Column j has ``values[k]`` in row ``rows[k]``, for ``starts[j] <= k < starts[j + 1]``. Entries
    from ``starts[-1]`` on are room that MATLAB has reserved, and are ignored.
    """
    from scipy.sparse import csc_array

    with np.errstate(invalid="ignore"):  # NaN becomes an index that is refused below
        rows = rows.astype(int)
        starts = starts.astype(int)
    require(len(starts) > 0 and bool((starts[1:] >= starts[:-1]).all()))  # SciPy may not look
    count = starts[-1]
    with decoding():
        matrix = csc_array((values[:count].astype(float), rows[:count], starts), shape=shape)
        matrix.check_format()
    return matrix.toarray()


def stack(name: str, cells: Sequence[Variable]) -> Variable:
    """Join a cell array of K equal arrays along a last axis.

    Matrices ``(H, W)`` give ``(H, W, K)``, and vectors ``(1, N)`` or ``(N, 1)`` give ``(N, K)``.
    A single cell stays as it is.
    """
    if len({cell.shape for cell in cells}) != 1 or not cells[0].shape:
        return not_numeric(name, "a cell array of something other than equal matrices")
    if len(cells) == 1:
        return cells[0]
    cell_shape = cells[0].shape
    if len(cell_shape) == 2 and min(cell_shape) == 1:
        cell_shape = (max(cell_shape),)
    shape = (*cell_shape, len(cells))

    def load() -> Array:
        arrays = [cell.load() for cell in cells]
        return np.stack(arrays, axis=-1).reshape(shape)

    return Variable(shape, load, is_complex=any(cell.is_complex for cell in cells))


def _list_part(variables: Iterable[Named], room: int) -> list[Named]:
    """Run a reader's walk over one part of a file, for at most ``room`` variables."""
    try:
        listed = list(itertools.islice(variables, room + 1))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if len(listed) > room:
        raise ValueError(f"it holds more than {MOST_NAMES} variables")
    return listed


def gather(parts: Mapping[str, Iterable[Named]], note: Note) -> dict[str, Variable]:
    """List the variables in all parts of a file, such as its structs or its sheets.

    A part that cannot be listed may be one that nobody wants. So it is noted and becomes an
    unreadable variable, unless the file holds no other array.

    Args:
        parts: By each part's name, a generator of its variables.
        note: Is told of the parts that are passed over.
    """
    found: dict[str, Variable] = {}
    failures: dict[str, ValueError] = {}
    for part, variables in parts.items():
        try:
            listed = _list_part(variables, room=max(MOST_NAMES - len(found), 1))
        except ValueError as error:
            failures[part] = error
            continue
        for name, variable in listed:
            if name in found:
                variable = unreadable(f"two variables are named {name!r}")
            found[name] = variable

    has_arrays = any(variable.shape for variable in found.values())
    for part, failure in failures.items():
        cause = f"in {part!r}: {cause_of(failure)}" if part else cause_of(failure)
        if not has_arrays:
            raise ValueError(cause) from failure
        note(f"passed over: {cause}")
        found[part] = unreadable(cause, failure)
    return found
