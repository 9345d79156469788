"""What a solver must know of an operator's singular values, and how a probe finds that."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.precision import to_double
from ..noise import white_noise
from .conjugate_gradients import LinearMap, iterates

# A projection takes so many steps that one more would change it by less than this share.
_TOLERANCE = 0.03
# This bounds its time. What an ill-conditioned operator has not fitted by then, the prior fills.
_MOST_STEPS = 24
# If the second step changes the first by less than this share, the adjoint alone will do.
_EXACT = 1e-4


class Conditioning(NamedTuple):
    """A summary of the singular values of an operator A.

    Attributes:
        subrate: the number of those that are not zero, per pixel.
        gain: their root mean square.
        steps: how many steps of conjugate gradients a projection takes. It is 0 if they are all
            equal, since the pseudo-inverse is then ``Aᵀ / gain²``.
        is_orthonormal: whether ``AAᵀ = I`` is known, and not only probed.
    """

    subrate: float
    gain: float
    steps: int
    is_orthonormal: bool = False

    def of_some_rows(self, share: float) -> "Conditioning":
        """Return the conditioning of this share of A's rows. Only orthonormal ones stay as easy."""
        steps = 0 if self.is_orthonormal else max(self.steps, 1) + 1
        return self._replace(subrate=self.subrate * share, steps=steps)


@torch.no_grad()
def probe(normal: LinearMap, shape: tuple[int, int, int], like: Tensor) -> Conditioning:
    """Estimate the conditioning of A by projecting white noise v on its rows.

    Conjugate gradients on ``AᵀA p = AᵀA v`` lead to that projection, p. White noise has the same
    energy in every direction, so ``⟨p, v⟩ / ⟨v, v⟩`` is the subrate, and ``⟨AᵀA v, v⟩ / ⟨p, v⟩``
    is the square of the gain.

    Args:
        normal: applies ``AᵀA``.
        shape: ``(channels, H, W)``.
        like: gives the dtype and the device.
    """
    if like.is_meta:
        return Conditioning(subrate=0.25, gain=1.0, steps=2)
    noise = white_noise(shape, like)
    if noise.numel() > 1:
        noise -= noise.mean()
    # The second probe has a mean. That may be measured far more strongly than all else, as by
    # masks of 0 and 1, and then it costs steps of its own.
    probes = torch.cat([noise, noise + 0.5])
    responses = normal(probes)
    scale = float(responses.abs().max())
    if not scale:
        raise ValueError("the operator must measure something, but it gives all zeros")

    def scaled_normal(images: Tensor) -> Tensor:
        return normal(images) / scale

    steps, projected = _settle(iterates(scaled_normal, responses / scale, batch=2))

    # The mean would distort the gain, so it counts only if the operator sees nothing else.
    channels = shape[0]
    if responses[:channels].any():
        probes = probes[:channels]
        responses = responses[:channels]
        projected = projected[:channels]
    energy = float(probes.square().sum())
    projected_energy = float((projected * probes).sum())
    measured_energy = float((to_double(responses) * to_double(probes)).sum())
    return Conditioning(
        subrate=min(projected_energy / energy, 1.0),
        gain=math.sqrt(measured_energy / projected_energy),
        steps=steps,
    )


def _settle(solutions: Iterator[Tensor]) -> tuple[int, Tensor]:
    """Return the steps after which the two probes' solutions hardly change, and those solutions."""
    solution = next(solutions)
    steps = 1
    for better in islice(solutions, _MOST_STEPS - 1):
        changes = (better - solution).reshape(2, -1).norm(dim=1)
        norms = better.reshape(2, -1).norm(dim=1)
        if steps == 1 and (changes <= _EXACT * norms).all():
            return 0, solution
        if (changes <= _TOLERANCE * norms).all():
            break
        solution = better
        steps += 1
    return steps, solution
