"""The data term ``½‖y − Φu‖²``, for any Φ.

Φ is factored once. With ``L Lᵀ = Φ Φᵀ + λI``, the rows of ``Q = L⁻¹Φ`` are orthonormal where Φ
measures well and fade out where it is dependent or drowned in noise, and ``z = L⁻¹y`` is what
they measure. Every later step uses ``Q`` and ``z`` alone, so it does not matter how the rows of
Φ were scaled or mixed.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from ..precision import convert, double_gram, to_double
from ..sensing import BlockCS
from .layout import Cut, assemble, cuts
from .products import Multiplier

# Errors, for images in [0, 1], against which the noise in y is weighed.
PRIOR_ERROR = 30 / 255  # of a rough estimate; λ = (noise / PRIOR_ERROR)²
_FINAL_ERROR = 2.5 / 255  # of a finished one
_RIDGE = 1e-10  # keeps the factor of dependent rows finite, relative to unit rows
_PADDING_VARIANCE = 1e-5  # stops an almost square cut of Φ from amplifying rounding errors
_COLUMNS = 2048  # of Φ at a time, so that a large one never exists in float64


@dataclass
class Region:
    """The data of one rectangle of like blocks."""

    cut: Cut
    basis: Tensor  # Q: (M, height * width)
    measurements: Tensor  # z: (batch, rows, cols, M)
    packed: bool  # whether products take the CPU kernel

    def __post_init__(self) -> None:
        self.measure = Multiplier(self.basis.T, self.packed)
        self.spread = Multiplier(self.basis, self.packed)


class DataTerm:
    """The measurements ``(batch, rows, cols, M)`` of images in [0, 1], and their operator.

    Attributes:
        subrate: independent measurements per pixel.
        noise: the noise's standard deviation, as if Φ measured detail with a gain of 1.
    """

    def __init__(
        self, y: Tensor, op: BlockCS, size: tuple[int, int], noise_std: float, packed: bool
    ) -> None:
        self.block_shape = op.block_shape
        phi = (masks := op.masks).flatten(1)  # it is factored on its own device
        gram = double_gram(phi)
        energies = gram.diagonal()
        self._op = op
        self.noise = self._factored_noise = noise_std and noise_std / op.detail_gain()
        scales = torch.where(energies > 0, energies, energies.mean())
        lower = torch.linalg.cholesky(gram + torch.diag(_RIDGE * scales))
        self.subrate = int((lower.diagonal() ** 2 > 1e3 * _RIDGE * scales).sum()) / phi.shape[1]

        self.regions = []
        for cut in cuts(size, op.block_shape):
            matrix, factor = cut.matrix(masks), lower
            is_whole = matrix.shape == phi.shape
            if noise_std or not is_whole:
                inner = gram if is_whole else double_gram(matrix) + _PADDING_VARIANCE * gram
                ridge = _RIDGE * scales + (noise_std / PRIOR_ERROR) ** 2
                factor = torch.linalg.cholesky(inner + torch.diag(ridge))
            found = cut.measurements(y)
            whitened = _whiten(factor, found.flatten(0, 2).T, y).T.reshape(found.shape)
            self.regions.append(Region(cut, _whiten(factor, matrix, y), whitened, packed))

    def first(self, count: int) -> "DataTerm":
        """Return the data term of each block's first ``count`` measurements."""
        part = copy.copy(self)
        part.regions = [
            Region(r.cut, r.basis[:count], r.measurements[..., :count], r.packed)
            for r in self.regions
        ]
        return part

    def assuming(self, noise_std: float) -> "DataTerm":
        """Return the data term for other noise, without factoring Φ again."""
        other = copy.copy(self)
        other.noise = noise_std / self._op.detail_gain()
        return other

    def assemble(self, blocks: list[Tensor]) -> Tensor:
        """Join each region's blocks into ``(batch, H, W)``."""
        return assemble([region.cut for region in self.regions], blocks)

    def correction(self, image: Tensor) -> Tensor:
        """Return ``Qᵀ(z − Q · image)``, the least change that makes the image fit the data."""
        return self.assemble(
            [
                r.spread.of_residual(r.measurements, r.cut.blocks(image), r.measure)
                for r in self.regions
            ]
        )

    def solve(self, target: Tensor, mu: float = 0.0) -> Tensor:
        """Return the ``u`` that minimises ``½‖z − Qu‖² + ½μ‖u − target‖²`` (equation 13)."""
        return torch.add(target, self.correction(target), alpha=1 / (1 + mu))

    def caution(self, sigma: float) -> float:
        """Return what the noise adds to μ while the prior works at the level ``sigma``.

        The better the estimate, the less a noisy measurement should move it. The estimate's error
        is taken to be a multiple of σ that grows slowly with the noise, as fitted on photographs.
        """
        if not self.noise:
            return 0.0
        error = 1.35 * sigma * (self.noise / (10 / 255)) ** 0.35
        in_factor = 1 + (self._factored_noise / PRIOR_ERROR) ** 2
        return max((1 + (self.noise / error) ** 2) / in_factor - 1, 0)

    def fit(self, image: Tensor) -> Tensor:
        """Move a finished estimate towards the measurements, as far as their noise justifies."""
        return self.solve(image, (self.noise / _FINAL_ERROR) ** 2)


def _whiten(factor: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    """Return ``factor⁻¹ columns``, with the dtype and the device of ``like``."""

    def solve(part: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.to(part.device), part, upper=False)

    parts = columns.split(_COLUMNS, 1)
    return torch.cat([convert(solve(to_double(part)), like) for part in parts], 1)
