"""The loops, which alternate a step towards the measurements with a step of the prior.

A loop knows nothing of the operator, of the prior or of the kind of signal. It gets a data term and
a denoiser, both on ``(batch · channels, H, W)`` images in [0, 1].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config import Schedule
from .data import DataTerm

Denoiser = Callable[[Tensor, Any], Tensor]  # images and σ, a number or a map, to cleaner images


class Iterate(NamedTuple):
    """What one iteration gives.

    Attributes:
        estimate: the denoiser's output, the paper's D∘α.
        next_image: computes the u of the next iteration, which fits the measurements.
    """

    estimate: Tensor
    next_image: Callable[[], Tensor]


class Loop(ABC):
    """An algorithm for ``min ½‖y − Φu‖² + g(u)``, in which a denoiser is the proximal step of g."""

    clamps = True  # whether the denoiser's results are to be kept within the bounds

    def adapt(self, schedule: Schedule) -> Schedule:
        """Return the schedule that it follows in place of one made for split Bregman."""
        return schedule

    @abstractmethod
    def iterate(
        self, data: DataTerm, denoise: Denoiser, start: Tensor, schedule: Schedule
    ) -> Iterator[Iterate]:
        """Do the schedule's iterations from ``start``, one at a time."""


@dataclass(frozen=True)
class SplitBregman(Loop):
    """Split Bregman iteration: the paper's equations 9 to 11, with relaxation and momentum.

    ::

        u   ← argmin ½‖y − Φu‖² + ½μ‖u − (D∘α + b)‖²
        D∘α ← denoise(u − b, σ)
        b   ← b − relaxation · (u − D∘α)

    With momentum, the u step takes D∘α plus that share of its last change.

    Attributes:
        mu: μ, the weight of the prior's estimate against the measurements.
        exact: whether the u step is solved (equation 13), or is one gradient step (equation 15).
    """

    mu: float = 0.0025
    exact: bool = True

    def iterate(
        self, data: DataTerm, denoise: Denoiser, start: Tensor, schedule: Schedule
    ) -> Iterator[Iterate]:
        previous_estimate = start
        ahead = start  # D∘α, with its momentum
        bregman = torch.zeros_like(start)  # b
        carried = torch.zeros_like(start) if self.exact else start
        for sigma in schedule.sigmas(data.subrate, data.noise_at_prior):
            u_step = partial(self._u_step, data, sigma=sigma)
            noisy, carried = u_step(ahead, bregman, carried)
            estimate = denoise(noisy, sigma)
            # As u = noisy + b, this is b − relaxation · (u − D∘α).
            bregman = bregman.lerp(estimate - noisy, schedule.relaxation)
            ahead = _look_ahead(estimate, previous_estimate, schedule.momentum)
            previous_estimate = estimate
            yield Iterate(estimate, partial(_next_image, u_step, ahead, bregman, carried))

    def _u_step(
        self, data: DataTerm, ahead: Tensor, bregman: Tensor, carried: Tensor, *, sigma: float
    ) -> tuple[Tensor, Tensor]:
        """Return ``u − b``, which the denoiser gets, and what is carried to the next u step.

        A gradient step goes on from the last u, and an ill-conditioned solve from its last move.
        An exact u is ``D∘α + b + move``, so ``u − b`` needs no u.
        """
        target = ahead + bregman
        if not self.exact:
            image = carried + data.correction(carried) - self.mu * (carried - target)
            return image - bregman, image
        if data.projection.is_ill_conditioned:
            move = data.refine(target, mu=self.mu, sigma=sigma, guess=carried)
            return ahead + move, move
        mu = self.mu + data.weight_for(data.ridge(sigma))  # raised for the noise
        return data.projection.add_correction(ahead, target, share=1 / (1 + mu)), carried


def _next_image(
    u_step: Callable[..., tuple[Tensor, Tensor]], ahead: Tensor, bregman: Tensor, carried: Tensor
) -> Tensor:
    """Return the u that the next iteration would have."""
    noisy, _ = u_step(ahead, bregman, carried)
    return noisy + bregman


def _look_ahead(estimate: Tensor, previous: Tensor, momentum: float) -> Tensor:
    """Return ``estimate + momentum · (estimate − previous)``."""
    if not momentum:
        return estimate
    return estimate.lerp(previous, -momentum)


class IterativeShrinkage(Loop):
    """Iterative shrinkage/thresholding (IST) with step 1: the paper's equations 30 to 32.

    ::

        u   ← D∘α + Φᵀ(y − Φ D∘α)
        D∘α ← denoise(u, σ)
    """

    # IST has no Bregman variable to give back what the denoiser takes away. So a σ that falls must
    # end this many times lower, and only this share of the iterations is good enough to average.
    FURTHER_FALL = 3  # earns 2.7 dB
    MOST_AVERAGED = 0.1  # earns 0.8 dB

    def adapt(self, schedule: Schedule) -> Schedule:
        first, last = schedule.sigma
        if first <= last:
            return schedule
        return replace(
            schedule,
            sigma=(first, last / self.FURTHER_FALL),
            noise_gain=schedule.noise_gain / self.FURTHER_FALL,
            average=min(schedule.average, self.MOST_AVERAGED),
        )

    def iterate(
        self, data: DataTerm, denoise: Denoiser, start: Tensor, schedule: Schedule
    ) -> Iterator[Iterate]:
        estimate = start
        for sigma in schedule.sigmas(data.subrate, data.noise_at_prior):
            # The denoiser's input is to lie 1 / λ of the way to the data, as in split Bregman.
            mu = data.weight_for(data.ridge(sigma) - 1)
            estimate = denoise(data.solve(estimate, mu), sigma)
            yield Iterate(estimate, partial(data.solve, estimate, mu))
