"""TV: least total variation under the measurements, by augmented Lagrangian, as in TVAL3."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.data import DataTerm
from ..solvers.problem import Problem

_ITERATIONS = 150
_PENALTY = 32.0  # β, for images in [0, 1]


def gradient(image: Tensor) -> Tensor:
    """Forward differences: ``(batch, H, W)`` to ``(2, batch, H, W)``, zero at the far edges."""
    return torch.stack([F.pad(image.diff(dim=1), (0, 0, 0, 1)), F.pad(image.diff(dim=2), (0, 1))])


def gradient_adjoint(field: Tensor) -> Tensor:
    """The transpose of :func:`gradient`, for fields that are zero at the far edges."""
    image = -(field[0] + field[1])
    image[:, 1:] += field[0, :, :-1]
    image[:, :, 1:] += field[1, :, :, :-1]
    return image


class Variation:
    """The split ``w = ∇u`` of an augmented Lagrangian, with its multiplier."""

    LIPSCHITZ = 8.0  # bounds ‖∇ᵀ∇‖

    def __init__(self, like: Tensor, threshold: float) -> None:
        self._multiplier, self._threshold = like.new_zeros(2, *like.shape), threshold

    def slope(self, image: Tensor) -> Tensor:
        """Shrink ``w``, update the multiplier, and return the penalty's gradient in ``u``."""
        field = gradient(image) + self._multiplier
        size = torch.hypot(field[0], field[1]).clamp_(min=self._threshold)
        previous, self._multiplier = self._multiplier, field * (self._threshold / size)
        return gradient_adjoint(2 * self._multiplier - previous)


def constrain(data: DataTerm, image: Tensor) -> Tensor:
    """Return to the measurements after a step of the prior; with noise, only part of the way."""
    return data.solve(image, data.noise * 255 / 8)


def total_variation(problem: Problem) -> Tensor:
    """Minimise the isotropic total variation subject to ``Φu = y``."""
    image = problem.start
    variation = Variation(image, 1 / _PENALTY)
    for _ in range(_ITERATIONS):
        image = constrain(problem.data, image - variation.slope(image) / Variation.LIPSCHITZ)
    return image
