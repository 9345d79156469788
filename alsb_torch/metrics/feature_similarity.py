"""The feature similarity (FSIM) of Zhang, Zhang, Mou and Zhang (2011), for grey images.

At each pixel it compares the two images' phase congruency P and gradient magnitude G, and it
weights the pixel by the larger P::

    FSIM = Σ S(P₁, P₂, T₁) · S(G₁, G₂, T₂) · max(P₁, P₂) / Σ max(P₁, P₂)
    S(a, b, T) = (2ab + T) / (a² + b² + T)

All constants are the method's own, so that scores compare with published ones. piq has FSIM too,
and the tests compare the two, but importing piq takes longer than a recovery.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..runtime.precision import convert

_WORKING_SIDE = 256  # pixels; larger images are reduced to about this
_T1 = 0.85  # for phase congruency, which runs from 0 to 1
_T2 = 160  # for gradients, in squared grey levels of 255

# The bank of log-Gabor filters.
_WAVELENGTHS = (6, 12, 24, 48)  # pixels, one for each scale
_RADIAL_SIGMA = math.log(0.55)  # in the logarithm of the frequency; only its square matters
_ORIENTATIONS = 4
_ANGULAR_SIGMA = math.pi / _ORIENTATIONS / 1.2  # radians
_LOW_PASS_CUTOFF = 0.45  # cycles a pixel; a Butterworth filter removes the spectrum's corners
_LOW_PASS_ORDER = 15

# The energy of noise has a Rayleigh distribution. In units of its parameter, the threshold is its
# mean plus two standard deviations, divided by Kovesi's empirical 1.7.
_RAYLEIGH_MEAN = (math.pi / 2) ** 0.5
_RAYLEIGH_STD = (2 - math.pi / 2) ** 0.5
_NOISE_THRESHOLD = (_RAYLEIGH_MEAN + 2 * _RAYLEIGH_STD) / 1.7


def batch_fsim(x: Tensor, y: Tensor) -> Tensor:
    """Return the FSIM of two ``(batch, H, W)``, clipped to [0, 1] first, as ``(batch,)``."""
    reduction = max(1, round(min(x.shape[1:]) / _WORKING_SIDE))
    x = F.avg_pool2d(x.clamp(0, 1), reduction)
    y = F.avg_pool2d(y.clamp(0, 1), reduction)
    both = 255 * torch.stack([x, y])

    congruency = _phase_congruency(both)
    weights = congruency.amax(0)
    gradients = _gradient_magnitude(both)
    scores = _similarity(congruency, _T1) * _similarity(gradients, _T2)
    return (scores * weights).sum((1, 2)) / weights.sum((1, 2))


def _similarity(features: Tensor, constant: float) -> Tensor:
    """Return ``(2ab + constant) / (a² + b² + constant)``, for a and b stacked as ``(2, ...)``."""
    return (2 * features[0] * features[1] + constant) / (features.square().sum(0) + constant)


def _gradient_magnitude(images: Tensor) -> Tensor:
    """Return the length of Scharr's gradient of ``(..., H, W)``, taking the outside as zero."""
    padded = F.pad(images, (1, 1, 1, 1))
    across = _scharr_across(padded)
    down = _scharr_across(padded.mT).mT
    # Unlike hypot, the modulus of a complex number has a finite derivative at zero.
    return torch.complex(across, down).abs()


def _scharr_across(padded: Tensor) -> Tensor:
    """Return the central difference along each row, smoothed over three rows by (3, 10, 3) / 16."""
    difference = padded[..., 2:] - padded[..., :-2]
    below_and_above = difference[..., 2:, :] + difference[..., :-2, :]
    middle = difference[..., 1:-1, :]
    return (3 * below_and_above + 10 * middle) / 16


