"""White and the noise of complex images, which have no black, no offset and no sign.

White is the peak magnitude of the linear start. The noise shows in the readings that a smooth image
hardly reaches: in MRI, the outermost samples of k-space.
"""

import math

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..signals.complex import from_parts
from .holdout import PROBES, finest_first, probe_energies
from .sketch import ASSUMED_NOISE, root_mean_square

_FINEST_SHARE = 0.05  # of the readings
_SMOOTH_FREQUENCY = 0.35  # cycles a pixel, at which the Gaussian that smooths a probe falls to 1/e
# The finest readings show the noise only if their coarseness is at most this share of the whole
# spectrum's. Random patterns have no such readings.
_MOST_COARSENESS = 0.3


def peak_magnitude(readings: Readings, backend: Backend) -> float:
    """Return the largest magnitude in the linear start, or 1 if that is black."""
    sampling, y = readings
    scale = float(y.abs().max())
    if not scale:
        return 1.0
    projection = sampling.project((y / scale).float(), ASSUMED_NOISE * sampling.gain, backend)
    return scale * float(from_parts(projection.start()).abs().max()) or 1.0


def noise_in_finest_readings(readings: Readings) -> float | None:
    """Return the σ of the readings of the finest detail, or None if there are none such."""
    sampling, y = readings
    like = y.new_empty(0, dtype=torch.float32)
    down, across = (torch.fft.fftfreq(length, device=y.device) for length in sampling.size)
    window = torch.exp(-(down[:, None] ** 2 + across**2) / _SMOOTH_FREQUENCY**2)

    def blur(images: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.fft2(images) * window).real

    live = finest_first(sampling, like, blur)
    finest = live[: math.ceil(_FINEST_SHARE * len(live))]

    # Some readings look fine by chance, so a fresh probe decides.
    of_white, of_smooth = probe_energies(sampling, like, blur, seed=PROBES)[:, finest].sum(1)
    if of_smooth > _MOST_COARSENESS * window.square().mean() * of_white:
        return None
    # Unlike a median, the mean magnitude does not stick to the steps of quantised readings.
    return float(y[:, finest].abs().mean()) * math.sqrt(math.pi / 2)


def misfit(readings: Readings, backend: Backend) -> tuple[float, bool]:
    """Return the root mean square by which the least-squares image misses the readings.

    The second result tells whether that fit is ill-conditioned.
    """
    sampling, y = readings
    scale = float(y.abs().max()) or 1.0
    y = (y / scale).float()
    projection = sampling.project(y, 0.0, backend)
    images = projection.correction(y.new_zeros(len(y) * sampling.channels, *sampling.size))
    misses = (y - sampling.measure(images))[y != 0]
    return scale * root_mean_square(misses) if len(misses) else 0.0, projection.is_ill_conditioned
