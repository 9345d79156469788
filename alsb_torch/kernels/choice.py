"""Choosing a back end, and falling back on the reference where it cannot do the work.

A kernel that fails is *given up* on that device for the rest of the process, with one warning, and
the reference takes its place. The whole back end is given up if it cannot be imported, if its
pursuit fails, or if it is not guarded and one of its kernels does not compile. A kernel that
does not fit some sizes leaves those to the reference in silence.
"""

import contextlib
import functools
import importlib
import logging
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..notes import warn
from . import BACKENDS, BuildError, names
from .contract import (
    AtomUpdate,
    CodedImage,
    Codes,
    CodingRequest,
    FilteringRequest,
    MatchingRequest,
)
from .patches import Signals
from .self_checks import compare_with_reference

# The reference's learning and coding call a back end's pursuit,
_BUILT_ON_PURSUIT = ("learning", "coding")
_WHOLE_BACKEND = "pursuit"  # so a fault under its name is the whole back end's
_LONGEST_REASON = 300  # characters of an error's message that are quoted: a compiler's is pages

_import_once = functools.cache(importlib.import_module)  # quicker than asking Python each time
_lock = threading.RLock()
# (back end, device, kernel) -> why it was given up.
_faults: dict[tuple[str, torch.device, str], str] = {}
# (back end, device, kernel, sizes) that have taken their self-check.
_checked: set[tuple[str, torch.device, str, tuple[int, ...]]] = set()


@dataclass(frozen=True)
class Backend:
    """The kernels of the back end called ``name``, with the reference's in place of any it lacks.

    The function of the same name in ``reference/`` defines what each method computes.
    """

    name: str

    def load(self) -> ModuleType:
        """Import its module, and its libraries with it."""
        return _import_once(BACKENDS[self.name].module)

    def has(self, kernel: str) -> bool:
        """Tell whether it has a function of its own for this kernel."""
        return kernel in self.load().KERNELS

    def serves(self, kernel: str, device: torch.device, *sizes: int) -> bool:
        """Tell whether its own function for a kernel can do work of these sizes on this device.

        The kernel of a guarded back end takes its self-check here, at its first use.
        """
        if _is_given_up(self, device, kernel) or not self.has(kernel):
            return False
        if not BACKENDS[self.name].is_guarded:
            return True
        if not self.load().FITS[kernel](*sizes):
            return False
        case = (self.name, device, kernel, sizes)
        with _lock:
            if case not in _checked and device.type != "meta":  # which has no values to compare
                _check_first_use(self, device, kernel, sizes)
                _checked.add(case)
        return not _is_given_up(self, device, kernel)

    def for_pursuit(self, dictionary: Tensor, max_atoms: int) -> "Backend":
        """Return itself if its pursuit serves ``(batch, atoms, d)``, and else the reference."""
        is_served = self.serves("pursuit", dictionary.device, dictionary.shape[1], max_atoms)
        return self if is_served else REFERENCE

    def _run(
        self, kernel: str, device: torch.device, sizes: tuple[int, ...], *arguments: Any
    ) -> Any:
        """Call its function for a kernel, or the reference's if its own cannot do the work.

        ``sizes`` are those that decide how the kernel is compiled, as its self-check takes them.
        """
        if self != REFERENCE and self.serves(kernel, device, *sizes):
            try:
                return self.load().KERNELS[kernel](*arguments)
            except torch.cuda.OutOfMemoryError:
                raise  # the caller tries again with less
            except Exception as error:
                if BACKENDS[self.name].is_guarded:
                    _give_up(self, device, kernel, error)
                elif isinstance(error, BuildError):
                    _give_up(self, device, _WHOLE_BACKEND, error)
                else:
                    raise
        options = {"pursuer": self} if kernel in _BUILT_ON_PURSUIT else {}
        return REFERENCE.load().KERNELS[kernel](*arguments, **options)

    def pursue(
        self,
        signals: Tensor,
        dictionary: Tensor,
        tol: float,
        max_atoms: int,
        cautious: bool = False,
    ) -> Codes:
        """Code ``(batch, n, d)`` signals over ``(batch, atoms, d)`` unit atoms, all at once."""
        sizes = (dictionary.shape[1], max_atoms)
        return self._run(
            "pursuit", signals.device, sizes, signals, dictionary, tol, max_atoms, cautious
        )

    def bytes_per_signal(self, dictionary: Tensor, max_atoms: int) -> int:
        """Estimate the memory that :meth:`pursue` takes for one more signal of each image."""
        backend = self.for_pursuit(dictionary, max_atoms)
        return backend.load().bytes_per_signal(dictionary, max_atoms)

    def learn(self, signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int) -> AtomUpdate:
        """Code ``(batch, n, d)`` signals, and update the ``(batch, atoms, d)`` dictionaries."""
        _, atoms, length = dictionary.shape
        sizes = (atoms, length, max_atoms)
        return self._run("learning", signals.device, sizes, signals, dictionary, tol, max_atoms)

    def code_patches(
        self, padded: Tensor, dictionary: Tensor, request: CodingRequest
    ) -> CodedImage:
        """Code the patches of ``(batch, H, W)``, add their fits up, and update the dictionaries."""
        _, atoms, length = dictionary.shape
        sizes = (atoms, length, request.max_atoms)
        return self._run("coding", padded.device, sizes, padded, dictionary, request)

    def replace_stale(self, update: AtomUpdate, signals: Signals) -> Tensor:
        """Return the updated dictionaries, with costly signals in place of their stale atoms."""
        _, atoms, length = update.dictionary.shape
        return self._run("replacement", signals.view.device, (atoms, length), update, signals)

    def match(self, padded: Tensor, request: MatchingRequest) -> Tensor:
        """Return the ``(batch, rows, columns, members)`` corners of each patch's nearest patches.

        There are fewer members than requested if a patch in a corner has fewer candidates.
        """
        searched = padded if request.source is None else request.source
        _, height, width = searched.shape
        width //= request.grid.frames
        side = request.grid.patch_size
        places_down = min(request.radius, height - side) + 1
        places_across = min(request.radius, width - side) + 1
        candidates = places_down * places_across * request.searched_frames
        request = request._replace(members=min(request.members, candidates))
        sizes = (request.radius, request.searched_frames)
        return self._run("matching", padded.device, sizes, padded.detach(), request)

    def filter_groups(self, padded: Tensor, corners: Tensor, request: FilteringRequest) -> Tensor:
        """Lower each group's rank; return the ``(batch, 2, H, W)`` sums of patches and weights."""
        patches = corners.shape[-1]
        if request.cross_scale is not None:
            patches += request.cross_scale.corners.shape[-1]
        return self._run("low_rank", padded.device, (patches,), padded, corners, request)

    def multiplier(self, matrix: Tensor) -> Any:
        """Return a ``Multiplier``: ``rows -> rows @ matrix``, prepared for many calls."""
        return self._run("products", matrix.device, (), matrix)


