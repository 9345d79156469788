"""Whether Hadamard readings show a picture when they are given to some list of patterns.

Any readings fit some image, so held-out ones cannot tell. But a natural picture is smoother than
chance in two ways, and each is tested against pictures from the same readings, randomised:

- Its patterns add up to flat areas and sharp edges. Random *signs* undo that.
- Its coarse patterns are the strong ones. A circular *shift* of the readings undoes that too, but
  keeps a drift, which may otherwise pass for a picture.
"""

import math
from typing import NamedTuple

import scipy.ndimage
import torch
from torch import Tensor

from ..operators.hadamard import HadamardCS
from ..operators.noise import white_noise

_BASELINE_WINDOW = 65  # readings, whose median is taken for the offset and the drift
_RANDOM_PIXELS = 2**20  # of the randomised pictures of each kind, in all
_DRAWS = (3, 16)  # and the least and the most of those pictures
_LEAST_CHANCE = 0.005  # of a roughness, which divides; a few draws may agree by luck
_STANDARD_DEVIATIONS = 3  # by which a picture must be smoother than chance


class Smoothness(NamedTuple):
    """How much smoother than chance a picture is. Roughness is the log of its total variation.

    Attributes:
        coherence: by how much random signs raise its roughness. That is about 0.5 for a clean
            photograph, less with noise, and about 0 for readings in a wrong order.
        chance: the standard deviation of the coherence, if there is no picture.
        alignment: by how many standard deviations shifting the readings raises the roughness.
    """

    coherence: float
    chance: float
    alignment: float

    @property
    def shows_picture(self) -> bool:
        """Whether the picture is smoother than chance in both ways."""
        return min(self.coherence / self.chance, self.alignment) > _STANDARD_DEVIATIONS

    @property
    def shows_nothing(self) -> bool:
        """Whether the readings could as well be out of step. A faint picture is neither."""
        return self.alignment < 1


def without_baseline(y: Tensor) -> Tensor:
    """Return ``(M,)`` readings less their running median, in float32, and with a peak of 1."""
    baseline = scipy.ndimage.median_filter(y.double().numpy(), _BASELINE_WINDOW)
    detail = y - torch.from_numpy(baseline)
    peak = float(detail.abs().max())
    return (detail / (peak or 1.0)).float()


def smoothness(detail: Tensor, op: HadamardCS) -> Smoothness:
    """Score the picture ``Aᵀ detail``, for ``(M,)`` readings without a baseline."""
    detail = detail * (op.rows != 0)  # the constant pattern holds only the brightness
    draws = min(max(_RANDOM_PIXELS // math.prod(op.size), _DRAWS[0]), _DRAWS[1])
    noise = white_noise((draws, len(detail)), detail)

    as_read = roughness(op.spread(detail[None]))
    with_random_signs = roughness(op.spread(detail * noise.sign()))
    # Evenly spaced shifts could fall in step with the patterns' own periods, so they are jittered.
    steps = torch.arange(1, draws + 1) + noise[:, 0].tanh() / 2
    shifts = steps * len(detail) / (draws + 1)
    shifted = roughness(op.spread(torch.stack([detail.roll(int(shift)) for shift in shifts])))
    return Smoothness(
        coherence=float(with_random_signs.mean() - as_read),
        chance=_chance(with_random_signs),
        alignment=float(shifted.mean() - as_read) / _chance(shifted),
    )


def roughness(images: Tensor) -> Tensor:
    """Return the logarithm of the total variation of each of ``(n, H, W)``."""
    down = images.diff(dim=1).abs().sum((1, 2))
    across = images.diff(dim=2).abs().sum((1, 2))
    return (down + across + torch.finfo(images.dtype).tiny).log()


def _chance(roughnesses: Tensor) -> float:
    """Return the standard deviation of randomised pictures' roughness."""
    return max(float(roughnesses.std()), _LEAST_CHANCE)
