"""The arrays inside the structs and cells of a v5 to v7 MATLAB file.

SciPy reads them in a child process, ``mat5_child``, so that a damaged file can crash or stall only
that. It reads a variable whole, so the size that the variable declares is checked first.
"""

import contextlib
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..guards import Note, ShapeCheck
from .variables import Array, Named, Variable, densify, gather, refuse, stack

# Run by its path, because importing this package would import torch; and with our search path.
_START = (
    "import sys; sys.path[:] = sys.argv[2:]; import runpy; runpy.run_path(sys.argv[1])['main']()"
)
_SECONDS, _BYTES_A_SECOND = 60, 1e6  # far more time than a sound file needs


class Nested(NamedTuple):
    """Where a struct or cell lies in the file, and how many bytes it claims to inflate to."""

    start: int
    end: int
    size: int


def _run_child(path: Path, wanted: Mapping[str, Nested], store: Path) -> dict[str, Any]:
    """Return the tree of each variable that the child got through."""
    child = Path(__file__).with_name("mat5_child.py")
    request = {"path": str(path), "store": str(store), "variables": wanted}
    try:
        done = subprocess.run(
            [sys.executable, "-c", _START, str(child), *map(str, sys.path)],
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=_SECONDS + sum(item.size for item in wanted.values()) / _BYTES_A_SECOND,
        )
    except subprocess.TimeoutExpired:
        return {}
    except OSError as error:
        return {
            name: {"error": f"no Python could be started to read it ({error})"} for name in wanted
        }
    lines = done.stdout.split(b"\n")[:-1]  # a crash may cut the last one short
    return dict(json.loads(line) for line in lines if line.startswith(b'["'))


def _leaf(name: str, node: dict[str, Any], store: Path) -> Variable:
    if "parts" not in node:
        return refuse(name, node.get("other", "a struct or a cell"))
    shape = tuple(node["shape"])

    def load() -> Array:
        parts = [np.fromfile(store, dtype, count, offset=at) for dtype, count, at in node["parts"]]
        if len(parts) == 3:
            return densify(shape, *parts)
        if len(parts[0]) != math.prod(shape):
            raise ValueError("the temporary folder is full")
        return parts[0].reshape(shape, order="F")

    return Variable(shape, load)


def _flatten(name: str, node: dict[str, Any], store: Path) -> Iterator[Named]:
    if "error" in node:
        raise ValueError(node["error"])
    if "fields" in node:
        for suffix, field in node["fields"]:
            yield from _flatten(name + suffix, field, store)
    elif "cells" in node:
        yield name, stack(name, [_leaf(name, cell, store) for cell in node["cells"]])
    else:
        yield name, _leaf(name, node, store)


@contextlib.contextmanager
def unfold(
    path: Path, listed: Mapping[str, Variable | Nested], check: ShapeCheck, note: Note
) -> Iterator[dict[str, Variable]]:
    """Replace each struct or cell among the ``listed`` variables by the arrays in it."""
    wanted: dict[str, Nested] = {}
    trees, total = {}, 0
    for name, item in listed.items():
        if isinstance(item, Nested):
            try:
                check(((total + item.size) // 8,))  # no number takes more than 8 bytes
                wanted[name], total = item, total + item.size
            except ValueError as error:
                trees[name] = {"error": str(error)}
    with contextlib.ExitStack() as cleanup:
        store = Path()
        if wanted:
            store = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / "arrays"
            trees |= _run_child(path, wanted, store)
        lost = {"error": "the MATLAB file is damaged or truncated"}
        parts = (
            (
                name,
                [(name, item)]
                if isinstance(item, Variable)
                else _flatten(name, trees.get(name, lost), store),
            )
            for name, item in listed.items()
        )
        yield gather(parts, note)
