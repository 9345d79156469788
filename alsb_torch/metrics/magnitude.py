"""The score of an MRI recovery: its magnitude against that of the fully sampled scan."""

import torch
from torch import Tensor

from .structural_similarity import batch_ssim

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


def fastmri_scores(volume: Tensor, reference: Tensor, crop: tuple[int, int]) -> dict[str, float]:
    """Return the scores that fastMRI quotes, for magnitudes ``(slices, H, W)``.

    They cover the middle of the pictures, background and all. The peak is the volume's.
    """
    pair = torch.stack([volume, reference]).cpu().double()
    for axis, length in zip(_PLANE, crop, strict=True):
        length = min(length, pair.shape[axis])
        pair = pair.narrow(axis, (pair.shape[axis] - length) // 2, length)
    result, truth = pair / pair[1].max()
    squared_error = (result - truth).square().mean()
    return {
        "fastmri_psnr": float(-10 * squared_error.log10()),
        "fastmri_ssim": float(batch_ssim(result, truth).mean()),
        "fastmri_nmse": float(squared_error / truth.square().mean()),
    }
