"""Complex images, such as a scanner's or a hologram's.

The phase of such an image is mostly smooth. Once that is taken out, nearly all detail lies in the
real part, and the imaginary part needs few measurements.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .contract import ExpectedError, Signal

# The smooth phase is that of the image's lowest so many frequencies along each axis, under a Hann
# window. Taking it out earns 0.25 dB on real scans.
_PHASE_BAND = 24


def to_parts(images: Tensor) -> Tensor:
    """Turn complex ``(batch, H, W)`` into real ``(batch · 2, H, W)``: real, imaginary, real, …"""
    return torch.stack([images.real, images.imag], 1).flatten(0, 1)


def from_parts(parts: Tensor) -> Tensor:
    """Undo :func:`to_parts`."""
    real, imaginary = parts.unflatten(0, (-1, 2)).unbind(1)
    return torch.complex(real, imaginary)


def low_pass(images: Tensor, band: int) -> Tensor:
    """Filter complex ``(..., H, W)`` by a Hann window, ``band`` frequencies wide on each axis."""
    windows = []
    for length in images.shape[-2:]:
        cycles = torch.fft.fftfreq(
            length, 1 / length, dtype=images.real.dtype, device=images.device
        )
        half_turns = (cycles / band).clamp(-0.5, 0.5)
        windows.append(torch.cos(torch.pi * half_turns) ** 2)
    return torch.fft.ifft2(torch.fft.fft2(images) * torch.outer(*windows))


@dataclass(frozen=True, eq=False)
class Complex(Signal):
    """Every two images are the real and the imaginary part of one.

    The planes are the two parts of that image over its smooth phase.

    Attributes:
        rotations: ``(batch, 2, 2, H, W)``, the matrix by which that phase turns each pixel's parts.
            None stands for no phase.
    """

    rotations: Tensor | None = None
    family: str = "kspace"
    is_intensity = False
    # A scan's finest detail is mostly not recovered. Each of these earns 0.05 dB.
    expected_error = ExpectedError(final=6 / 255, per_sigma=1.8)
    is_complex = True

    def to_given(self, images: Tensor) -> Tensor:
        return from_parts(images)

    def from_given(self, images: Tensor) -> Tensor:
        return to_parts(images + 0j)

    def fitted_to(self, estimate: Tensor) -> "Complex":
        smooth = low_pass(from_parts(estimate), _PHASE_BAND)
        phase = smooth.masked_fill(smooth == 0, 1).sgn()
        entries = torch.stack([phase.real, -phase.imag, phase.imag, phase.real], 1)
        return replace(self, rotations=entries.unflatten(1, (2, 2)))

    def to_planes(self, images: Tensor) -> Tensor:
        if self.rotations is None:
            return images
        return _rotated(images, self.rotations.transpose(1, 2))

    def to_images(self, planes: Tensor) -> Tensor:
        if self.rotations is None:
            return planes
        return _rotated(planes, self.rotations)

    def pool(self, energies: Tensor) -> Tensor:
        means = energies.unflatten(0, (-1, 2)).mean(1)
        return means.repeat_interleave(2, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Folded(Complex):
    """Every two complex images are one: what lies in the field of view, and what folds into it.

    Attributes:
        second_share: ``(H, W)``, true where the second set of maps is not zero.
    """

    second_share: Tensor

    def to_given(self, images: Tensor) -> Tensor:
        return self.merged(from_parts(images).unflatten(0, (-1, 2)))

    def from_given(self, images: Tensor) -> Tensor:
        return to_parts(torch.stack([images + 0j, torch.zeros_like(images)], 1).flatten(0, 1))

    def merged(self, pairs: Tensor) -> Tensor:
        """Return the root sum of squares of ``(..., 2, H, W)``, with the phase of the first."""
        first, second = pairs.unbind(-3)
        return merged_magnitudes(
            torch.stack([first, second * self.second_share.to(pairs.real)], -3)
        )


def merged_magnitudes(images: Tensor) -> Tensor:
    """Merge ``(..., n, H, W)`` into one image, which has the phase of the first."""
    first = images[..., 0, :, :]
    peak = images.detach().abs().max().clamp(min=torch.finfo(images.dtype).tiny)
    magnitudes = peak * torch.linalg.vector_norm(images / peak, dim=-3)  # whose squares then fit
    return magnitudes * first.masked_fill(first == 0, 1).sgn()


def _rotated(parts: Tensor, rotations: Tensor) -> Tensor:
    """Multiply the two parts of each pixel of ``(batch · 2, H, W)`` by that pixel's matrix."""
    real, imaginary = parts.unflatten(0, (-1, 2, 1)).unbind(1)
    first_column, second_column = rotations.unbind(2)
    return torch.addcmul(first_column * real, second_column, imaginary).flatten(0, 1)


COMPLEX = Complex()