def _phase_congruency(images: Tensor) -> Tensor:
    """Return Kovesi's phase congruency of ``(..., H, W)``, from 0 to 1 at each pixel.

    It is high where the filters of all scales respond in phase, as at an edge of any contrast.
    With the local energy E, the noise threshold T and the responses' amplitudes A::

        P = Σ_orientations max(E − T, 0) / Σ_orientations Σ_scales A
    """
    tiny = torch.finfo(images.dtype).eps
    spectra = torch.fft.fft2(images)[..., None, :, :]
    radial_factors, angular_factors = _log_gabor_factors(images)

    total_energy = images.new_full((), tiny)
    total_amplitude = images.new_full((), tiny)
    for angular_factor in angular_factors:
        filters = radial_factors * angular_factor
        responses = torch.fft.ifft2(spectra * filters)
        amplitudes = responses.abs()
        energy = _local_energy(responses, tiny)
        threshold = _noise_threshold(amplitudes[..., 0, :, :], filters, tiny)
        total_energy = total_energy + (energy - threshold).clamp(min=0)
        total_amplitude = total_amplitude + amplitudes.sum(-3)
    return total_energy / total_amplitude


def _local_energy(responses: Tensor, tiny: float) -> Tensor:
    """Return ``Σ_scales A (cos Δ − |sin Δ|)``, where Δ is a response's phase less that of the sum.

    Args:
        responses: complex, ``(..., scales, H, W)``, with amplitudes A.
    """
    total = responses.sum(-3, keepdim=True)
    rotated = responses * (total.conj() / (total.abs() + tiny))
    return (rotated.real - rotated.imag.abs()).sum(-3)


def _noise_threshold(finest_amplitudes: Tensor, filters: Tensor, tiny: float) -> Tensor:
    """Return the local energy that noise alone may reach, as ``(..., 1, 1)``.

    The median amplitude at the finest scale is taken to be that of white noise.

    Args:
        finest_amplitudes: ``(..., H, W)``.
        filters: ``(scales, H, W)``, the frequency responses of one orientation.
    """
    amplitudes = finest_amplitudes.flatten(-2)
    # On CUDA, median() along an axis has no deterministic form.
    median = amplitudes.sort().values[..., (amplitudes.shape[-1] - 1) // 2]
    mean_square = median.square() / math.log(2)  # as holds for a Rayleigh distribution
    gain_of_finest = filters[0].square().sum()
    gain_of_sum = torch.fft.ifft2(filters.sum(0), norm="ortho").real.square().sum()
    rayleigh_parameter = (mean_square * gain_of_sum / gain_of_finest + tiny**2).sqrt()
    return _NOISE_THRESHOLD * rayleigh_parameter[..., None, None]


def _log_gabor_factors(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the radial factors ``(scales, H, W)`` and the angular ones ``(orientations, H, W)``.

    A filter's frequency response is the product of one of each: a Gaussian in the logarithm of the
    frequency, and a Gaussian in its angle. Both have the dtype and the device of ``images``.
    """
    down = _frequencies(images.shape[-2])[:, None]
    across = _frequencies(images.shape[-1])
    radius = torch.hypot(down, across)
    angle = torch.atan2(-across, down)

    log_ratios = torch.stack([(radius * wavelength).log() for wavelength in _WAVELENGTHS])
    attenuation = 1 + (radius / _LOW_PASS_CUTOFF) ** (2 * _LOW_PASS_ORDER)
    radial = _gaussian(log_ratios, _RADIAL_SIGMA) / attenuation

    orientations = [index * math.pi / _ORIENTATIONS for index in range(_ORIENTATIONS)]
    deviations = torch.stack([angle - orientation for orientation in orientations])
    deviations = (deviations + math.pi) % (2 * math.pi) - math.pi  # into [−π, π)
    angular = _gaussian(deviations, _ANGULAR_SIGMA)
    return convert(radial, images), convert(angular, images)


def _gaussian(values: Tensor, sigma: float) -> Tensor:
    """Return ``exp(−values² / 2σ²)``."""
    return (-((values / sigma) ** 2) / 2).exp()


def _frequencies(length: int) -> Tensor:
    """Return the FFT's frequencies in cycles a pixel; FSIM stretches an odd number to reach ±½."""
    frequencies = torch.fft.fftfreq(length, dtype=torch.float64, device="cpu")
    even_length = length - length % 2
    return frequencies * (length / even_length)
