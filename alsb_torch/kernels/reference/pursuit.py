"""Orthogonal matching pursuit (OMP), which solves the paper's equation 25 greedily:

    min ‖α‖₀  such that  ‖x − Dᵀα‖² ≤ tol,    with the atoms dⱼ as the rows of D.

Each step takes the atom that is most correlated with the residual r, and projects r off the span of
all atoms chosen. Every back end does so without forming r. Let q₁, q₂, … be the chosen atoms after
Gram-Schmidt. The state is the *correlations* a = D r, the *energy* ‖r‖², and one *direction*
uₖ = D qₖ for each chosen atom. With the Gram matrix G = D Dᵀ, step k is

    j     = argmax |a|
    pivot = 1 − Σᵢ uᵢ[j]²                     the squared distance of dⱼ from the span so far
    uₖ    = (G[j] − Σᵢ uᵢ[j] uᵢ) / √pivot
    sₖ    = a[j] / √pivot                     the *step*, qₖ · r
    a    −= sₖ uₖ,    ‖r‖² −= sₖ²

The directions' entries at the chosen atoms form a triangular matrix U, the Cholesky factor of those
atoms' Gram matrix. One back-substitution at the end, U α = s, gives the coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.precision import matmul
from ..contract import LEAST_GAIN, Codes, PursuitLimits, damp, pursuit_limits


class _Pursuits(NamedTuple):
    """The state of the m signals that are still being coded, each with k atoms so far."""

    numbers: Tensor  # (m,): of each signal, counted through the whole batch
    energy: Tensor  # (m,)
    floor: Tensor  # (m,): a squared correlation below this is rounding error
    correlations: Tensor  # (m, atoms)
    directions: Tensor  # (m, k, atoms)
    steps: Tensor  # (m, k)
    chosen: Tensor  # (m, k)


class _Candidates(NamedTuple):
    """The atom that each of m signals would take next."""

    atom: Tensor  # (m, 1): j
    correlation: Tensor  # (m, 1): a[j]
    overlaps: Tensor  # (m, k, 1): uᵢ[j]
    pivot: Tensor  # (m, 1)


def pursue(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, cautious: bool = False
) -> Codes:
    """Code each signal over its image's dictionary, by OMP.

    All signals take their k-th atom together, and those that are done leave the batch.

    Args:
        signals: ``(batch, n, d)``.
        dictionary: ``(batch, atoms, d)``, of unit norm.
        tol: the squared residual at which a signal is done.
        max_atoms: the most atoms for one signal.
        cautious: whether to stop before a step with s² < ``LEAST_GAIN · tol``, and damp the others.
    """
    batch, n, _ = signals.shape
    limits = pursuit_limits(signals.dtype, tol, cautious)
    gram = matmul(dictionary, dictionary.mT)
    values = signals.new_zeros(batch * n, max_atoms)
    indices = torch.zeros_like(values, dtype=torch.int32)
    counts = indices.new_zeros(batch * n)

    state = _begin(signals, dictionary, limits)
    for used in range(max_atoms + 1):
        best = _best_atoms(state)
        goes_on = state.energy > limits.tol
        goes_on &= best.correlation[:, 0].square() > state.floor
        goes_on &= best.pivot[:, 0] > limits.min_pivot
        goes_on &= used < max_atoms
        if cautious:
            goes_on &= (best.correlation.square() >= LEAST_GAIN * tol * best.pivot)[:, 0]

        done = (~goes_on).nonzero()[:, 0]
        if used > 0 and len(done) > 0:
            numbers = state.numbers[done]
            values[numbers, :used] = _coefficients(state, done, tol=tol, cautious=cautious)
            indices[numbers, :used] = state.chosen[done].int()
            counts[numbers] = used
        if len(done) == len(state.numbers):
            break
        if len(done) > 0:
            remaining = goes_on.nonzero()[:, 0]
            state = _Pursuits(*(part[remaining] for part in state))
            best = _Candidates(*(part[remaining] for part in best))
        images = state.numbers // n
        state = _take_atoms(state, best, gram_rows=gram[images, best.atom[:, 0]])

    return Codes(
        indices=indices.view(batch, n, max_atoms),
        values=values.view(batch, n, max_atoms),
        counts=counts.view(batch, n),
        atoms=dictionary.shape[1],
    )


def _begin(signals: Tensor, dictionary: Tensor, limits: PursuitLimits) -> _Pursuits:
    """Return the state with r = x and no atoms, for the signals whose energy exceeds the limit."""
    energy = signals.square().sum(-1).flatten()
    numbers = (energy > limits.tol).nonzero()[:, 0]
    energy = energy[numbers]
    return _Pursuits(
        numbers=numbers,
        energy=energy,
        floor=energy * limits.noise_floor,
        correlations=matmul(signals, dictionary.mT).flatten(0, 1)[numbers],
        directions=signals.new_zeros(len(numbers), 0, dictionary.shape[1]),
        steps=signals.new_zeros(len(numbers), 0),
        chosen=numbers.new_zeros(len(numbers), 0),
    )


def _best_atoms(state: _Pursuits) -> _Candidates:
    """Return the atom that is most correlated with each residual, and its pivot."""
    used = state.chosen.shape[1]
    atom = state.correlations.abs().argmax(1, keepdim=True)
    overlaps = state.directions.gather(2, atom[:, None].expand(-1, used, 1))
    return _Candidates(
        atom=atom,
        correlation=state.correlations.gather(1, atom),
        overlaps=overlaps,
        pivot=1 - overlaps.square().sum(1),
    )


def _take_atoms(state: _Pursuits, best: _Candidates, gram_rows: Tensor) -> _Pursuits:
    """Return the state after a step. ``gram_rows``, ``(m, atoms)``, is G[j] for each signal."""
    scale = best.pivot.rsqrt()
    direction = (gram_rows - (best.overlaps * state.directions).sum(1)) * scale
    step = best.correlation * scale
    correlations = state.correlations.addcmul(step, direction, value=-1)
    correlations.scatter_(1, best.atom, 0)  # exactly, so that no atom is taken twice
    return state._replace(
        energy=state.energy - step[:, 0].square(),
        correlations=correlations,
        directions=torch.cat([state.directions, direction[:, None]], 1),
        steps=torch.cat([state.steps, step], 1),
        chosen=torch.cat([state.chosen, best.atom], 1),
    )


def _coefficients(state: _Pursuits, rows: Tensor, tol: float, cautious: bool) -> Tensor:
    """Return the ``(len(rows), k)`` solutions α of U α = s for some of the signals."""
    chosen = state.chosen[rows]
    used = chosen.shape[1]
    factor = state.directions[rows].gather(2, chosen[:, None].expand(-1, used, -1))
    steps = state.steps[rows]
    if cautious:
        steps = damp(steps, tol)
    return torch.linalg.solve_triangular(factor, steps[..., None], upper=True)[..., 0]


def bytes_per_signal(dictionary: Tensor, max_atoms: int) -> int:
    """Estimate the memory for coding one more signal of each image, and for using its code."""
    batch, atoms, length = dictionary.shape
    copies_of_signal = 6 * length  # scaled, mean-free, fit, residual and so on
    code = 4 * max_atoms + 4 * atoms  # sparse, dense, and the correlations
    directions = atoms * (2 + max_atoms // 2)  # a quarter of max_atoms, in two copies
    return batch * (copies_of_signal + code + directions) * dictionary.element_size()
