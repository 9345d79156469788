"""Repeated products with one matrix, by the CPU kernel or by torch."""

from torch import Tensor

from .. import gradients
from ..precision import matmul


def _of_residual(targets: Tensor, rows: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    return matmul(targets - matmul(rows, inner), outer)


class Multiplier:
    """Multiplies rows by ``matrix``, differentiably. ``packed`` takes the CPU kernel."""

    def __init__(self, matrix: Tensor, packed: bool) -> None:
        self._matrix, self._packed = matrix, None
        if packed:
            from ..cpu.linalg import PackedMatrix

            self._packed = PackedMatrix(matrix)

    def __call__(self, rows: Tensor) -> Tensor:
        if self._packed is None:
            return matmul(rows, self._matrix)
        return gradients.attach(self._packed(rows), matmul, rows, self._matrix)

    def of_residual(self, targets: Tensor, rows: Tensor, inner: "Multiplier") -> Tensor:
        """Return ``self(targets - inner(rows))``."""
        arguments = targets, rows, inner._matrix, self._matrix
        if self._packed is None or inner._packed is None:
            return _of_residual(*arguments)
        value = self._packed.of_residual(targets, rows, inner._packed)
        return gradients.attach(value, _of_residual, *arguments)
