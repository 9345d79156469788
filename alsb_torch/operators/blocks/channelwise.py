"""The projection for colour masks of which each sees one channel.

Such a Φ is block-diagonal, so it takes a third of the work of general colour masks.
``factors.py`` defines Q, z and N.
"""

import torch
from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import matmul
from ...signals.colour import OPPONENT_VARIANCES, scale_opponent
from ..contract import ROUGH_ERROR, Projection, Size
from .factors import Basis, factor_start_system
from .projection import BlockProjection, Region, solve_blocks


def rows_by_channel(masks: Tensor) -> list[Tensor] | None:
    """Return, for each channel, the indices of the masks ``(M, 3, h, w)`` that see it.

    That is None if a mask sees two channels, or if no mask sees one. It is also None if the masks
    need a gradient, which their zeros have too.
    """
    if masks.is_meta or (masks.requires_grad and torch.is_grad_enabled()):
        return None
    sees = masks.flatten(2).any(2)  # (M, 3)
    if sees.sum(1).max() > 1 or not sees.any(0).all():
        return None
    return [column.nonzero()[:, 0] for column in sees.T]


class ChannelwiseProjection(Projection):
    """Gives what ``BlockProjection`` would, without multiplying by the zeros of Φ.

    Each channel is corrected alone. Only the start looks at the three together. ``rows`` comes
    from :func:`rows_by_channel`.
    """

    def __init__(
        self,
        y: Tensor,
        masks: Tensor,
        rows: list[Tensor],
        *,
        size: Size,
        noise_std: float,
        backend: Backend,
    ) -> None:
        self._projections = [
            BlockProjection(
                y=y[..., own_rows.to(y.device)],
                masks=masks[own_rows, channel],
                size=size,
                noise_std=noise_std,
                backend=backend,
            )
            for channel, own_rows in enumerate(rows)
        ]
        self.subrate = sum(projection.subrate for projection in self._projections) / 3

    def start(self) -> Tensor:
        """Return ``C Qᵀ (Q C Qᵀ + N)⁻¹ z``, with a covariance C that links the channels."""
        red, green, blue = self._projections
        same_places = zip(red.regions, green.regions, blue.regions, strict=True)
        estimates = [_linear_estimate(regions) for regions in same_places]
        images = []
        for channel, projection in enumerate(self._projections):
            images.append(projection.assemble([estimate[channel] for estimate in estimates]))
        return torch.stack(images, 1).flatten(0, 1)

    def correction(self, image: Tensor) -> Tensor:
        changes = [
            projection.correction(image[channel::3])
            for channel, projection in enumerate(self._projections)
        ]
        return torch.stack(changes, 1).flatten(0, 1)


def _linear_estimate(regions: tuple[Region, ...]) -> Tensor:
    """Return the start of one rectangle, ``(3, batch, rows, cols, n)``, from each channel's region.

    The covariance of channels i and j is ``Kᵢⱼ G``, where G is that of a grey block, and K that of
    the colours. So with the weights ``w = (Q C Qᵀ + N)⁻¹ z``, channel i is ``Σⱼ Kᵢⱼ G Qⱼᵀ wⱼ``.
    """
    bases = [region.basis for region in regions]
    smoothed = [basis.times_covariance(basis.rows) for basis in bases]  # Qⱼ G
    z = torch.cat([region.measurements for region in regions], -1)
    weights = solve_blocks(_start_factor(bases, smoothed), z)
    own_weights = weights.split([len(rows) for rows in smoothed], 1)
    blocks = torch.stack([matmul(w, rows) for w, rows in zip(own_weights, smoothed, strict=True)])
    return scale_opponent(blocks, 0, OPPONENT_VARIANCES).unflatten(1, z.shape[:3])


def _start_factor(bases: list[Basis], smoothed: list[Tensor]) -> Tensor:
    """Return the Cholesky factor of ``Q C Qᵀ + N``, given each channel's Qⱼ and ``Qⱼ G``.

    The part of ``Q C Qᵀ`` for the rows of channels j and i is ``Kᵢⱼ Qⱼ G Qᵢᵀ``.
    """
    colour_covariance = scale_opponent(torch.eye(3, device="cpu"), 0, OPPONENT_VARIANCES).tolist()
    columns = []
    for i, basis in enumerate(bases):
        parts = [colour_covariance[i][j] * smoothed[j] for j in range(3)]
        parts[i] = parts[i].add(basis.rows, alpha=-(ROUGH_ERROR**2))
        columns.append(basis.measure(torch.cat(parts)))
    return factor_start_system(torch.cat(columns, 1))
