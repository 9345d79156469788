"""Choosing a back end, and falling back on the reference where it cannot do the work.

A kernel that fails is *given up* on that device for the rest of the process, with one warning, and
the reference takes its place. The whole back end is given up if it cannot be imported, if its
pursuit fails, or if it is not guarded and one of its kernels does not compile. A kernel that
refuses some sizes leaves those to the reference in silence.
"""

import contextlib
import functools
import logging
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import checks
from . import BACKENDS, BuildError, names
from .contract import CodedImage, Codes, CodingRequest, FilteringRequest, MatchingRequest, Proposal
from .declaration import Declaration
from .patches import Signals
from .self_checks import SELF_CHECKS, assert_agreement

# Learning and coding are built on the pursuit, so a fault under its name is the whole back end's.
_WHOLE_BACKEND = "pursuit"
_LONGEST_REASON = 300  # characters of an error's message that are quoted: a compiler's is pages

_lock = threading.RLock()
# (back end, device, kernel) -> why it was given up.
_faults: dict[tuple[str, torch.device, str], str] = {}
# (back end, device, name of a self-check) that have passed.
_checked: set[tuple[str, torch.device, str]] = set()


@dataclass(frozen=True)
class Backend:
    """The kernels of the back end called ``name``, with the reference's in place of any it lacks.

    The function of the same name in ``reference/`` defines what each method computes.
    """

    name: str

    @property
    def declaration(self) -> Declaration:
        """Its entry in the list of back ends."""
        for declaration in BACKENDS:
            if declaration.name == self.name:
                return declaration
        raise KeyError(self.name)

    def has(self, kernel: str) -> bool:
        """Tell whether it has a function of its own for this kernel."""
        return kernel in self.declaration.load().functions

    def function(self, kernel: str) -> Callable[..., Any]:
        """Return its own function for this kernel, with no self-check and no fallback."""
        return self.declaration.load().functions[kernel]

    def _run(
        self, kernel: str, device: torch.device, sizes: tuple[int, ...], *arguments: Any
    ) -> Any:
        """Call its function for a kernel, or the reference's if its own cannot do the work.

        ``sizes`` are those that decide how the kernel is compiled, as its self-check takes them.
        """
        if self != REFERENCE and not fault(self, device, kernel, *sizes) and self.has(kernel):
            try:
                return self.function(kernel)(*arguments)
            except torch.cuda.OutOfMemoryError:
                raise  # the caller tries again with less
            except Exception as error:
                if self.declaration.is_guarded:
                    _give_up(self, device, kernel, error)
                elif isinstance(error, BuildError):
                    _give_up(self, device, _WHOLE_BACKEND, error)
                else:
                    raise
        return REFERENCE.function(kernel)(*arguments)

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
        backend = for_sizes(self, dictionary, atoms=dictionary.shape[1], max_atoms=max_atoms)
        return backend.declaration.load().bytes_per_signal(dictionary, max_atoms)

    def propose(self, signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int) -> Proposal:
        """Code ``(batch, n, d)`` signals, and update the ``(batch, atoms, d)`` dictionaries."""
        _, atoms, length = dictionary.shape
        sizes = (atoms, length, max_atoms)
        return self._run(
            "learning", signals.device, sizes, self, signals, dictionary, tol, max_atoms
        )

    def code_patches(
        self, padded: Tensor, dictionary: Tensor, request: CodingRequest
    ) -> CodedImage:
        """Code the patches of ``(batch, H, W)``, add their fits up, and update the dictionaries."""
        _, atoms, length = dictionary.shape
        sizes = (atoms, length, request.max_atoms)
        return self._run("coding", padded.device, sizes, self, padded, dictionary, request)

    def replace_stale(self, proposal: Proposal, signals: Signals) -> Tensor:
        """Return the proposed dictionaries, with costly signals in place of their stale atoms."""
        _, atoms, length = proposal.dictionary.shape
        return self._run("replacement", signals.view.device, (atoms, length), proposal, signals)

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
        guests = 0 if request.guests is None else request.guests.corners.shape[-1]
        sizes = (corners.shape[-1] + guests,)
        return self._run("low_rank", padded.device, sizes, padded, corners, request)

    def multiplier(self, matrix: Tensor) -> Any:
        """Return a ``Multiplier``: ``rows -> rows @ matrix``, prepared for many calls."""
        return self._run("products", matrix.device, (), matrix)


REFERENCE = Backend("torch")


def default(device: torch.device) -> Backend:
    """Return the back end that is made for this type of device, or else the reference."""
    for declaration in BACKENDS:
        if declaration.device == device.type:
            return Backend(declaration.name)
    return REFERENCE


