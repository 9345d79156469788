"""NumPy's ``.npy`` and ``.npz``, without their pickles."""

import contextlib
import io
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from .variables import Array, Variable


def variable(
    open_stream: Callable[[], contextlib.AbstractContextManager[IO[bytes]]],
) -> Variable:
    """Describe the array of an ``.npy`` stream."""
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


def variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    """List the arrays of an ``.npz`` archive."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: variable(partial(archive.open, name)) for name in names}
