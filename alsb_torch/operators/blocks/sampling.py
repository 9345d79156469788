"""The sampling of ``BlockCS``: masks on every block of images of one size."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ...kernels.choice import Backend
from ...runtime.precision import convert, matmul, to_double
from ...signals.colour import JOINT_COLOUR
from ...signals.grey import GREY
from ..contract import Projection, Readings, Sampling, Size, without
from .channelwise import ChannelwiseProjection, rows_by_channel
from .factors import SMALL_MATRIX
from .layout import from_blocks, join_colours, part_colours, to_blocks
from .projection import BlockProjection

_ROWS = 512  # of Φ are taken to float64 at a time


def whole_blocks(masks: Tensor, y: Tensor) -> Readings:
    """Return ``(batch, rows, cols, M)`` as the readings of images that fill their grid."""
    height = y.shape[1] * masks.shape[-2]
    width = y.shape[2] * masks.shape[-1]
    return Readings(BlockSampling(masks, (height, width)), y)


class BlockSampling(Sampling):
    """Masks ``(M, h, w)`` or ``(M, 3, h, w)``, with readings ``(batch, rows, cols, M)``."""

    masks: Tensor

    def __init__(self, masks: Tensor, size: Size) -> None:
        self.masks = masks
        self.size = size
        self.run_length = len(masks)
        self.channels = 3 if masks.ndim == 4 else 1
        self.signal = JOINT_COLOUR if self.channels == 3 else GREY
        # Colour masks mostly fall apart into three matrices, each with a ninth of the entries.
        self.needs_threads = masks.numel() > self.channels**2 * SMALL_MATRIX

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

    def near(self, like: Tensor) -> "BlockSampling":
        """Move the masks to the device of ``like``, or to the CPU if that has no float64."""
        masks = self.masks.to("cpu" if like.device.type == "mps" else like.device)
        return self if masks is self.masks else BlockSampling(masks, self.size)

    def measure(self, images: Tensor) -> Tensor:
        height, width = self.masks.shape[-2:]
        below = -images.shape[-2] % height
        right = -images.shape[-1] % width
        blocks = to_blocks(F.pad(images, (0, right, 0, below)), height, width)
        if self.channels == 3:
            blocks = join_colours(blocks.unflatten(0, (-1, 3)))
        return matmul(blocks, convert(self.masks.flatten(1), images).T)

    def spread(self, y: Tensor) -> Tensor:
        blocks = matmul(y, convert(self.masks.flatten(1), y))
        if self.channels == 3:
            blocks = part_colours(blocks).flatten(0, 1)
        return from_blocks(blocks, *self.masks.shape[-2:])[:, : self.size[0], : self.size[1]]

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        rows = rows_by_channel(self.masks) if self.channels == 3 else None
        if rows is not None:
            return ChannelwiseProjection(
                y, self.masks, rows, size=self.size, noise_std=noise_std, backend=backend
            )
        return BlockProjection(y, self.masks, size=self.size, noise_std=noise_std, backend=backend)

    def select(self, rows: Tensor, ignored: Tensor | None = None) -> "BlockSampling":
        masks = self.masks.index_select(0, rows.to(self.masks.device))
        if ignored is not None:
            masks = without(masks.movedim(0, -1), ignored).movedim(-1, 0).contiguous()
        return BlockSampling(masks, self.size)