def choose(name: str, like: Tensor) -> Backend:
    """Return the back end called ``name``, for tensors of the device and dtype of ``like``.

    The result is the reference if that back end lacks the dtype, or cannot be used here.

    Raises:
        ValueError: if the name is unknown, or the back end needs another type of device.
    """
    name = checks.choice("backend", name, names())
    backend = default(like.device) if name == "auto" else Backend(name)
    declaration = backend.declaration
    if declaration.device not in (None, like.device.type) and not declaration.is_emulated():
        raise ValueError(f"backend {name!r} needs {declaration.device} tensors, got {like.device}")
    if like.dtype == torch.float64 and not declaration.takes_float64:
        return REFERENCE

    whole_backend = (backend.name, like.device, _WHOLE_BACKEND)
    if whole_backend not in _faults:
        try:
            declaration.load()
        except Exception as error:  # a broken installation raises more than ImportError
            _give_up(backend, like.device, _WHOLE_BACKEND, error)
    return REFERENCE if whole_backend in _faults else backend


def for_sizes(backend: Backend, like: Tensor, atoms: int, max_atoms: int) -> Backend:
    """Return ``backend`` if its pursuit can take these sizes on ``like``'s device, or REFERENCE."""
    if fault(backend, like.device, "pursuit", atoms, max_atoms):
        return REFERENCE
    return backend


def fault(backend: Backend, device: torch.device, kernel: str, *sizes: int) -> str | None:
    """Return why a kernel cannot do work of these sizes on this device, or None if it can.

    The kernel of a guarded back end takes its self-check here, once for each device and sizes,
    unless an earlier process has recorded that it passed.
    """
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    case = (backend.name, device, _name_of_check(kernel, sizes))
    if backend.declaration.is_guarded and case not in _checked:
        with _lock:
            if not _known_fault(backend, device, kernel):
                refusal = _check_first_use(backend, device, kernel, sizes)
                if refusal:
                    return refusal
    return _known_fault(backend, device, kernel)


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

    solve = SELF_CHECKS[kernel].solve
    with torch.no_grad():
        found = solve(backend, device, *sizes)
        expected = solve(REFERENCE, torch.device("cpu"), *sizes)
    assert_agreement(kernel, found, expected)

    if record is not None:
        with contextlib.suppress(OSError):
            record.touch()


def quote(error: Exception) -> str:
    """Return the end of an error's message, on one line."""
    return " ".join(str(error).split())[-_LONGEST_REASON:]


def _name_of_check(kernel: str, sizes: tuple[int, ...]) -> str:
    """Name a self-check. In torch's deterministic mode, a kernel may take another path."""
    mode = "deterministic" if torch.are_deterministic_algorithms_enabled() else "plain"
    return f"{kernel} {sizes} {mode}"


def _record(
    backend: Backend, device: torch.device, kernel: str, sizes: tuple[int, ...]
) -> Path | None:
    """Return the empty file that exists if this self-check has passed, or None if none is kept."""
    folder = backend.declaration.load().folder_of_records(device)
    return None if folder is None else folder / _name_of_check(kernel, sizes)


@functools.cache
def _announce_compiling() -> None:
    """Explain the pause of a first use, once in a process."""
    logging.getLogger(__name__).warning("compiling the GPU kernels for their first use")


def _known_fault(backend: Backend, device: torch.device, kernel: str) -> str | None:
    """Return why the whole back end or this kernel was given up, or None if neither was."""
    of_whole_backend = _faults.get((backend.name, device, _WHOLE_BACKEND))
    return of_whole_backend or _faults.get((backend.name, device, kernel))


def _check_first_use(
    backend: Backend, device: torch.device, kernel: str, sizes: tuple[int, ...]
) -> str | None:
    """Return the kernel's refusal of these sizes, or else see that it passes its self-check."""
    try:
        table = backend.declaration.load()
        if kernel in table.refusals:
            refusal = table.refusals[kernel](*sizes)
            if refusal:
                return refusal
        if kernel in table.functions and device.type != "meta":  # which has no values to compare
            record = _record(backend, device, kernel, sizes)
            if record is None or not record.exists():
                self_check(backend, device, kernel, *sizes)
        _checked.add((backend.name, device, _name_of_check(kernel, sizes)))
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # a missing compiler, an old driver, anything
        _give_up(backend, device, kernel, error)
    return None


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
    warnings.warn(
        f"{subject} is not usable on {device} ({reason}); the torch back end runs", stacklevel=3
    )
