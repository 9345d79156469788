"""The data term ``½‖y − Φu‖²``, for any Φ.

Φ is factored once. With ``L Lᵀ = Φ Φᵀ + λI``, the rows of ``Q = L⁻¹Φ`` are orthonormal where Φ
measures well and fade out where it is dependent or drowned in noise, and ``z = L⁻¹y`` is what
they measure. Every later step uses ``Q`` and ``z`` alone, so it does not matter how the rows of
Φ were scaled or mixed.

The padding right of and below the image is known to be zero. Blocks that reach into it form
regions of their own, each with Φ cut down to the real pixels.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..precision import convert, to_double
from ..sensing import BlockCS, from_blocks, to_blocks
from .products import Multiplier

# The error that the prior's estimate is assumed to have. It sets λ = (noise / PRIOR_ERROR)².
PRIOR_ERROR = 13 / 255
_FINAL_ERROR = 4 / 255  # and that of a finished estimate
_RIDGE = 1e-10  # keeps the factor of dependent rows finite, relative to unit rows
_PADDING_VARIANCE = 1e-5  # stops an almost square cut of Φ from amplifying rounding errors
_COLUMNS = 2048  # of Φ at a time, so that a large one never exists in float64


@dataclass
class Region:
    """A rectangle of blocks that have the same real pixels."""

    pixels: tuple[slice, slice]
    shape: tuple[int, int]  # of one block
    basis: Tensor  # Q: (M, height * width)
    measurements: Tensor  # z: (batch, rows, cols, M)
    measure: Multiplier  # by Qᵀ
    spread: Multiplier  # by Q

    def blocks(self, image: Tensor) -> Tensor:
        """Cut this region of ``(batch, H, W)`` into ``(batch, rows, cols, height * width)``."""
        return to_blocks(image[:, self.pixels[0], self.pixels[1]], *self.shape)


def _spans(length: int, side: int) -> list[tuple[slice, slice, int]]:
    """Split an axis into whole blocks and a last, cut one: (pixels, blocks, pixels a block)."""
    whole, rest = divmod(length, side)
    spans = [(slice(0, whole * side), slice(0, whole), side)] if whole else []
    return spans + ([(slice(whole * side, length), slice(whole, None), rest)] if rest else [])


def _gram(matrix: Tensor) -> Tensor:
    parts = (to_double(part) for part in matrix.split(_COLUMNS, 1))
    first = next(parts)
    gram = first @ first.T
    for part in parts:
        gram = gram.addmm(part, part.T)
    return gram


class DataTerm:
    """The measurements ``(batch, rows, cols, M)`` of images in [0, 1], and their operator.

    Attributes:
        subrate: independent measurements per pixel.
        noise: the noise's standard deviation, as if Φ had rows of unit norm.
    """

    def __init__(
        self, y: Tensor, op: BlockCS, size: tuple[int, int], noise_std: float, packed: bool
    ) -> None:
        self.size, self.block_size, self.packed = size, op.block_size, packed
        phi = op._by_rows()
        phi = convert(phi, y) if y.device.type == "mps" else phi.to(y.device)
        gram = _gram(phi)
        energies = gram.diagonal()
        self.noise = noise_std / float(energies.detach().mean()) ** 0.5
        scales = torch.where(energies > 0, energies, energies.mean())
        lower = torch.linalg.cholesky(gram + torch.diag(_RIDGE * scales))
        self.subrate = int((lower.diagonal() ** 2 > 1e3 * _RIDGE * scales).sum()) / phi.shape[1]

        square = phi.unflatten(1, (op.block_size, op.block_size))
        self._across = len(_spans(size[1], op.block_size))
        self.regions = []
        for (top, rows, height), (left, columns, width) in itertools.product(
            *(_spans(length, op.block_size) for length in size)
        ):
            cut, factor = square[:, :height, :width].flatten(1), lower
            if cut.shape != phi.shape or noise_std:
                inner = gram if cut.shape == phi.shape else _gram(cut) + _PADDING_VARIANCE * gram
                ridge = _RIDGE * scales + (noise_std / PRIOR_ERROR) ** 2
                factor = torch.linalg.cholesky(inner + torch.diag(ridge))
            basis = _whiten(factor, cut, y)
            found = y[:, rows, columns]
            whitened = _whiten(factor, found.flatten(0, 2).T, y).T.reshape(found.shape)
            products = Multiplier(basis.T, packed), Multiplier(basis, packed)
            self.regions.append(Region((top, left), (height, width), basis, whitened, *products))

    def assemble(self, blocks: list[Tensor]) -> Tensor:
        """Join each region's blocks into ``(batch, H, W)``."""
        tiles = [from_blocks(b, *r.shape) for b, r in zip(blocks, self.regions, strict=True)]
        if len(tiles) == 1:
            return tiles[0]
        starts = range(0, len(tiles), self._across)
        return torch.cat([torch.cat(tiles[i : i + self._across], 2) for i in starts], 1)

    def correction(self, image: Tensor) -> Tensor:
        """Return ``Qᵀ(z − Q · image)``, the least change that makes the image fit the data."""
        return self.assemble(
            [r.spread.of_residual(r.measurements, r.blocks(image), r.measure) for r in self.regions]
        )

    def solve(self, target: Tensor, mu: float = 0.0) -> Tensor:
        """Return the ``u`` that minimises ``½‖z − Qu‖² + ½μ‖u − target‖²`` (equation 13)."""
        return torch.add(target, self.correction(target), alpha=1 / (1 + mu))

    def fit(self, image: Tensor) -> Tensor:
        """Move a finished estimate towards the measurements, as far as their noise justifies."""
        return self.solve(image, (self.noise / _FINAL_ERROR) ** 2)


def _whiten(factor: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    solved = [
        convert(torch.linalg.solve_triangular(factor, to_double(part), upper=False), like)
        for part in columns.split(_COLUMNS, 1)
    ]
    return torch.cat(solved, 1)
