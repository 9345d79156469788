"""The sampling of ``BlockCS``: masks on every block of images of one size."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import convert, matmul, to_double
from ..contract import HELD_OUT, Projection, Readings, Sampling, Size, without
from .channelwise import ChannelwiseProjection, rows_by_channel
from .factors import SMALL
from .layout import join_colours, to_blocks
from .projection import BlockProjection

_GOLDEN_SECTION = (5**0.5 - 1) / 2
_ROWS = 512  # of Φ are taken to float64 at a time
_FADED = 0.1  # of the longest row of Q: a shorter one is dependent, or drowned in noise


def whole_blocks(masks: Tensor, y: Tensor) -> Readings:
    """Return ``(batch, rows, cols, M)`` as the readings of images that fill their grid."""
    height = y.shape[1] * masks.shape[-2]
    width = y.shape[2] * masks.shape[-1]
    return Readings(BlockSampling(masks, (height, width)), y)


class BlockSampling(Sampling):
    """Masks ``(M, h, w)`` or ``(M, 3, h, w)``, with readings ``(batch, rows, cols, M)``.

    Its ``window`` is a block, ``(h, w)``.
    """

    is_blockwise = True

    def __init__(self, masks: Tensor, size: Size) -> None:
        self.masks = masks
        self.size = size
        self.run_length = len(masks)
        self.window = (masks.shape[-2], masks.shape[-1])
        self.channels = 3 if masks.ndim == 4 else 1
        # Colour masks mostly fall apart into three matrices, each with a ninth of the entries.
        self.is_light = masks.numel() <= self.channels**2 * SMALL

    @cached_property
    def gain(self) -> float:
        """The root mean square norm of the masks, once each has lost its mean.

        Masks of 0 and 1 have half of their energy in the mean. At least a quarter of the energy
        counts, so that flat masks have a gain too.
        """
        if self.masks.is_meta:
            return 1.0
        energy = 0.0
        energy_of_means = 0.0
        for rows in self.masks.detach().flatten(1).split(_ROWS):
            rows = to_double(rows)
            energy += float(torch.linalg.vector_norm(rows)) ** 2
            energy_of_means += float(rows.sum(1).square().sum()) / rows.shape[1]
        counted = max(energy - energy_of_means, energy / 4)
        return (counted / len(self.masks)) ** 0.5

    @property
    def readings_per_pixel(self) -> float:
        return len(self.masks) / self.masks[0].numel()

    @property
    def inner_grid(self) -> Size:
        """How many blocks lie wholly in the image, down and across; at least one."""
        rows = max(1, self.size[0] // self.window[0])
        columns = max(1, self.size[1] // self.window[1])
        return rows, columns

    def near(self, like: Tensor) -> "BlockSampling":
        """Move the masks to the device of ``like``, or to the CPU if that has no float64."""
        masks = self.masks.to("cpu" if like.device.type == "mps" else like.device)
        return self if masks is self.masks else BlockSampling(masks, self.size)

    def measure(self, images: Tensor) -> Tensor:
        height, width = self.window
        below = -images.shape[-2] % height
        right = -images.shape[-1] % width
        blocks = to_blocks(F.pad(images, (0, right, 0, below)), height, width)
        if self.channels == 3:
            blocks = join_colours(blocks.unflatten(0, (-1, 3)))
        return matmul(blocks, convert(self.masks.flatten(1), images).T)

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        rows = rows_by_channel(self.masks) if self.channels == 3 else None
        if rows is not None:
            return ChannelwiseProjection(
                y, self.masks, rows, size=self.size, noise_std=noise_std, backend=backend
            )
        return BlockProjection(y, self.masks, size=self.size, noise_std=noise_std, backend=backend)

    def split(self, y: Tensor, fold: int) -> tuple[Readings, Readings]:
        """Hold out the same masks in every block.

        They are chosen by the rank of ``index · golden section mod 1``, which has no period that a
        structured Φ might share.
        """
        masks = self.masks.detach()
        indices = torch.arange(len(masks), dtype=torch.float64, device="cpu")
        ranks = (indices * _GOLDEN_SECTION % 1).argsort().argsort()
        is_held = ranks % HELD_OUT == HELD_OUT - 1 - fold
        brightest = masks.flatten(1).sum(1).abs().argmax().cpu()
        is_held[brightest] = False  # it may be alone in seeing the mean
        kept = Readings(BlockSampling(masks[~is_held], self.size), y[..., ~is_held])
        held = Readings(BlockSampling(masks[is_held], self.size), y[..., is_held])
        return kept, held

    def select(self, rows: Tensor, ignored: Tensor) -> "BlockSampling":
        by_pixel = self.masks.index_select(0, rows.to(self.masks.device)).movedim(0, -1)
        masks = without(by_pixel, ignored).movedim(-1, 0).contiguous()
        return BlockSampling(masks, self.size)

    def excerpt(self, y: Tensor, pixels: int, places: Sequence[tuple[float, float]]) -> Readings:
        """Return a rectangle of blocks. It reaches into the padding only if its place does."""
        rows, columns = self._excerpt_grid(pixels)
        parts = []
        for own_y, (down, across) in zip(y, places, strict=True):
            top = self._first_block(axis=0, place=down, length=rows)
            left = self._first_block(axis=1, place=across, length=columns)
            parts.append(own_y.narrow(0, top, rows).narrow(1, left, columns))
        return whole_blocks(self.masks, torch.stack(parts))

    def _excerpt_grid(self, pixels: int) -> Size:
        """Return the blocks, down and across, of about so many pixels: a square if that fits."""
        most_rows, most_columns = self.inner_grid
        blocks = max(1, round(pixels / math.prod(self.window)))
        rows_of_square = round(math.sqrt(pixels) / self.window[0])
        rows = _clamp(rows_of_square, 1, most_rows)
        columns = _clamp(blocks // rows, 1, most_columns)
        rows = _clamp(blocks // columns, 1, most_rows)  # a narrow image makes up for it in height
        return rows, columns

    def _first_block(self, axis: int, place: float, length: int) -> int:
        """Return where ``length`` blocks begin that lie around a place, a share of this axis."""
        middle = int(place * self.size[axis]) // self.window[axis]
        end = max(self.inner_grid[axis], middle + 1)
        return _clamp(middle - length // 2, 0, end - length)

    def independent(self, y: Tensor, noise_std: float, backend: Backend) -> Readings:
        """Return z and Q, as in ``factors.py``, less the rows that have faded out.

        The images are taken to fill their grid.
        """
        size = whole_blocks(self.masks, y).sampling.size
        projection = BlockProjection(y, self.masks, size=size, noise_std=noise_std, backend=backend)
        (region,) = projection.regions
        norms = region.basis.rows.norm(dim=1)
        is_kept = norms > _FADED * norms.max()
        masks = region.basis.rows[is_kept].unflatten(1, self.masks.shape[1:])
        return whole_blocks(masks, region.measurements[..., is_kept])


def _clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)
