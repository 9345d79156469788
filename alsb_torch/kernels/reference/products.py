"""Repeated products with one matrix."""

from torch import Tensor

from ...runtime.precision import matmul


def of_residual(targets: Tensor, rows: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """Return ``(targets - rows @ inner) @ outer``."""
    return matmul(targets - matmul(rows, inner), outer)


class Multiplier:
    """Multiplies rows by ``matrix``, differentiably."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, rows: Tensor) -> Tensor:
        return matmul(rows, self.matrix)

    def of_residual(self, targets: Tensor, rows: Tensor, inner: "Multiplier") -> Tensor:
        """Return ``self(targets - inner(rows))``."""
        return of_residual(targets, rows, inner.matrix, self.matrix)
