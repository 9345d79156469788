"""Which way of reading a file gives a natural picture: its blocks' shape, and their order."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..kernels.choice import REFERENCE, choose
from ..operators.blocks.covariance import times_covariance
from ..operators.blocks.layout import from_blocks
from ..operators.blocks.sampling import whole_blocks
from ..runtime.precision import matmul
from .sketch import sketch

_BLOCKS = 1024  # that are enough to judge by
_UNKNOWN = 1e3  # the variance of a brightness or an offset, next to a pixel's
# The model is tried with white noise of these variances added, or fine texture would favour the
# roughest shape.
_WHITE_VARIANCES = (0.015**2, 0.05**2, 0.15**2)


def surprise(y: Tensor, masks: Tensor) -> float:
    """Return how unlikely ``(blocks, M)`` readings are through these masks, in nats a reading.

    It is the negative log-likelihood under the linear start's model of images, with each block's
    contrast fitted. Only differences mean anything. Transposing the masks changes nothing.
    """
    y = y[:: math.ceil(len(y) / _BLOCKS)].double()
    rows = masks.flatten(1).float()
    rows = rows / rows.square().sum(1).mean().sqrt()

    # Brightness and offset may be anything: remove their mean, and give them a large variance.
    free = torch.stack([rows.double().sum(1), torch.ones_like(y[0])], 1)
    y = y - (free @ torch.linalg.pinv(free, rtol=1e-6) @ y.mean(0))
    height, width = masks.shape[-2:]
    smoothed = times_covariance(rows.reshape(-1, height * width), (height, width), REFERENCE)
    covariance = matmul(smoothed.reshape(rows.shape), rows.T).double()
    covariance += _UNKNOWN * free @ free.T

    values, vectors = torch.linalg.eigh(covariance)
    return independent_surprise(y @ vectors, values.clamp(min=0), _WHITE_VARIANCES)


def independent_surprise(y: Tensor, variances: Tensor, noises: Iterable[float]) -> float:
    """Return the negative log-likelihood of uncorrelated ``(series, M)``, in nats a reading.

    Their variances are ``variances + noise``, with the likeliest of the ``noises``, times each
    series' own contrast.
    """
    squares = y.square()
    scores = []
    for noise in noises:
        totals = variances + noise
        contrasts = (squares / totals).mean(1)
        contrasts = contrasts + 1e-6 * contrasts.mean() + torch.finfo(contrasts.dtype).tiny
        scores.append((contrasts.log().mean() + totals.log().mean()) / 2)
    return float(min(scores))


def block_pictures(y: Tensor, masks: Tensor) -> Tensor:
    """Estimate each block alone: ``(channels, blocks, M)`` to ``(channels, blocks, h, w)``."""
    each_block = whole_blocks(masks, y.flatten(0, 1)[:, None, None])
    rough = sketch(each_block, offset=None, backend=choose("auto", y))
    return (rough.image + rough.level).unflatten(0, y.shape[:2])


def seams(blocks: Tensor, size: tuple[int, int]) -> float:
    """Return how badly ``(channels, rows, cols, h, w)`` blocks join up to an image of this size.

    That is the sum of the steps across their edges, and of what lies in the padding, which must be
    zero.
    """
    down = blocks[:, 1:, :, 0] - blocks[:, :-1, :, -1]
    across = blocks[:, :, 1:, :, 0] - blocks[:, :, :-1, :, -1]
    image = from_blocks(blocks.flatten(-2), *blocks.shape[-2:])
    padding = image[:, size[0] :].abs().sum() + image[:, :, size[1] :].abs().sum()
    return float(down.abs().sum() + across.abs().sum() + padding)


def variation(blocks: Tensor) -> float:
    """Return the logarithm of the mean step between pixels, once the blocks are joined up."""
    image = from_blocks(blocks.flatten(-2), *blocks.shape[-2:])
    steps = sum(float(image.diff(dim=axis).abs().sum()) for axis in (1, 2))
    return math.log(steps / image.numel() + 1e-300)
