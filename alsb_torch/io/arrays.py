"""Named arrays from ``.npy``, ``.npz``, ``.mat`` and text files. No pickle is ever loaded."""

import contextlib
import io
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from . import matlab, text
from .guards import Note, ShapeCheck, describe, reading
from .matlab import Array, Variable

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", *TEXT_SUFFIXES)
_TEXT_BYTES = 32  # the most that one number is expected to take


@dataclass(frozen=True)
class ArrayFile:
    """An open file's variables. A file without names has one, called ``""``."""

    path: Path
    variables: dict[str, Variable]
    is_matlab: bool
    note: Note

    def load(self, name: str, check: ShapeCheck) -> Array:
        """Return a variable as finite floats, if ``check`` accepts its shape."""
        label = f"variable {name!r}" if name else "the array"
        with reading(self.path):
            check(self.variables[name].shape)
            array = self.variables[name].load()
            if array.dtype.kind not in "biuf":
                raise ValueError(f"{label} holds {array.dtype}, not real numbers")
            if not array.size:
                raise ValueError(f"{label} is empty")
            if not (finite := np.isfinite(array)).all():
                where = tuple(map(int, np.unravel_index(finite.argmin(), array.shape)))
                raise ValueError(f"{label} holds NaN or infinity, first at {where}")
            wide = array.dtype.itemsize > (4 if array.dtype.kind == "f" else 2)
            return np.require(array, np.float64 if wide else np.float32, ["C", "W"])

    def find(self, what: str, names: Sequence[str], given: str | None, flag: str) -> str | None:
        """Return the name of the variable that holds ``what``, if there is one."""
        if "" in self.variables:
            return None
        if given is not None and given not in self.variables:
            raise ValueError(f"it has no variable {given!r}, only {self.contents()}")
        found = [given] if given else [name for name in names if name in self.variables]
        if len(found) > 1:
            raise ValueError(f"{what} may be {' or '.join(map(repr, found))}; choose with {flag}")
        if found and not given:
            self.note(f"inferred: {what} is variable {found[0]!r}")
        return found[0] if found else None

    def only(self, what: str, flag: str | None) -> str:
        """Return the name of the file's only variable."""
        if len(self.variables) != 1:
            advice = f"name it with {flag}" if flag else "it must be the only variable"
            raise ValueError(f"found no {what} among {self.contents()}; {advice}")
        (name,) = self.variables
        if name:
            self.note(f"inferred: {what} is the only variable, {name!r}")
        return name

    def contents(self) -> str:
        """List the variables for a message."""
        listed = [f"{name!r} ({describe(v.shape)})" for name, v in self.variables.items()]
        return ", ".join(listed[:12] + ["..."] * (len(listed) > 12)) or "no variables"


def _npy_variable(
    open_stream: Callable[[], contextlib.AbstractContextManager[IO[bytes]]],
) -> Variable:
    with open_stream() as stream:
        head = io.BytesIO(stream.read(2**14))  # a header may claim any length
    formats = np.lib.format
    version = formats.read_magic(head)
    read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(head)

    def load() -> Array:
        if dtype.hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded")
        if dtype.itemsize > 64:
            raise ValueError(f"it holds {dtype}, not real numbers")
        with open_stream() as stream:
            try:
                return formats.read_array(stream, allow_pickle=False)
            except ValueError as error:
                raise ValueError(f"the file is damaged or truncated ({error})") from error

    return Variable(shape, load)


@contextlib.contextmanager
def _variables(path: Path, file: BinaryIO, head: bytes) -> Iterator[dict[str, Variable] | None]:
    """List a binary file's variables, by its content rather than its name."""
    if head.startswith(b"\x93NUMPY"):
        yield {"": _npy_variable(lambda: path.open("rb"))}
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise ValueError("it is a zip archive without NumPy arrays")
            yield {name[:-4]: _npy_variable(partial(archive.open, name)) for name in names}
    elif b"\x89HDF\r\n" in (head[:6], head[512:518]):
        with matlab.variables_v73(file) as variables:
            yield variables
    elif head.startswith(b"MATLAB ") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        yield matlab.variables_v5(file)
    else:
        yield None


@contextlib.contextmanager
def open_arrays(
    path: Path, check: ShapeCheck, note: Note, decimal: str | None = None
) -> Iterator[ArrayFile]:
    """Open a file of arrays. Text has no header, so ``check`` is applied to it at once."""
    suffix = path.suffix.lower()
    with reading(path), path.open("rb") as file:
        head = file.read(520)
        with _variables(path, file, head) as variables:
            is_matlab = variables is not None and not head.startswith((b"\x93NUMPY", b"PK"))
            if variables is None:
                if suffix == ".mat":
                    raise ValueError("not a MATLAB file of v5 to v7.3; save it with -v7")
                if suffix in (".npy", ".npz"):
                    raise ValueError("not a NumPy file, despite its name")
                check((path.stat().st_size // _TEXT_BYTES,))
                matrix = text.parse_matrix(path.read_bytes(), decimal, check, note)
                variables = {"": Variable(matrix.shape, lambda: matrix)}
            yield ArrayFile(path, variables, is_matlab, note)
