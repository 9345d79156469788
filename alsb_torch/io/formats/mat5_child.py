"""The child process of ``mat5_nested``. It imports nothing from this package.

It reads a request from standard input, writes the numbers of every array to one file, and prints
a line of JSON for each variable: a tree of fields and cells, whose leaves point into that file.
"""

import contextlib
import io
import json
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

_HEADER, _TAG, _COMPRESSED = 128, 8, 15


def _limit_memory(size: int) -> None:
    """Where the system allows it, make a false length inside a variable fail to allocate."""
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(OSError, ValueError):
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            most = used + 2**28 + 12 * size  # a tiny cell takes several times its size in Python
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (most, most))


def _read(file: BinaryIO, start: int, end: int, size: int) -> Any:
    """Give SciPy a file of just this variable, inflated no further than its declared size."""
    file.seek(0)
    header = file.read(_HEADER)
    file.seek(start)
    element = file.read(end - start)
    if _COMPRESSED in (element[0], element[3]):  # in either byte order
        inflater = zlib.decompressobj()
        element = inflater.decompress(memoryview(element)[_TAG:], size + 2**16)
        if not inflater.eof:
            raise ValueError("its length is wrong")
    stream = io.BytesIO(header + element)
    del element
    # Text is never used, and must not stop the reading by being in some other encoding.
    loaded = scipy.io.loadmat(stream, chars_as_strings=False, uint16_codec="latin-1")
    return list(loaded.values())[-1]


def _save(array: Any, store: BinaryIO) -> tuple[str, int, int]:
    offset = store.tell()
    store.write(array.ravel(order="F").data)
    return array.dtype.str, array.size, offset


def _tree(value: Any, store: BinaryIO) -> dict[str, Any]:
    is_sparse = scipy.sparse.issparse(value)
    if not is_sparse and type(value) is not np.ndarray:
        return {"other": "an object"}
    if value.dtype.kind in "biuf":
        value = value.tocsc() if is_sparse else value
        parts = (value.indices, value.indptr, value.data) if is_sparse else (value,)
        return {"shape": list(map(int, value.shape)), "parts": [_save(p, store) for p in parts]}
    if value.dtype.kind not in "OV":
        return {"other": "complex" if value.dtype.kind == "c" else "text"}
    items = value.ravel(order="F")
    if not items.size or items[0] is None:
        return {"other": "empty"}
    if not value.dtype.names:
        return {"cells": [_tree(item, store) for item in items]}
    return {
        "fields": [
            (f"({number})" * (len(items) > 1) + f".{field}", _tree(item[field], store))
            for number, item in enumerate(items, 1)
            for field in value.dtype.names
        ]
    }


def main() -> None:
    """Serve one request."""
    request = json.load(sys.stdin)
    _limit_memory(max(size for _, _, size in request["variables"].values()))
    with open(request["path"], "rb") as file, open(request["store"], "wb") as store:
        for name, place in request["variables"].items():
            try:
                tree = _tree(_read(file, *place), store)
                store.flush()
            except Exception as error:  # SciPy raises all kinds of things on damaged input
                cause = str(error)[:100] or type(error).__name__
                damaged = f"the MATLAB file is damaged or truncated ({cause})"
                tree = {"error": getattr(error, "strerror", None) or damaged}
            print(json.dumps([name, tree]), flush=True)