REFERENCE = Backend("torch")


def default(device: torch.device) -> Backend:
    """Return the back end that is made for this type of device, or else the reference."""
    for name, declaration in BACKENDS.items():
        if declaration.device == device.type:
            return Backend(name)
    return REFERENCE


def choose(name: str, like: Tensor) -> Backend:
    """Return the back end called ``name``, for tensors of the device and dtype of ``like``.

    The result is the reference if that back end lacks the dtype, or cannot be used here.

    Raises:
        ValueError: if the name is unknown, or the back end needs another type of device.
    """
    name = checks.choice("backend", name, names())
    backend = default(like.device) if name == "auto" else Backend(name)
    declaration = BACKENDS[backend.name]
    is_interpreted = os.environ.get(declaration.interpreter_switch) == "1"
    if declaration.device not in (None, like.device.type) and not is_interpreted:
        raise ValueError(f"backend {name!r} needs {declaration.device} tensors, got {like.device}")
    if like.dtype == torch.float64 and not declaration.takes_float64:
        return REFERENCE
    if _is_given_up(backend, like.device, _WHOLE_BACKEND):
        return REFERENCE
    try:
        backend.load()
    except Exception as error:  # a broken installation raises more than ImportError
        _give_up(backend, like.device, _WHOLE_BACKEND, error)
        return REFERENCE
    return backend


def self_check(backend: Backend, device: torch.device, kernel: str, *sizes: int) -> None:
    """Raise unless a kernel, at these sizes, gives on the device what torch gives on the CPU.

    If the back end keeps records, this leaves one only if the kernel passes.
    """
    record = _record(backend, device, kernel, sizes)
    if record is not None:
        if not record.exists():
            _announce_compiling()
        with contextlib.suppress(OSError):  # the cache may be read-only
            record.unlink()
    compare_with_reference(kernel, backend.load().KERNELS[kernel], device, sizes)
    if record is not None:
        with contextlib.suppress(OSError):
            record.touch()


def quote(error: Exception) -> str:
    """Return the end of an error's message, on one line."""
    return " ".join(str(error).split())[-_LONGEST_REASON:]


def _record(
    backend: Backend, device: torch.device, kernel: str, sizes: tuple[int, ...]
) -> Path | None:
    """Return the empty file that exists if this self-check has passed, or None if none is kept."""
    folder = backend.load().folder_of_records(device) if BACKENDS[backend.name].is_guarded else None
    return None if folder is None else folder / f"{kernel} {sizes}"


@functools.cache
def _announce_compiling() -> None:
    """Explain the pause of a first use, once in a process."""
    logging.getLogger(__name__).warning("compiling the GPU kernels for their first use")


def _is_given_up(backend: Backend, device: torch.device, kernel: str) -> bool:
    """Tell whether this kernel, or its whole back end, has failed on this device."""
    whole_has_failed = (backend.name, device, _WHOLE_BACKEND) in _faults
    return whole_has_failed or (backend.name, device, kernel) in _faults


def _check_first_use(
    backend: Backend, device: torch.device, kernel: str, sizes: tuple[int, ...]
) -> None:
    """Give a kernel up unless it passes its self-check, or has passed it in an earlier process."""
    try:
        record = _record(backend, device, kernel, sizes)
        if record is None or not record.exists():
            self_check(backend, device, kernel, *sizes)
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # a missing compiler, an old driver, anything
        _give_up(backend, device, kernel, error)


def _give_up(backend: Backend, device: torch.device, kernel: str, error: Exception) -> None:
    """Record that a kernel failed. Warn, unless this kernel or this error has been warned of."""
    reason = f"{type(error).__name__}: {quote(error)}"
    key = (backend.name, device, kernel)
    with _lock:
        was_reported = key in _faults or reason in _faults.values()
        _faults.setdefault(key, reason)
    if was_reported:
        return
    subject = backend.name.title()
    if kernel != _WHOLE_BACKEND:
        subject = f"{subject}'s {kernel} kernel"
    warn(f"{subject} is not usable on {device} ({reason}); the torch back end runs")
