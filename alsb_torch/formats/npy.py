"""NumPy's ``.npy`` and ``.npz`` files. Pickled objects in them are never loaded."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .guards import DAMAGED, decoding, require
from .variables import Array, Variable, mapped

SIGNATURE = b"\x93NUMPY"
_HEADER_BYTES = 2**14  # no more is read, whatever length the header claims
_LARGEST_ITEM = 64  # bytes: room for a short string, such as an operator's name

# Opens an ``.npy`` stream at its start.
_Opener = Callable[[], IO[bytes]]


def _load(open_stream: _Opener, dtype: np.dtype) -> Array:
    """Read the array, whose header gave ``dtype``."""
    require(not dtype.hasobject, "it holds pickled Python objects, which are never loaded")
    if dtype.itemsize > _LARGEST_ITEM or dtype.shape:
        raise ValueError(f"it holds {dtype}, not real numbers")
    with decoding(), open_stream() as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def variable(open_stream: _Opener) -> Variable:
    """Describe the array of an ``.npy`` stream from its header."""
    with decoding(), open_stream() as stream:
        head = io.BytesIO(stream.read(_HEADER_BYTES))
        if np.lib.format.read_magic(head) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(head)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(head)
    require(min(shape, default=0) >= 0, f"{DAMAGED} (an array has a negative size)")
    return Variable(shape, partial(_load, open_stream, dtype), is_complex=dtype.kind == "c")


def file_variable(path: Path) -> Variable:
    """Describe the array of an ``.npy`` file. A complex one can also be read in parts."""
    whole = variable(lambda: path.open("rb"))
    if not whole.is_complex:
        return whole
    place = path.absolute()  # the working folder may change before it is read
    return mapped(lambda: np.load(place, mmap_mode="r"), whole.shape)


def variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    """List the arrays of an ``.npz`` archive. Any other archive has none."""
    return {
        member.removesuffix(".npy"): variable(partial(archive.open, member))
        for member in archive.namelist()
        if member.endswith(".npy")
    }
