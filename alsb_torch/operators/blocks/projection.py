"""Fitting blocks to their readings, for any Φ. ``factors.py`` defines Q, z and N."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import convert, to_double
from ..contract import Projection, Size
from .factors import Basis, factors, whiten
from .layout import Cut, as_tiles, assemble, cuts, join_colours, part_colours


@dataclass(frozen=True)
class Region:
    """One rectangle of like blocks, with all that is needed to fit them.

    Attributes:
        cut: where it lies.
        basis: Q.
        measurements: z, ``(batch, rows, cols, M)``.
    """

    cut: Cut
    basis: Basis
    measurements: Tensor


class BlockProjection(Projection):
    """Fits images to readings ``(batch, rows, cols, M)``, exactly and block by block.

    The masks are ``(M, h, w)``, or ``(M, 3, h, w)`` for joint colour.

    Attributes:
        block_shape: ``(h, w)``.
        channels: 1 or 3.
        regions: the image's one to four rectangles, in reading order.
    """

    def __init__(
        self, y: Tensor, masks: Tensor, size: Size, noise_std: float, backend: Backend
    ) -> None:
        self.block_shape = (masks.shape[-2], masks.shape[-1])
        self.channels = 3 if masks.ndim == 4 else 1
        self._backend = backend

        factored = factors(masks, noise_std, like=y, backend=backend)
        self.subrate = factored.subrate
        reduced_y = factored.reduce(y)
        self.regions: list[Region] = []
        for cut in cuts(size, self.block_shape):
            factor, basis = factored.of_cut(cut)
            own_y = cut.measurements(reduced_y)
            z = whiten(factor, own_y.flatten(0, 2).T, like=y).T.reshape(own_y.shape)
            self.regions.append(Region(cut, basis, z.contiguous()))

    def start(self) -> Tensor:
        """Return ``C Qᵀ (Q C Qᵀ + N)⁻¹ z``: the best linear estimate of blocks of covariance C."""
        return self.assemble([_linear_estimate(region) for region in self.regions])

    def correction(self, image: Tensor) -> Tensor:
        """Return ``Qᵀ(z − Q · block)`` for every block."""
        return self.assemble([self._correct(region, image) for region in self.regions])

    def add_correction(self, base: Tensor, image: Tensor, share: float) -> Tensor:
        """Add whole grey blocks where they belong, without first joining them into an image."""
        if len(self.regions) > 1 or self.channels == 3:
            return super().add_correction(base, image, share)
        (region,) = self.regions
        tiles = as_tiles(self._correct(region, image), *region.cut.shape)
        return base.reshape(tiles.shape).add(tiles, alpha=share).reshape(base.shape)

    def first(self, count: int) -> "BlockProjection":
        """Return the projection on each block's first ``count`` measurements.

        L is triangular, so the first rows of Q and z depend on the first of Φ and y alone.
        """
        part = copy.copy(self)
        part.regions = []
        for region in self.regions:
            basis = Basis(region.basis.rows[:count], region.cut.shape, self._backend)
            part.regions.append(Region(region.cut, basis, region.measurements[..., :count]))
        return part

    def assemble(self, blocks: list[Tensor]) -> Tensor:
        """Join the regions' blocks ``(batch, rows, cols, n)`` as ``(batch · channels, H, W)``."""
        if self.channels == 3:
            blocks = [part_colours(own).flatten(0, 1) for own in blocks]
        return assemble([region.cut for region in self.regions], blocks)

    def _correct(self, region: Region, image: Tensor) -> Tensor:
        """Return the correction of one region, as blocks ``(batch, rows, cols, n)``."""
        blocks = region.cut.blocks(image)
        if self.channels == 3:
            blocks = join_colours(blocks.unflatten(0, (-1, 3)))
        basis = region.basis
        return basis.spread.of_residual(region.measurements, blocks, basis.measure)


def _linear_estimate(region: Region) -> Tensor:
    """Return ``C Qᵀ (Q C Qᵀ + N)⁻¹ z`` for one region, as blocks ``(batch, rows, cols, n)``."""
    basis = region.basis
    z = region.measurements
    blocks = basis.spread(solve_blocks(basis.start_factor, z))
    return basis.times_covariance(blocks).unflatten(0, z.shape[:3])


def solve_blocks(factor: Tensor, z: Tensor) -> Tensor:
    """Return ``(factor factorᵀ)⁻¹ z`` for each block, computed in float64.

    z is ``(batch, rows, cols, M)``, and the result ``(batch · rows · cols, M)``.
    """
    solution = torch.cholesky_solve(to_double(z.flatten(0, 2)).T, factor)
    return convert(solution.T, z)
