"""MH: multi-hypothesis prediction with residual recovery (MH-BCS-SPL; Chen, Tramel and Fowler).

Each sub-block is predicted as a weighted sum of its *hypotheses*: its shifted neighbours in the
current estimate. The weights of a block's sub-blocks are fitted together to the block's
measurements, with a Tikhonov penalty that grows with each hypothesis's distance from the sub-block.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.patches import mirror
from ..operators.blocks.layout import from_blocks, to_blocks
from ..operators.blocks.projection import BlockProjection, Region
from ..runtime import memory
from ..runtime.precision import convert, matmul, to_double
from ..solvers.problem import Problem
from .landweber import landweber

_SUB_BLOCK = 8  # pixels a side, about
_RADIUS = 5  # the largest shift of a hypothesis
_ROUNDS = 3  # of prediction, at most, before the last one
_PENALTY = 1e-4  # λ², for weights that sum to one
_RELATIVE_PENALTY = 1e-5  # and this share of the system's mean diagonal, against rounding
_NEAR = 1e-4  # added to mean squared distances, for images in [0, 1]
_FIRST_ITERATIONS = 30  # of BCS-SPL, for the first estimate
_RESIDUAL_ITERATIONS = 3  # and for what a prediction leaves
_MOST_HELD_OUT = 8  # measurements of each block, and at most one in 16
_ALLOWED_RISE = 1.05  # of the held-out error in one round: so few measurements judge only roughly


def predict_and_refine(problem: Problem) -> Tensor:
    """MH-BCS-SPL: predict each block from its neighbours, recover the residual, and repeat.

    The rounds use most of the measurements, and stop when the others are predicted worse. A last
    round uses them all.
    """
    problem = problem.without_weights()
    projection = problem.data.projection
    if not isinstance(projection, BlockProjection) or problem.readings.sampling.channels > 1:
        raise ValueError(
            "MH predicts real grey blocks, so it needs a BlockCS with one channel. So do the paper "
            'preset and start="mh", which begin with it; the other presets take any operator'
        )
    count = len(projection.regions[0].basis.rows)
    kept = projection.first(count - min(_MOST_HELD_OUT, count // 16))

    def held_out_error(images: Tensor) -> Tensor:
        """Return each image's squared error on the measurements that were not kept."""
        misses = projection.correction(images) - kept.correction(images)
        return misses.square().sum((1, 2), keepdim=True)

    nothing = torch.zeros_like(problem.start)
    images = landweber(kept, nothing, _FIRST_ITERATIONS, start=kept.start())
    best = images
    least_error = held_out_error(images)
    is_improving = torch.ones_like(least_error, dtype=torch.bool)
    for _ in range(_ROUNDS):
        images = landweber(kept, _predict(kept, images), _RESIDUAL_ITERATIONS)
        error = held_out_error(images)
        is_improving &= error <= least_error * _ALLOWED_RISE
        best = torch.where(is_improving, images, best)
        least_error = torch.minimum(error, least_error)
        if not is_improving.any():
            break
    return landweber(projection, _predict(projection, best), _RESIDUAL_ITERATIONS)


def _predict(projection: BlockProjection, images: Tensor) -> Tensor:
    """Return the prediction of ``(batch, H, W)`` images from their own shifted sub-blocks."""
    overhang = max(projection.block_shape) // _SUB_BLOCK + 1
    padded = mirror(images, _RADIUS, _RADIUS + overhang, _RADIUS, _RADIUS + overhang)
    return projection.assemble([_predict_region(padded, region) for region in projection.regions])


def _tiling(length: int) -> tuple[int, int]:
    """Return how many sub-blocks span a block's side, and their size. They may overhang."""
    count = max(1, round(length / _SUB_BLOCK))
    return count, math.ceil(length / count)


