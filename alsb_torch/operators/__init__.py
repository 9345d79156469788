"""The contract that the solvers rely on, and one file an operator."""

import importlib
import pkgutil
from typing import Any


def built_in(kind: str) -> Any:
    """Return the class of this ``kind``, which lies in the module of that name."""
    if kind in (found.name for found in pkgutil.iter_modules(__path__)):
        for value in vars(importlib.import_module(f".{kind}", __name__)).values():
            if isinstance(value, type) and getattr(value, "kind", None) == kind:
                return value
    raise ValueError(f"the operator {kind!r} is unknown; it may need a newer alsb_torch")
