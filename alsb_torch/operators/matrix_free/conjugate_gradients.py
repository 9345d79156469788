"""Conjugate gradients (Hestenes and Stiefel, 1952) for a batch of linear systems on images."""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

# A system whose residual has fallen to this share of the first one takes no more steps. They
# would follow rounding errors, and at last divide by zero.
_CONVERGED = 1e-5


def iterates(
    system: LinearMap,
    target: Tensor,
    batch: int,
    base: Tensor | None = None,
    preconditioner: LinearMap | None = None,
) -> Iterator[Tensor]:
    """Yield, without end, ever better solutions x of ``system(x) = target``, beginning from 0.

    No value is read on the host, so the device is never waited for.

    Args:
        system: symmetric and positive semi-definite.
        target: ``(batch · channels, H, W)``.
        batch: the number of independent systems, each of which takes steps of its own length.
        base: is added to every solution.
        preconditioner: symmetric and positive definite, and roughly the system's inverse.
    """

    def on_rows(function: LinearMap | None, rows: Tensor) -> Tensor:
        return rows if function is None else function(rows.reshape(target.shape)).reshape(batch, -1)

    residual = target.reshape(batch, -1)
    solution = torch.zeros_like(residual) if base is None else base.reshape(batch, -1)
    direction = on_rows(preconditioner, residual)
    energy = _dot(residual, direction)
    least_energy = energy.detach() * _CONVERGED**2 + torch.finfo(target.dtype).tiny ** 0.5
    while True:
        converged = energy < least_energy
        product = on_rows(system, direction)
        step = _ratio(energy, _dot(direction, product), zero_where=converged)
        solution = solution.addcmul(step, direction)
        yield solution.reshape(target.shape)
        residual = residual.addcmul(step, product, value=-1)
        steepest = on_rows(preconditioner, residual)
        previous_energy = energy
        energy = _dot(residual, steepest)
        carried = _ratio(energy, previous_energy, zero_where=converged)
        direction = steepest.addcmul(carried, direction)


def solve(
    system: LinearMap,
    target: Tensor,
    *,
    batch: int,
    steps: int,
    base: Tensor | None = None,
    preconditioner: LinearMap | None = None,
) -> Tensor:
    """Return the solution that :func:`iterates` has reached after so many steps."""
    return next(islice(iterates(system, target, batch, base, preconditioner), steps - 1, None))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Return the ``(batch, 1)`` inner products of ``(batch, n)`` rows."""
    return (left * right).sum(1, keepdim=True)


def _ratio(numerator: Tensor, denominator: Tensor, zero_where: Tensor) -> Tensor:
    """Divide, but give 0 in some places, where neither the result nor its gradient is NaN."""
    return numerator / denominator.masked_fill(zero_where, torch.inf)
