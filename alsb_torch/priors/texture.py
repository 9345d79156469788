"""A map by which σ rises where an image has texture. ``solvers/detail.py`` measures it."""

from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.patches import PatchGrid

# For images in [0, 1], noise of this level hides half of the detail. Allowing for that in the patch
# size and in σ earns 0.13 dB with noise of 10 grey levels.
HALVING_NOISE = 9 / 255


def detail_above_noise(noise: float) -> float:
    """Return the share of an image's detail that noise does not hide: a Wiener gain."""
    return 1 / (1 + (noise / HALVING_NOISE) ** 2)


def blur(images: Tensor) -> Tensor:
    """Filter ``(batch, H, W)`` by (1, 2, 1) / 4, down and across. The edges are repeated."""
    padded = F.pad(images, (1, 1, 1, 1), mode="replicate")
    down = torch.add(padded[:, :-2] + padded[:, 2:], padded[:, 1:-1], alpha=2)
    both = torch.add(down[..., :-2] + down[..., 2:], down[..., 1:-1], alpha=2)
    return both.div_(16)


@dataclass(frozen=True)
class Texture:
    """A factor on σ² for each cell of a grid that covers the planes.

    Attributes:
        factors: ``(planes, cells down, cells across)``.
        cell: a cell's height and width in pixels.
    """

    factors: Tensor
    cell: tuple[int, int]
    _cells: dict[tuple[int, ...], Tensor] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def even(cls, planes: Tensor) -> "Texture":
        """Return the factor 1 for every pixel of ``(planes, H, W)``."""
        count, height, width = planes.shape
        return cls(planes.new_ones(count, 1, 1), (height, width))

    def at(self, grid: PatchGrid) -> Tensor:
        """Return the ``(batch, rows, columns)`` factors at the middles of a grid's patches."""
        factors = self.factors
        for axis, count in enumerate((grid.rows, grid.frame_columns)):
            first_middle = grid.patch_size // 2 - grid.offset[axis]
            cells = self._cells_along(axis, grid.size[axis], margin=grid.patch_size)
            from_first_middle = cells[grid.patch_size + first_middle :: grid.stride]
            factors = factors.index_select(axis + 1, from_first_middle[:count])
        if grid.frames == 1:
            return factors
        clips = factors.unflatten(0, (-1, grid.frames))
        return torch.cat([clips[:, frame] for frame in grid.layers], 2)

    def _cells_along(self, axis: int, length: int, margin: int) -> Tensor:
        """Return the cell of each pixel along an axis, with a margin that repeats both ends."""
        key = (axis, length, margin)
        if key not in self._cells:
            pixels = torch.arange(-margin, length + margin, device=self.factors.device)
            self._cells[key] = pixels.clamp_(0, length - 1) // self.cell[axis]
        return self._cells[key]
