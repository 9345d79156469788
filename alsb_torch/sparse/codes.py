"""Sparse codes, and the stopping rules that every back end shares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..precision import matmul


@dataclass(frozen=True, eq=False)
class Codes:
    """The few atoms that represent each signal.

    Attributes:
        indices: ``(n, max_atoms)`` int32, the atoms in the order of their choice.
        values: ``(n, max_atoms)``, their coefficients. Unused slots hold zero in both.
        counts: ``(n,)`` int32, the slots in use.
        atoms: the size of the dictionary.
    """

    indices: Tensor
    values: Tensor
    counts: Tensor
    atoms: int

    def to_dense(self) -> Tensor:
        """Return the ``(n, atoms)`` matrix with ``codes.to_dense() @ dictionary ≈ signals``."""
        dense = self.values.new_zeros(*self.counts.shape, self.atoms)
        return dense.scatter_add_(-1, self.indices.long(), self.values)


def stopping_limits(dtype: torch.dtype, tol: float) -> tuple[float, float, float]:
    """Return the three limits at which a pursuit stops.

    They bound the residual energy; the best squared correlation, as a share of the signal's
    energy, below which it is rounding error; and the squared distance of a new atom from the
    span of the chosen ones. The energy is tracked by subtraction and can reach zero early, so
    ``tol = 0`` leaves the decision to the other two.
    """
    eps = torch.finfo(dtype).eps
    return (tol if tol > 0 else -torch.finfo(torch.float32).max), (8 * eps) ** 2, 256 * eps


def refit(signals: Tensor, dictionary: Tensor, indices: Tensor, counts: Tensor) -> Tensor:
    """Return the least-squares coefficients on given supports, differentiably.

    ``signals`` is ``(batch, n, d)``, ``dictionary`` is ``(batch, atoms, d)``, and the result has
    the shape of ``indices``.
    """
    values = signals.new_zeros(indices.shape)
    for count in counts.unique().tolist():
        image, signal = (counts == count).nonzero(as_tuple=True)
        chosen = dictionary[image[:, None], indices[image, signal, :count].long()]
        fit = matmul(chosen, signals[image, signal, :, None])
        if count:
            fit = torch.linalg.solve_ex(matmul(chosen, chosen.mT), fit).result
        values[image, signal, :count] = fit[..., 0]
    return values
