"""What goes into a back end and what comes out, and the rules that all of them share."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .patches import PatchGrid

DUPLICATE = 0.99  # the cosine above which two atoms count as one
MIN_CUT = 1e-5  # of a group's energy; below it, float32 could not invert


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


class Proposal(NamedTuple):
    """Updated dictionaries whose stale atoms are still to be replaced."""

    dictionary: Tensor  # (batch, atoms, d)
    stale: Tensor  # (batch, atoms): unused, or a repeat of an earlier atom
    cost: Tensor  # (batch, n): residual energy + tol × atoms used; zero where none was needed


class Coding(NamedTuple):
    """How to code the patches."""

    grid: PatchGrid
    tol: float
    max_atoms: int
    weighted: bool  # weigh a patch by 1 / (1 + atoms used)
    keep_supports: bool


class Coded(NamedTuple):
    """The result of coding a padded image."""

    sums: Tensor  # (batch, H, W): the weighted sum of the approximations over each pixel
    weights: Tensor  # (batch, H, W)
    proposal: Proposal
    counts: Tensor  # (batch, patches)
    indices: Tensor | None = None  # (batch, patches, max_atoms), if asked for


class Filtering(NamedTuple):
    """How to filter the groups."""

    grid: PatchGrid
    radius: int
    cut: float
    sharpness: int
    falloff: float  # the farthest member counts 1 / (1 + falloff) as much as the nearest


def stopping_limits(dtype: torch.dtype, tol: float) -> tuple[float, float, float]:
    """Return the three limits at which a pursuit stops.

    They bound the residual energy; the best squared correlation, as a share of the signal's
    energy, below which it is rounding error; and the squared distance of a new atom from the
    span of the chosen ones. The energy is tracked by subtraction and can reach zero early, so
    ``tol = 0`` leaves the decision to the other two.
    """
    eps = torch.finfo(dtype).eps
    return (tol if tol > 0 else -torch.finfo(torch.float32).max), (8 * eps) ** 2, 256 * eps


def unit_atoms(dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows scaled to unit norm, and what they were divided by. Zero rows stay."""
    norms = torch.linalg.vector_norm(dictionary, dim=-1, keepdim=True)
    norms = norms.masked_fill(norms == 0, 1)
    return dictionary / norms, norms
