"""Vector approximate message passing (VAMP; Rangan, Schniter and Fletcher, 2019) with a denoiser.

Behind random masks, the error of an estimate x is unrelated to the masks. Let c be the least change
that fits x to the readings, and δ the share of any such error that c removes. Then ``r = x + c/δ``
is the image plus white noise, whose level c itself shows. So the denoiser gets what it was trained
for, and no schedule is needed. Its result leans on r's noise by its divergence α, and the next x is
``(D(r) − αr) / (1 − α)``, whose error is again unrelated to the masks.

All of this is done for each block on its own, since their errors differ widely.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import Schedule
from ..operators.contract import Size
from ..operators.matrix_free.projection import roughness
from ..operators.noise import white_noise
from ..priors.texture import blur
from ..signals.colour import JointColour
from .data import DataTerm
from .loops import Denoiser, Iterate, Loop

_DAMPING = 0.8  # the share of the way to the next x that an iteration goes; earns 0.04 dB
_NUDGE = 0.1  # of σ: the size of the random step that measures the divergence
_MOST_DIVERGENCE = 0.9  # both guard against a division by zero
_LEAST_SIGMA = 0.5 / 255
_PROBED_PIXELS = 2**13  # of each block, over all probes of δ
_MOST_PROBES = 32  # bounds their time with small blocks

_MOST_SUBRATE = 0.7  # beyond it, c shows too little of the error
# Random masks see coarse detail as well as any other, to within this factor. Where low frequencies
# are measured directly, r would overshoot on them, and split Bregman gains up to 0.7 dB more.
_MOST_BIAS = 1.5


def share_of_fine_detail(data: DataTerm, like: Tensor) -> float:
    """Return how well the operator sees the finest detail, against white noise, from 0 to 1.

    That is 1 for random masks, and 0 for an operator that measures the low frequencies alone.
    """
    return min(_relative_share(data, like, lambda noise: roughness(roughness(noise))), 1)


def is_random_enough(data: DataTerm, like: Tensor) -> bool:
    """Tell whether the operator is random enough for message passing."""
    if data.projection.is_ill_conditioned or data.subrate >= _MOST_SUBRATE:
        return False
    coarse_share = _relative_share(data, like, lambda noise: blur(blur(noise)))
    return 1 / _MOST_BIAS < coarse_share < _MOST_BIAS


@torch.no_grad()
def _relative_share(data: DataTerm, like: Tensor, filtered: Callable[[Tensor], Tensor]) -> float:
    """Return the share of filtered noise that a correction removes, over that of white noise."""
    if like.is_meta:
        return 1.0
    of_zeros = data.correction(torch.zeros_like(like))

    def share_seen(probe: Tensor) -> float:
        seen = of_zeros - data.correction(probe)
        return float((seen * probe).sum() / probe.square().sum().clamp(min=1e-20))

    noise = _signs(data, like, seed=0)
    return max(share_seen(filtered(noise)), 0) / max(share_seen(noise), 1e-20)


@dataclass(frozen=True)
class MessagePassing(Loop):
    """The loop of this module's docstring. It needs a denoiser that takes a map of σ.

    Attributes:
        block: the size of the areas that have a σ and an α of their own.
    """

    block: Size
    clamps = False  # the bounds are for one batch, and it denoises two at once

    def iterate(
        self, data: DataTerm, denoise: Denoiser, start: Tensor, schedule: Schedule
    ) -> Iterator[Iterate]:
        removed, subrates = self._shares(data, start)
        # The stage before fitted its result to the readings, which would hide its error from c.
        image = blur(blur(start))
        for iteration in range(schedule.iterations):
            step = data.correction(image) / removed
            noisy = image + step
            variances = self._block_means(step.square()) * (1 - subrates) + data.noise**2
            sigmas = (variances + _LEAST_SIGMA**2).sqrt()

            nudge = _NUDGE * sigmas * _signs(data, start, iteration)
            both = denoise(torch.cat([noisy, noisy + nudge]), sigmas.repeat(2, 1, 1))
            estimate, nudged = both.chunk(2)
            divergences = self._block_means((nudged - estimate) * nudge)
            divergences = (divergences / (_NUDGE * sigmas) ** 2).clamp(0, _MOST_DIVERGENCE)
            image = image.lerp((estimate - divergences * noisy) / (1 - divergences), _DAMPING)
            yield Iterate(estimate, partial(data.final_fit, estimate))

    @torch.no_grad()
    def _shares(self, data: DataTerm, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return δ and the subrate of each pixel's block. A block at an edge may have more.

        With noise, the correction P is weaker than a projection. Then δ is its trace a pixel, and
        the subrate is ``δ²`` over the trace of P².
        """
        of_zeros = data.correction(torch.zeros_like(like))
        count = min(math.ceil(_PROBED_PIXELS / math.prod(self.block)), _MOST_PROBES)
        traces = torch.zeros_like(like)
        traces_of_square = torch.zeros_like(like)
        for seed in range(count):
            probe = _signs(data, like, seed)
            seen = of_zeros - data.correction(probe)
            traces += seen * probe / count
            traces_of_square += seen.square() / count
        removed = self._block_means(traces).clamp(min=1e-3)
        return removed, (removed.square() / self._block_means(traces_of_square)).clamp(max=1)

    def _block_means(self, values: Tensor) -> Tensor:
        """Replace each pixel of ``(n, H, W)`` by the mean of its block."""
        _, height, width = values.shape
        means = F.avg_pool2d(values, self.block, ceil_mode=True)
        spread = means[:, :, None, :, None].expand(-1, -1, self.block[0], -1, self.block[1])
        return spread.flatten(3).flatten(1, 2)[:, :height, :width]


def _signs(data: DataTerm, like: Tensor, seed: int) -> Tensor:
    """Return random signs like ``(n, H, W)``. Each picture of a batch gets the same as if alone."""
    channels = 3 if isinstance(data.signal, JointColour) else 1
    signs = white_noise((channels, *like.shape[1:]), like, seed).sign()
    return signs.repeat(len(like) // channels, 1, 1)
