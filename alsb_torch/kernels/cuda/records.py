"""Where it is recorded, from one process to the next, which self-checks a GPU has passed.

A self-check compiles the very builds that the real work uses. So its record lies beside them in
Triton's cache, and whoever clears that has both done again.
"""

import hashlib
from pathlib import Path

import torch
import triton
from triton.runtime.cache import FileCacheManager

from .. import source_digest


def folder_of_records(device: torch.device) -> Path | None:
    """Return the folder for this code, this model of GPU and these versions of the libraries."""
    if device.type != "cuda":  # in the interpreter
        return None
    identity = (
        source_digest(),
        torch.cuda.get_device_name(device),
        torch.cuda.get_device_capability(device),
        torch.__version__,
        torch.version.cuda,
        triton.__version__,
    )
    key = hashlib.sha256(repr(identity).encode()).hexdigest()
    return Path(FileCacheManager(key).cache_dir)
