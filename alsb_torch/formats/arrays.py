"""Named arrays from a file in any of the formats that ``docs/formats.md`` lists."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .detection import ARRAY_SUFFIXES, list_variables
from .guards import Note, ShapeCheck, abridge, describe, reading
from .tables.table import ReadOptions
from .variables import Array, Variable

__all__ = ["ARRAY_SUFFIXES", "Array", "ArrayFile", "Variable", "open_arrays"]


def _float_type(dtype: np.dtype) -> type[np.inexact]:
    """Return single precision if that holds every value of ``dtype`` exactly, or else double."""
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize <= 8 else np.complex128
    if dtype.kind == "f":
        return np.float32 if dtype.itemsize <= 4 else np.float64
    return np.float32 if dtype.itemsize <= 2 else np.float64


@dataclass(frozen=True)
class ArrayFile:
    """An open file of arrays.

    Attributes:
        path: Where it is.
        variables: By name. A format without names has one variable, called ``""``.
        is_matlab: Whether MATLAB or Octave wrote it, whose users flatten column by column.
        note: Tells the user what is inferred about the file.
        is_ismrmrd: Whether it is a raw scan, with the variables of ``mrd.py``.
    """

    path: Path
    variables: dict[str, Variable]
    is_matlab: bool
    note: Note
    is_ismrmrd: bool = False

    def load(
        self, name: str, check: ShapeCheck, complex_too: bool = False, missing_too: bool = False
    ) -> Array:
        """Return a variable as a contiguous array of floats, if ``check`` accepts its shape.

        Complex values are refused, unless ``complex_too``, and infinity always is. NaN marks a
        missing value if ``missing_too`` and any other is there; otherwise it is refused.
        """
        variable = self.variables[name]
        label = f"variable {name!r}" if name else "the array"
        accepted_kinds = "biufc" if complex_too else "biuf"
        with reading(self.path):
            check(variable.shape)
            if 0 in variable.shape:  # its other lengths may be past any limit
                raise ValueError(f"{label} is empty")
            array = variable.load()
            if array.dtype.kind not in accepted_kinds:
                raise ValueError(f"{label} holds {array.dtype}, not real numbers")
            with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused below
                array = np.require(array, _float_type(array.dtype), ["C", "W"])
            is_refused = np.isinf(array) if missing_too else ~np.isfinite(array)
            if is_refused.any():
                first = np.unravel_index(is_refused.argmax(), array.shape)
                fault = "infinity" if missing_too else "NaN or infinity"
                raise ValueError(f"{label} holds {fault}, first at {tuple(map(int, first))}")
            if missing_too and np.isnan(array).all():
                raise ValueError(f"{label} holds NaN only, so every reading is missing")
            return array

    def only(self, what: str) -> str:
        """Return the name of the file's only variable, which is taken for ``what``, such as y."""
        if len(self.variables) != 1:
            raise ValueError(
                f"found no {what} among {self.contents()}; it must be the only variable"
            )
        (name,) = self.variables
        if name:
            self.note(f"inferred: {what} is the only variable, {name!r}")
        return name

    def contents(self) -> str:
        """List the variables and their shapes for a message."""
        listed = [
            f"{name!r} ({describe(variable.shape)})" for name, variable in self.variables.items()
        ]
        return abridge(listed) or "no variables"


@contextlib.contextmanager
def open_arrays(
    path: Path,
    check: ShapeCheck,
    note: Note,
    decimal: str | None = None,
    column: str | None = None,
) -> Iterator[ArrayFile]:
    """Open a file of arrays. A refusal, here or inside the block, becomes a ``FileError``.

    Args:
        path: The file. Its format is told by its content.
        check: Bounds whatever must be read just to list the variables.
        note: Is told what is inferred or passed over.
        decimal: The decimal mark of a table, ``"."`` or ``","``. None infers it.
        column: Picks one column of a table, by its header or its number from 1.
    """
    options = ReadOptions(check=check, note=note, decimal=decimal, column=column)
    with reading(path), contextlib.ExitStack() as cleanup:
        listing = list_variables(path, options, cleanup)
        file = ArrayFile(path, listing.variables, listing.is_matlab, note, listing.is_ismrmrd)
        if column is not None and not listing.is_table:
            if "" in file.variables:
                held = f"one array ({describe(file.variables[''].shape)})"
            else:
                held = file.contents()
            raise ValueError(f"--column is for tables and sheets, but this holds {held}")
        yield file
