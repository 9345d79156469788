"""Finished results on disk, so that a stopped run resumes."""

import dataclasses
import hashlib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..io.atomic import atomic_write, make_folder
from ..operators.contract import Operator
from ..runtime.versions import versions

Result = dict[str, Any]


def fingerprint(value: Any) -> str:
    """Return a digest of tensors, dataclasses and plain values."""
    if isinstance(value, Tensor):
        content = repr(value.shape).encode() + value.detach().cpu().numpy().tobytes()
    elif dataclasses.is_dataclass(value):
        content = fingerprint([getattr(value, f.name) for f in dataclasses.fields(value)]).encode()
    elif isinstance(value, Operator):
        content = fingerprint([value.kind, *value.describe().items()]).encode()
    elif isinstance(value, list | tuple):
        content = " ".join(map(fingerprint, value)).encode()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:32]


class Store:
    """A cache with one file a result, named by everything that the result depends on.

    It may be deleted at any time; a file that is stale or damaged is computed again.
    """

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._folder, self._versions = folder, versions()

    def get(self, key: Any, compute: Callable[[], Result]) -> Result:
        """Return the stored result, computing and storing it if there is none."""
        path = self._folder / f"{fingerprint([key, self._versions])}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return {name: a.item() if a.ndim == 0 else a for name, a in stored.items()}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            result = compute()
        with atomic_write(path) as out:
            np.savez(out, **result)
        return result
