"""Checking the arguments that ``omp`` and ``ksvd`` share."""

import torch
from torch import Tensor

from .. import checks
from ..runtime.precision import convert, working_dtype


def check_arguments(
    signals: Tensor, dictionary: Tensor, max_atoms: int | None
) -> tuple[Tensor, Tensor, int]:
    """Return ``(n, d)`` signals, ``(atoms, d)`` atoms, and the most atoms for one signal.

    The tensors are on the signals' device, in one dtype. No more atoms are allowed than can be
    independent.

    Raises:
        ValueError: if their shapes do not fit, or if a value is not finite or would overflow.
    """
    signals = checks.tensor("signals", signals, "n, d")
    dictionary = checks.tensor("dictionary", dictionary, "atoms, d")
    if dictionary.shape[1] != signals.shape[1] or dictionary.numel() == 0:
        raise ValueError(
            f"dictionary must have shape (atoms, {signals.shape[1]}), with atoms as rows, to fit "
            f"signals {tuple(signals.shape)}; got {tuple(dictionary.shape)}"
        )
    signals = signals.to(working_dtype(signals))
    dictionary = convert(dictionary, signals)
    _check_energy_is_finite("signals", signals)
    _check_energy_is_finite("dictionary", dictionary)
    atom_limit = min(dictionary.shape)
    if max_atoms is not None:
        atom_limit = min(atom_limit, checks.integer("max_atoms", max_atoms, 1))
    return signals, dictionary, atom_limit


def _check_energy_is_finite(name: str, rows: Tensor) -> None:
    """Raise unless d squares of the largest value in ``(n, d)`` add up to a finite number."""
    peak = checks.finite(name, rows)
    largest = (torch.finfo(rows.dtype).max / rows.shape[1]) ** 0.5
    if peak > largest:
        raise ValueError(f"{name} is too large to square in {rows.dtype}, got {peak:g}")
