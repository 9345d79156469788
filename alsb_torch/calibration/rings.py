"""The energy of images in rings of spatial frequency."""

import torch
from torch import Tensor

from ..operators.contract import Size
from ..operators.transforms import dct2
from ..runtime.precision import to_double

RINGS = 32  # of equal width, up to half a cycle a pixel; the last one also takes the corners


def power_spectrum(images: Tensor) -> Tensor:
    """Return ``(..., H, W)``: the squares of the DCT of ``(..., n, H, W)``, in float64 on the CPU.

    They are scaled to add up to the images' mean square.
    """
    squares = dct2(images).square().sum(-3).mT
    return to_double(squares).cpu() / images.shape[-3:].numel()


def frequencies(size: Size) -> tuple[Tensor, Tensor]:
    """Return the DCT's frequencies down, ``(H, 1)``, and across, ``(W,)``; 1 is the highest."""
    height, width = size
    down = torch.arange(height, device="cpu") / height
    across = torch.arange(width, device="cpu") / width
    return down[:, None], across


def in_rings(spectrum: Tensor) -> Tensor:
    """Return the ``(..., RINGS)`` sums of a power spectrum."""
    radii = torch.hypot(*frequencies((spectrum.shape[-2], spectrum.shape[-1])))
    numbers = (RINGS * radii).long().clamp(max=RINGS - 1)
    sums = spectrum.new_zeros(*spectrum.shape[:-2], RINGS)
    return sums.index_add(-1, numbers.flatten(), spectrum.flatten(-2))


def ring_energies(images: Tensor) -> Tensor:
    """Return the ``(..., RINGS)`` parts of the mean square of ``(..., n, H, W)``."""
    return in_rings(power_spectrum(images))
