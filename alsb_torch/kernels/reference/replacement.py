"""Restarting the stale atoms of a dictionary from the signals that were hardest to code.

Neighbouring patches are near copies, so the costliest signals overall would give duplicate atoms.
The signals are therefore cut into as many *runs* as there are atoms, and only the costliest of each
run is a *candidate*. The k-th stale atom becomes the k-th costliest candidate, at unit norm, unless
that cost is zero. Nothing is random.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract import AtomUpdate, unit_atoms
from ..patches import Signals


def replace_stale(update: AtomUpdate, signals: Signals) -> Tensor:
    """Return the update's ``(batch, atoms, d)`` dictionaries, with their stale atoms replaced.

    ``signals`` are those from which the update was made.
    """
    dictionary, stale, cost = update
    if stale.is_cpu and not stale.any():  # on a GPU, looking would cost more than the work
        return dictionary
    atoms = stale.shape[1]
    n = cost.shape[1]
    run_length = math.ceil(n / atoms)
    runs = F.pad(cost, (0, run_length * atoms - n)).unflatten(1, (atoms, run_length))
    costs, places = runs.max(2)  # of the candidates, each within its run
    sorted_costs, sorted_runs = costs.sort(dim=1, descending=True, stable=True)
    sorted_numbers = torch.add(places.gather(1, sorted_runs), sorted_runs, alpha=run_length)

    ranks = (stale.cumsum(1) - 1).clamp_(min=0)  # k, for the k-th stale atom
    numbers = sorted_numbers.gather(1, ranks)
    numbers.clamp_(max=n - 1)  # the last runs may be all padding
    is_replaced = stale & (sorted_costs.gather(1, ranks) > 0)
    fresh_atoms, _ = unit_atoms(signals.take(numbers))
    return torch.where(is_replaced[..., None], fresh_atoms, dictionary)
