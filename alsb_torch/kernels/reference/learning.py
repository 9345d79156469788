"""The dictionary update of approximate K-SVD (the paper's equation 26), for all atoms at once.

With the codes α held fixed, and the residuals rᵢ = xᵢ − Dᵀαᵢ, each atom becomes

    dⱼ ← dⱼ + Σᵢ αᵢⱼ rᵢ / Σᵢ αᵢⱼ²,    scaled to unit norm.

That is one power step towards the singular vector that K-SVD would take. K-SVD renews the residuals
after each atom; here one set of them serves all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...runtime import memory
from ...runtime.precision import matmul
from ..contract import DUPLICATE_COSINE, AtomUpdate, Codes, unit_atoms
from . import pursuit


class Pursuer(Protocol):
    """Whose pursuit codes the signals: a ``Backend``, or the reference's own module."""

    pursue: Callable[..., Codes]
    bytes_per_signal: Callable[..., int]


class Usage(NamedTuple):
    """The sums over some coded signals that the update needs.

    Attributes:
        energy: ``(batch, atoms)``, Σᵢ αᵢⱼ².
        pull: ``(batch, atoms, d)``, Σᵢ αᵢⱼ rᵢ.
        cost: ``(batch, n)``, as in an ``AtomUpdate``.
    """

    energy: Tensor
    pull: Tensor
    cost: Tensor


def learn(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, pursuer: Pursuer = pursuit
) -> AtomUpdate:
    """Code ``(batch, n, d)`` signals, and update the ``(batch, atoms, d)`` dictionaries.

    It takes as many signals at a time as fit in memory.
    """

    def usage_of_chunk(start: int, stop: int) -> Usage:
        chunk = signals[:, start:stop]
        codes = pursuer.pursue(chunk, dictionary, tol=tol, max_atoms=max_atoms)
        usage, _ = measure_usage(chunk, dictionary, codes=codes, tol=tol)
        return usage

    signal_bytes = pursuer.bytes_per_signal(dictionary, max_atoms)
    usages = memory.in_chunks(usage_of_chunk, signals.shape[1], signal_bytes, signals.device)
    return update_atoms(dictionary, list(usages))


def measure_usage(
    signals: Tensor, dictionary: Tensor, codes: Codes, tol: float | Tensor
) -> tuple[Usage, Tensor]:
    """Return the usage of the atoms by these ``(batch, n, d)`` signals, and the signals' fits Dᵀα.

    ``tol`` is one number, or ``(batch, n)``.
    """
    dense = codes.to_dense()
    fits = matmul(dense, dictionary)
    residuals = signals - fits
    errors = residuals.square().sum(-1)
    cost = errors + codes.counts.to(errors.dtype) * tol
    cost = cost.masked_fill(cost <= tol, 0)
    usage = Usage(energy=dense.square().sum(1), pull=matmul(dense.mT, residuals), cost=cost)
    return usage, fits


def update_atoms(dictionary: Tensor, usages: list[Usage]) -> AtomUpdate:
    """Update every atom from the usages of consecutive chunks of signals, and mark the stale."""
    energy = functools.reduce(torch.add, [usage.energy for usage in usages])
    pull = functools.reduce(torch.add, [usage.pull for usage in usages])
    is_unused = energy == 0
    divisors = energy.masked_fill(is_unused, 1)
    updated, _ = unit_atoms(dictionary.addcdiv(pull, divisors[..., None]))

    cosines_to_earlier = matmul(updated, updated.mT).abs_().tril_(-1)
    is_duplicate = cosines_to_earlier.amax(-1) > DUPLICATE_COSINE
    cost = join_chunks([usage.cost for usage in usages])
    return AtomUpdate(updated, stale=is_unused | is_duplicate, cost=cost)


def join_chunks(chunks: Sequence[Tensor]) -> Tensor:
    """Concatenate ``(batch, n, ...)`` results along their second axis. One alone is not copied."""
    if len(chunks) == 1:
        return chunks[0]
    return torch.cat(list(chunks), 1)
