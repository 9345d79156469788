"""Choosing the back end that runs the pursuit."""

import functools
import importlib
import os
import threading
import warnings
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..config import BACKENDS
from ..precision import matmul
from . import omp_torch
from .codes import Codes
from .dictionaries import unit_atoms

DEFAULTS = {"cpu": "numba", "cuda": "triton"}

_lock = threading.Lock()
_triton_faults: dict[torch.device, str] = {}
_triton_checked: set[tuple[torch.device, int, int]] = set()


def _module(backend: str) -> Any:
    return importlib.import_module(f".omp_{backend}", __package__)


@functools.cache
def numba_fault() -> str | None:
    """Return why the Numba back end cannot run, after one warning, or None."""
    try:
        _module("numba")
    except ImportError as error:
        warnings.warn(f"Numba is not usable ({error}); the torch back end runs", stacklevel=2)
        return str(error)
    return None


def _give_up_triton(device: torch.device, error: Exception) -> None:
    reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
    if device not in _triton_faults:
        _triton_faults[device] = reason
        warnings.warn(
            f"the Triton kernel is not usable on {device} ({reason}); the torch back end runs",
            stacklevel=3,
        )


def self_check(backend: str, device: torch.device, atoms: int, max_atoms: int) -> None:
    """Raise unless a back end, at these sizes, agrees with the torch back end on the CPU."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2, atoms + 4, 96, generator=generator, dtype=torch.float32, device="cpu")
    dictionary = unit_atoms(noise[:, :atoms])[0]
    # In turn these need no atom, a few, more than a first pass holds, and all that is allowed.
    scales = torch.tensor([[0.0], [1.1], [1.8], [1e2]], dtype=torch.float32, device="cpu")
    signals = unit_atoms(noise[:, atoms:])[0] * scales
    ours = _module(backend).pursue(signals.to(device), dictionary.to(device), 1.0, max_atoms)
    reference = omp_torch.pursue(signals, dictionary, 1.0, max_atoms)
    fits = [matmul(codes.to_dense().cpu(), dictionary) for codes in (ours, reference)]
    close = (fits[0] - fits[1]).norm(dim=-1) <= 1e-3 * signals.norm(dim=-1)
    if not (torch.equal(ours.counts.cpu(), reference.counts) and bool(close.all())):
        raise RuntimeError("its codes disagree with the torch back end's")


def triton_fault(device: torch.device, atoms: int, max_atoms: int) -> str | None:
    """Return why the kernel cannot do this work, or None. Each size is checked on first use."""
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    with _lock:
        if device not in _triton_faults and (device, atoms, max_atoms) not in _triton_checked:
            try:
                if not _module("triton").plan(atoms, max_atoms):
                    return f"{max_atoms} of {atoms} atoms do not fit in its registers"
                self_check("triton", device, atoms, max_atoms)
                _triton_checked.add((device, atoms, max_atoms))
            except torch.cuda.OutOfMemoryError:
                raise
            except Exception as error:  # a missing compiler, an old driver, anything
                _give_up_triton(device, error)
        return _triton_faults.get(device)


def prefer(backend: str, like: Tensor) -> str:
    """Return the back end for the device and dtype of ``like``."""
    checks.choice("backend", backend, BACKENDS)
    kind = like.device.type
    if backend == "auto":
        backend = DEFAULTS.get(kind, "torch")
    elif backend == "numba" and kind != "cpu":
        raise ValueError(f"backend 'numba' needs CPU tensors, got {like.device}")
    elif backend == "triton" and kind != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend 'triton' needs CUDA tensors, got {like.device}")
    if backend == "numba" and numba_fault():
        return "torch"
    return "torch" if backend == "triton" and like.dtype != torch.float32 else backend


def select(backend: str, like: Tensor, atoms: int, max_atoms: int) -> str:
    """Return the back end that will code tensors such as ``like`` with these sizes."""
    backend = prefer(backend, like)
    if backend == "triton" and triton_fault(like.device, atoms, max_atoms):
        return "torch"
    return backend


def pursue(backend: str, signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int) -> Codes:
    """Code ``(batch, n, d)`` signals, in one piece, on a back end that :func:`select` gave."""
    if backend == "numba":
        return _module(backend).pursue(signals, dictionary, tol, max_atoms)
    if backend == "triton" and signals.device not in _triton_faults:
        try:
            return _module(backend).pursue(signals, dictionary, tol, max_atoms)
        except torch.cuda.OutOfMemoryError:
            raise
        except Exception as error:
            _give_up_triton(signals.device, error)
    return omp_torch.pursue(signals, dictionary, tol, max_atoms)


def bytes_per_signal(backend: str, dictionary: Tensor, max_atoms: int) -> int:
    """Estimate the memory for coding one more signal of each image, and for using its code."""
    if backend == "numba":  # it works in the cache
        return 0
    batch, atoms, length = dictionary.shape
    numbers = 6 * length + 4 * max_atoms + 4 * atoms
    if backend == "torch":  # a quarter of max_atoms directions, in two copies
        numbers += atoms * (2 + max_atoms // 2)
    return batch * numbers * dictionary.element_size()
