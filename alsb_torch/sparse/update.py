"""The dictionary update of approximate K-SVD, for all atoms at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..precision import matmul
from .codes import Codes
from .dictionaries import unit_atoms

DUPLICATE = 0.99  # the cosine above which two atoms count as one


class Usage(NamedTuple):
    """What coding a set of signals showed about a batch of dictionaries."""

    energy: Tensor  # (batch, atoms): the sum of each atom's squared coefficients
    pull: Tensor  # (batch, atoms, d): the sum of coefficient × residual
    cost: Tensor  # (batch, n): residual energy + tol × atoms used; zero where none was needed


class Proposal(NamedTuple):
    """Updated dictionaries whose stale atoms are still to be replaced."""

    dictionary: Tensor  # (batch, atoms, d)
    stale: Tensor  # (batch, atoms): unused, or a repeat of an earlier atom
    cost: Tensor  # as in Usage


def measure_usage(
    signals: Tensor, dictionary: Tensor, codes: Codes, tol: float
) -> tuple[Usage, Tensor]:
    """Return the usage and the signals' approximations."""
    dense = codes.to_dense()
    approximation = matmul(dense, dictionary)
    residual = signals - approximation
    error = residual.square().sum(-1)
    cost = torch.add(error, codes.counts, alpha=tol)
    cost = cost.masked_fill(cost <= tol, 0)
    return Usage(dense.square().sum(1), matmul(dense.mT, residual), cost), approximation


def conclude(dictionary: Tensor, parts: list[Usage]) -> Proposal:
    """Turn each atom towards the residuals of the signals that use it.

    This is K-SVD's power step ``d ← Eᵀg / ‖Eᵀg‖``, with one residual for all atoms. ``parts``
    come from consecutive runs of signals.
    """
    energies, pulls, costs = zip(*parts, strict=True)
    energy, pull = functools.reduce(torch.add, energies), functools.reduce(torch.add, pulls)
    unused = energy == 0
    updated = unit_atoms(dictionary.addcdiv(pull, energy.masked_fill(unused, 1)[..., None]))[0]
    likeness = matmul(updated, updated.mT).abs_().tril_(-1).amax(-1)
    return Proposal(updated, unused | (likeness > DUPLICATE), torch.cat(costs, 1))


def _pick_replacements(stale: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
    """Choose a badly represented signal for each stale atom, without random numbers.

    The signals are cut into one run for each atom, because neighbouring patches are near copies.
    The costliest signal of each run is a candidate, and the costliest candidates go first.
    Returns the signals' numbers and which atoms to replace, both ``(batch, atoms)``.
    """
    atoms, n = stale.shape[1], cost.shape[1]
    run = -(-n // atoms)
    worst, place = F.pad(cost, (0, run * atoms - n)).unflatten(1, (atoms, run)).max(2)
    worst, order = worst.sort(dim=1, descending=True, stable=True)
    turn = (stale.cumsum(1) - 1).clamp_(min=0)
    signal = torch.add(place.gather(1, order), order, alpha=run).gather(1, turn)
    return signal.clamp_(max=n - 1), stale & (worst.gather(1, turn) > 0)


def replace_stale(proposal: Proposal, fetch: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the new dictionaries. ``fetch`` gives signals by their ``(batch, k)`` numbers."""
    dictionary, stale, cost = proposal
    if stale.is_cpu and not stale.any():  # on a GPU, looking would cost more than the work
        return dictionary
    numbers, replace = _pick_replacements(stale, cost)
    return torch.where(replace[..., None], unit_atoms(fetch(numbers))[0], dictionary)