def _predict_region(padded: Tensor, region: Region) -> Tensor:
    """Return a region's ``(batch, rows, columns, pixels)`` blocks, predicted from the image."""
    block_height, block_width = region.cut.shape
    down, height = _tiling(block_height)
    across, width = _tiling(block_width)
    batch, rows, columns, count = region.measurements.shape

    # What each measurement sees of each sub-block: (sub-blocks, pixels, M).
    masks = region.basis.rows.unflatten(1, region.cut.shape)
    masks = F.pad(masks, (0, across * width - block_width, 0, down * height - block_height))
    masks = to_blocks(masks, height, width).flatten(1, 2).permute(1, 2, 0).contiguous()

    # Each block, with a rim as wide as the radius.
    blocks = padded[:, region.cut.pixels[0].start :, region.cut.pixels[1].start :]
    blocks = blocks.unfold(1, down * height + 2 * _RADIUS, block_height)[:, :rows]
    blocks = blocks.unfold(2, across * width + 2 * _RADIUS, block_width)[:, :, :columns]
    blocks = blocks.flatten(0, 2)
    measurements = region.measurements.flatten(0, 2)

    def predict(start: int, stop: int) -> Tensor:
        surrounds = blocks[start:stop].unfold(1, height + 2 * _RADIUS, height)
        surrounds = surrounds.unfold(2, width + 2 * _RADIUS, width).flatten(1, 2)
        hypotheses = _weighted_hypotheses(surrounds, height, width)
        return _best_combination(hypotheses, masks, measurements[start:stop])

    hypotheses_of_block = down * across * (2 * _RADIUS + 1) ** 2
    block_bytes = 32 * (hypotheses_of_block * (height * width + count) + count**2)
    chunks = memory.in_chunks(predict, len(measurements), block_bytes, padded.device)
    sub_blocks = torch.cat(list(chunks)).unflatten(1, (down, across))
    predicted = from_blocks(sub_blocks, height, width)[:, :block_height, :block_width]
    return predicted.reshape(batch, rows, columns, -1)


def _weighted_hypotheses(surrounds: Tensor, height: int, width: int) -> Tensor:
    """Return each sub-block's hypotheses, divided by their distances from it.

    With that scaling, the distance-weighted penalty becomes a plain one.

    Args:
        surrounds: ``(blocks, sub-blocks, height + 2 radius, width + 2 radius)``.

    Returns:
        ``(blocks, sub-blocks, hypotheses, height · width)``.
    """
    hypotheses = surrounds.unfold(2, height, 1).unfold(3, width, 1).flatten(4).flatten(2, 3)
    unshifted = hypotheses.shape[2] // 2
    distances = (hypotheses - hypotheses[:, :, unshifted, None]).square_().mean(-1)
    nearness = 1 / (distances + _NEAR)
    nearness[..., unshifted] = 0  # or each sub-block would predict itself
    shares = nearness / nearness.sum(-1, keepdim=True)
    return hypotheses * shares.sqrt()[..., None]


def _best_combination(hypotheses: Tensor, masks: Tensor, measurements: Tensor) -> Tensor:
    """Return the ``(blocks, sub-blocks, pixels)`` sums of hypotheses that fit the measurements.

    With a block's measured hypotheses as the rows of A, the weights are ``A (AᵀA + λ²I)⁻¹ z``. That
    is the dual form of ridge regression, whose size is M however many hypotheses there are.

    Args:
        hypotheses: ``(blocks, sub-blocks, hypotheses, pixels)``.
        masks: ``(sub-blocks, pixels, M)``.
        measurements: z, ``(blocks, M)``.
    """
    by_sub_block = hypotheses.transpose(0, 1)
    measured = matmul(by_sub_block.flatten(1, 2), masks).unflatten(1, by_sub_block.shape[1:3])
    measured = measured.transpose(0, 1).flatten(1, 2)

    # The hypotheses share a large mean; taking it out keeps the product accurate in float32.
    mean = measured.mean(1, keepdim=True)
    centred = measured - mean
    mean = to_double(mean)
    system = to_double(matmul(centred.mT, centred)) + measured.shape[1] * mean.mT @ mean
    diagonal = system.diagonal(0, 1, 2)
    diagonal += _PENALTY + _RELATIVE_PENALTY * diagonal.mean(1, keepdim=True)

    # Not linalg.solve: with MKL, batched LU of this size fails after torch.set_num_threads.
    dual = torch.cholesky_solve(to_double(measurements)[..., None], torch.linalg.cholesky(system))
    weights = convert(to_double(measured) @ dual, measurements)
    return (weights.view(*hypotheses.shape[:3], 1) * hypotheses).sum(2)
