"""The noise that shows in the calm parts of a linear estimate, for any operator."""

import math
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..operators.matrix_free.projection import roughness
from ..operators.noise import white_noise

_SIDE = 8  # of the squares that are compared, which overlap by half
_CALM = 0.05  # the quantile of their energies that counts as calm
# Noise makes all calm squares alike, and texture does not. So their share of noise is taken to be
# a power of their energy over that at a busier quantile.
_BUSIER = 0.25
_POWER = 2.5  # earns 0.2 to 0.4 dB on clean readings
_LEAK = 0.1  # of the texture in one half of an image, that may show in the other


class CalmNoise(NamedTuple):
    """What the calm parts show, in the readings' units."""

    bound: float  # the noise if they held no texture
    noise: float  # with the texture that the busier parts suggest taken away
    is_local: bool  # if not, the operator spreads texture everywhere, and only the bound holds


def noise_in_calm_parts(readings: Readings, backend: Backend) -> CalmNoise:
    """Compare the finest detail in the images' start with that in the start from unit noise."""
    sampling, y = readings

    def fine_energies(y: Tensor) -> Tensor:
        """Return the mean squared Laplacian in each square of the start from ``y``."""
        start = sampling.project(y, 0.0, backend).start()
        window = [min(_SIDE, max(length // 4, 1)) for length in start.shape[1:]]
        stride = [math.ceil(length / 2) for length in window]
        return F.avg_pool2d(roughness(start).square(), window, stride).cpu()

    of_image = fine_energies(y)
    of_noise = fine_energies(white_noise(y.shape, y))
    if not of_noise.quantile(_CALM):  # much of the image is not seen at all
        return CalmNoise(bound=math.inf, noise=0.0, is_local=False)

    def variance_at(quantile: float) -> float:
        return float(of_image.quantile(quantile) / of_noise.quantile(quantile))

    calm = variance_at(_CALM)
    busier = variance_at(_BUSIER)
    noise_variance = calm * (calm / busier) ** _POWER if calm < busier else calm

    left_half = white_noise((sampling.channels, *sampling.size), y)
    left_half[..., sampling.size[1] // 2 :] = 0
    of_half = fine_energies(sampling.measure(left_half))
    quarter = max(of_half.shape[2] // 4, 1)
    is_local = of_half[..., -2 * quarter :].median() < _LEAK * of_half[..., :quarter].mean()
    return CalmNoise(bound=calm**0.5, noise=noise_variance**0.5, is_local=bool(is_local))
