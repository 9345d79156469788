"""The block compressive-sensing operator."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from . import checks
from .config import ORDERS
from .precision import convert, double_gram, matmul


def block_grid(size: tuple[int, int], block_size: int) -> tuple[int, int]:
    """Return how many blocks cover an image, down and across."""
    return -(-size[0] // block_size), -(-size[1] // block_size)


def to_blocks(image: Tensor, height: int, width: int) -> Tensor:
    """``(..., rows * height, cols * width)`` to ``(..., rows, cols, height * width)``."""
    tiles = image.unflatten(-1, (-1, width)).unflatten(-3, (-1, height))
    return tiles.transpose(-3, -2).flatten(-2)


def from_blocks(blocks: Tensor, height: int, width: int) -> Tensor:
    """Undo :func:`to_blocks`."""
    return blocks.unflatten(-1, (height, width)).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def _orthonormalise(rows: Tensor) -> Tensor:
    """Gram-Schmidt on the rows, whose result is unique whichever way it is computed."""
    if 2 * rows.shape[0] <= rows.shape[1]:  # well conditioned, so take the cheaper way
        lower = torch.linalg.cholesky(double_gram(rows))
        return torch.linalg.solve_triangular(lower, rows, upper=False)
    basis, upper = torch.linalg.qr(rows.T)
    return (basis * upper.diagonal().sign()).T


class BlockCS(nn.Module):
    """Measures every B×B block of an image with one matrix: ``y = Φ · block``.

    Args:
        phi: ``(M, B*B)``. It is kept as a buffer, or as a parameter if it is one.
        order: how a block is flattened: by ``"row"``, or by ``"column"`` as in MATLAB.

    >>> op = BlockCS.gaussian(subrate=0.25, block_size=8)
    >>> y = op(torch.ones(3, 20, 30))
    >>> y.shape, op.adjoint(y, size=(20, 30)).shape
    (torch.Size([3, 3, 4, 16]), torch.Size([3, 20, 30]))
    """

    phi: Tensor

    def __init__(self, phi: Tensor, order: str = "row") -> None:
        super().__init__()
        if isinstance(phi, np.ndarray):
            phi = torch.from_numpy(np.array(phi, order="C"))
        if isinstance(phi, Tensor) and not (phi.is_floating_point() or phi.is_complex()):
            phi = phi.float()
        checks.tensor("phi", phi, "M, B*B")
        self.block_size = math.isqrt(phi.shape[1])
        if phi.numel() == 0 or self.block_size**2 != phi.shape[1]:
            raise ValueError(
                f"phi must have shape (M, B*B) for a block size B, got {tuple(phi.shape)}"
            )
        if checks.finite("phi", phi) == 0 and not phi.is_meta:
            raise ValueError("phi must measure something, got all zeros")
        self.order = checks.choice("order", order, ORDERS)
        if isinstance(phi, nn.Parameter):
            self.phi = phi
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer("phi", phi.clone(memory_format=torch.contiguous_format))

    @classmethod
    def gaussian(cls, subrate: float, block_size: int = 32, seed: int = 0) -> "BlockCS":
        """Return the paper's operator: ``round(subrate · B²)`` random orthonormal rows.

        The rows come from NumPy's ``RandomState``, whose stream is frozen, so a seed means the
        same matrix on every device and in every release.
        """
        subrate = checks.number("subrate", subrate, positive=True, high=1)
        pixels = checks.integer("block_size", block_size, 1) ** 2
        random = np.random.RandomState(checks.integer("seed", seed, 0, 2**32 - 1))
        rows = random.standard_normal((max(1, round(subrate * pixels)), pixels))
        return cls(_orthonormalise(torch.from_numpy(rows)).float())

    @property
    def subrate(self) -> float:
        """Measurements per pixel."""
        return self.phi.shape[0] / self.phi.shape[1]

    def forward(self, x: Tensor) -> Tensor:
        """``(..., H, W)`` to ``(..., rows, cols, M)``, with zeros right of and below the image."""
        checks.tensor("x", x, "..., H, W")
        if 0 in x.shape[-2:]:
            raise ValueError(f"x must have at least one pixel, got shape {tuple(x.shape)}")
        checks.finite("x", x)
        side = self.block_size
        padded = F.pad(x, (0, -x.shape[-1] % side, 0, -x.shape[-2] % side))
        return matmul(to_blocks(padded, side, side), convert(self._by_rows(), x).T)

    def adjoint(self, y: Tensor, size: tuple[int, int] | None = None) -> Tensor:
        """``(..., rows, cols, M)`` to ``(..., H, W)``; ``size`` defaults to the whole grid."""
        height, width = self._check(y, size)
        blocks = matmul(y, convert(self._by_rows(), y))
        return from_blocks(blocks, self.block_size, self.block_size)[..., :height, :width]

    def _by_rows(self) -> Tensor:
        """Φ as it acts on blocks that are flattened by row."""
        if self.order == "row":
            return self.phi
        return self.phi.unflatten(1, (self.block_size, self.block_size)).mT.flatten(1)

    def _check(self, y: Tensor, size: tuple[int, int] | None) -> tuple[int, int]:
        """Check that ``y`` could have come from an image of this size, and return the size."""
        checks.tensor("y", y, "..., rows, cols, M")
        if y.shape[-1] != self.phi.shape[0] or 0 in y.shape[-3:]:
            raise ValueError(
                f"y must have shape (..., rows, cols, {self.phi.shape[0]}) to fit phi "
                f"{tuple(self.phi.shape)}, got {tuple(y.shape)}"
            )
        checks.finite("y", y)
        rows, columns = y.shape[-3:-1]
        if size is None:
            return rows * self.block_size, columns * self.block_size
        size = checks.image_size(size)
        needed = block_grid(size, self.block_size)
        if needed != (rows, columns):
            raise ValueError(
                f"size {size} takes {needed[0]}x{needed[1]} blocks of {self.block_size} pixels, "
                f"but y {tuple(y.shape)} has {rows}x{columns}"
            )
        return size

    # The order is part of the state, as a tensor so that every checkpoint format can hold it.
    def get_extra_state(self) -> Tensor:
        return torch.tensor(ORDERS.index(self.order))

    def set_extra_state(self, state: Any) -> None:
        self.order = ORDERS[int(state)]

    def extra_repr(self) -> str:
        return f"M={self.phi.shape[0]}, block_size={self.block_size}, order={self.order!r}"
