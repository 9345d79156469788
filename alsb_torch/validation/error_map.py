"""Where in a picture its error lies: a weighted geometric mean of three local energies."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..priors.texture import blur

_FLOOR = 1e-4  # of a clue's mean energy, so that no one clue can rule out an error


def error_maps(images: Tensor, seconds: Tensor, spread_misses: Tensor) -> Tensor:
    """Return, up to a factor, the squared error to expect at each pixel of ``(n, H, W)``.

    Args:
        seconds: the recoveries that lack the held-out readings.
        spread_misses: Aᵀ of what those miss them by.
    """
    # The first clue says most. The others raise the rank correlation with the true error by 0.02.
    disagreement = _local_energy(images - seconds, sigma=3)
    misses = _local_energy(spread_misses, sigma=4)
    detail = _local_energy(images - blur(blur(images)), sigma=1)
    return disagreement**0.6 * misses**0.3 * detail**0.1


def _local_energy(images: Tensor, sigma: int) -> Tensor:
    """Return the mean square around each pixel, under a Gaussian of this σ in pixels."""
    squares = images.square()
    floor = _FLOOR * squares.mean((1, 2), keepdim=True) + torch.finfo(images.dtype).tiny ** 0.5
    sums = torch.cat([squares, torch.ones_like(squares[:1])])  # the last one sums the weights
    for _ in range(2):  # along the rows, and then along the columns
        sums = _gaussian_sums(sums, sigma).mT
    return sums[:-1] / sums[-1] + floor


def _gaussian_sums(images: Tensor, sigma: int) -> Tensor:
    """Convolve the last axis with a Gaussian. Zeros lie beyond its ends."""
    reach = 3 * sigma
    taps = (-((torch.arange(-reach, reach + 1, device="cpu") / sigma) ** 2) / 2).exp()
    padded = F.pad(images, (reach, reach))
    sums = torch.zeros_like(images)
    for place, tap in enumerate(taps.tolist()):
        sums.add_(padded[..., place : place + images.shape[-1]], alpha=tap)
    return sums
