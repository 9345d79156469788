"""A cache of finished results on disk, so that a stopped run resumes."""

import dataclasses
import functools
import hashlib
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..formats.atomic import atomic_write, make_folder
from ..operators.contract import Operator
from ..runtime.versions import versions

Result = dict[str, Any]  # named numbers, strings and NumPy arrays


def fingerprint(value: Any) -> str:
    """Return 32 hexadecimal digits that depend on all the contents of ``value``.

    It takes arrays, operators, dataclasses, dictionaries, lists and tuples of these, and anything
    whose ``repr`` shows its whole value.
    """
    if isinstance(value, np.ndarray):
        content = repr(value.shape).encode() + value.tobytes()
    elif isinstance(value, Tensor):
        content = repr(value.shape).encode() + value.detach().cpu().numpy().tobytes()
    elif isinstance(value, dict):
        content = fingerprint(list(value.items())).encode()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        content = fingerprint(fields).encode()
    elif isinstance(value, Operator):
        content = fingerprint([value.kind, *value.describe().items()]).encode()
    elif isinstance(value, list | tuple):
        content = " ".join(fingerprint(item) for item in value).encode()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:32]


def source_digest(code: object) -> str:
    """Return a digest of the Python files of the package, or the lone module, that defines this."""
    while isinstance(code, functools.partial):
        code = code.func
    package = sys.modules.get(str(getattr(code, "__module__", "")).partition(".")[0])
    files = [
        path for folder in getattr(package, "__path__", ()) for path in Path(folder).rglob("*.py")
    ]
    if not files and getattr(package, "__file__", None):
        files = [Path(str(getattr(package, "__file__", "")))]
    return fingerprint([path.read_bytes() for path in sorted(files) if path.is_file()])


class Store:
    """A folder with one ``.npz`` file for each result.

    A file's name is the fingerprint of the result's key, of the libraries' versions and of this
    package's source, so a result is never reused after one of them has changed. The folder may be
    deleted between runs.
    """

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._folder = folder
        self._versions = [versions(), source_digest(Store)]

    def get(self, key: Any, compute: Callable[[], Result]) -> Result:
        """Return the result stored under ``key``. If there is none, compute and store it.

        Args:
            key: all that the result depends on, in the types that :func:`fingerprint` takes.
        """
        path = self._folder / f"{fingerprint([key, self._versions])}.npz"
        result = _read(path)
        if result is None:
            result = compute()
            with atomic_write(path) as file:
                np.savez(file, **result)
        return result


def _read(path: Path) -> Result | None:
    """Return the result in a file, or None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    # NumPy stores a number or a string as an array with no axes.
    return {name: array.item() if array.ndim == 0 else array for name, array in arrays.items()}
