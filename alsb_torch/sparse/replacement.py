"""Giving unused and repeated atoms another start."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.contract import Proposal, unit_atoms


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
