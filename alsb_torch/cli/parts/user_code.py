"""A user's own method or denoiser, named as ``package.module:function``."""

import importlib
import operator
import os
import sys
from collections.abc import Callable
from typing import Any

import torch

from ...formats.guards import cause_of


def load(name: str, device: torch.device) -> Callable[..., Any]:
    """Import a function, looking in the working folder too.

    A class is called without arguments. A module of torch's is put on the device, for inference.
    """
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = operator.attrgetter(attribute)(importlib.import_module(module))
        if isinstance(found, type):
            found = found()
    except Exception as error:  # the user's code may raise anything
        raise ValueError(
            f"cannot load {name} ({type(error).__name__}: {cause_of(error)})"
        ) from error
    if not callable(found):
        raise ValueError(f"{name} must be a function or a module, but is {type(found).__name__}")
    return found.to(device).eval() if isinstance(found, torch.nn.Module) else found
