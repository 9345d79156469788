"""The projection for blocks whose readings have weights of their own, and so share no factors."""

import torch.nn.functional as F
from torch import Tensor

from ..contract import Size
from ..matrix_free.conjugate_gradients import solve
from ..matrix_free.projection import MatrixFreeProjection
from ..matrix_free.sampling import MatrixFreeSampling
from .layout import from_blocks, to_blocks


class StepwiseProjection(MatrixFreeProjection):
    """Conjugate gradients with steps of its own for each block.

    Masks of 0 and 1 measure a block's mean far more strongly than all else, and by another amount
    in each block. Steps that all blocks share would be spent on those means.
    """

    def __init__(
        self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float, block: Size
    ) -> None:
        steps = sampling.conditioning.steps
        super().__init__(sampling, y, noise_std, steps, sampling.start_steps)
        self.is_ill_conditioned = False
        self._block = block

    def start(self) -> Tensor:
        """Return the smooth start, whose shared steps leave it short of the readings, fitted."""
        smooth = super().start()
        return smooth + self.correction(smooth)

    def _solve(
        self, target: Tensor, ridge: float, steps: int, base: Tensor | None = None
    ) -> Tensor:
        def system(blocks: Tensor) -> Tensor:
            return self._blocks(self._normal(self._images(blocks))).add(blocks, alpha=ridge)

        blocks = self._blocks(target)
        return self._images(solve(system, blocks, batch=blocks.shape[:3].numel(), steps=steps))

    def _blocks(self, images: Tensor) -> Tensor:
        """Turn ``(batch · channels, H, W)`` into ``(batch, rows, cols, channels, h · w)``."""
        height, width = self._block
        padded = F.pad(images, (0, -images.shape[2] % width, 0, -images.shape[1] % height))
        blocks = to_blocks(padded, height, width)
        return blocks.unflatten(0, (-1, self._sampling.channels)).movedim(1, 3)

    def _images(self, blocks: Tensor) -> Tensor:
        """Undo :meth:`_blocks`."""
        height, width = self._sampling.size
        return from_blocks(blocks.movedim(3, 1).flatten(0, 1), *self._block)[:, :height, :width]
