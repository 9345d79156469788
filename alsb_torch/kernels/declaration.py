"""The form in which a back end describes itself. This module does not import torch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class KernelTable:
    """The functions of one back end.

    Attributes:
        functions: by the name of each kernel that the back end has, the function that serves it.
            It takes and returns what the reference's does. Every back end has a ``"pursuit"``.
        bytes_per_signal: ``(dictionary, max_atoms) -> int``, the memory that its pursuit takes.
        refusals: by the name of each kernel whose sizes are limited, ``(*sizes) -> str | None``,
            which says why those sizes are too large. ``self_checks.py`` names each kernel's sizes.
        folder_of_records: ``(device) -> Path | None``, where the self-checks that passed on that
            device are recorded for later processes. With None, each process repeats them.
    """

    functions: dict[str, Callable[..., Any]]
    bytes_per_signal: Callable[..., int]
    refusals: dict[str, Callable[..., str | None]] = field(default_factory=dict)
    folder_of_records: Callable[..., Path | None] = lambda device: None


@dataclass(frozen=True)
class Declaration:
    """What is known of a back end before its libraries are imported.

    Attributes:
        name: what users give as ``backend``.
        load: imports the kernels, and returns their table.
        device: the type of device that it needs, and on which it is the default. None for any.
        takes_float64: if not, the reference does all work in that dtype.
        is_guarded: whether each kernel must pass a self-check before its first use, and is given
            up on any error. Otherwise only a ``BuildError`` leads to the reference.
        is_emulated: tells whether, at the moment, it also takes tensors on other devices.
    """

    name: str
    load: Callable[[], KernelTable]
    device: str | None = None
    takes_float64: bool = True
    is_guarded: bool = False
    is_emulated: Callable[[], bool] = lambda: False
