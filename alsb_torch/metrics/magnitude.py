"""The score of an MRI recovery: its magnitude against that of the fully sampled scan."""

import torch
from torch import Tensor

_OBJECT = 0.1  # of the reference's peak: darker pixels are background, which is only noise
_PLANE = (-2, -1)


def root_sum_of_squares(kspace: Tensor) -> Tensor:
    """Return the ``(..., H, W)`` magnitude over the coils of centred ``(..., coils, H, W)``."""
    coil_images = torch.fft.ifft2(torch.fft.ifftshift(kspace, _PLANE), norm="ortho")
    return torch.fft.fftshift(torch.linalg.vector_norm(coil_images, dim=-3), _PLANE)


def magnitude_psnr(image: Tensor, reference: Tensor) -> float:
    """Return ``20 log₁₀(peak / rms error)`` of ``|image|``, over the reference's object."""
    peak = reference.max()
    errors = (image.abs() - reference)[reference > _OBJECT * peak] / peak
    return float(-10 * errors.square().mean().log10())
