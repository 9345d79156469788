"""Repeated products with one matrix, such as those of the u step with the rows of Φ."""

from torch import Tensor

from ...runtime.precision import less_product, matmul


def of_residual(targets: Tensor, rows: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """Return ``(targets − rows @ inner) @ outer``.

    Args:
        targets: ``(..., m)``.
        rows: ``(..., d)``.
        inner: ``(d, m)``.
        outer: ``(m, k)``.
    """
    residuals = less_product(targets.flatten(0, -2), rows.flatten(0, -2), inner)
    return matmul(residuals, outer).unflatten(0, rows.shape[:-1])


class Multiplier:
    """Multiplies rows by one ``(d, k)`` matrix, differentiably.

    Another back end may lay the matrix out once, for faster products. This one only keeps it.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, rows: Tensor) -> Tensor:
        """Return ``rows @ matrix``: ``(..., d)`` to ``(..., k)``."""
        return matmul(rows, self.matrix)

    def of_residual(self, targets: Tensor, rows: Tensor, inner: "Multiplier") -> Tensor:
        """Return ``self(targets − inner(rows))``, which another back end may do in one pass."""
        return of_residual(targets, rows, inner=inner.matrix, outer=self.matrix)
