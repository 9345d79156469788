"""A simulated MRI scanner: a head, its coils, its masks, and the files that it saves."""

import numpy as np
import torch
from support import photo, randn

PLANE = (-2, -1)


def fftc(images):
    spectra = torch.fft.fft2(torch.fft.ifftshift(images, PLANE), norm="ortho")
    return torch.fft.fftshift(spectra, PLANE)


def _places(size):
    return torch.linspace(-1, 1, size[0])[:, None], torch.linspace(-1, 1, size[1])


def with_phase(image):
    down, across = _places(image.shape[-2:])
    return image * torch.exp(2j * (down**2 + across))


def head(size=(48, 40), top=70, left=100):
    """Return a complex oval of the portrait, with a dark margin."""
    down, across = _places(size)
    return with_phase(photo(*size, top, left) * (down**2 + across**2 < 0.8))


def coil_maps(count, size):
    """Return the smooth maps of coils in a ring, with a root sum of squares of 1."""
    down, across = _places(size)
    angles = torch.arange(count)[:, None, None] * 2 * torch.pi / count
    maps = torch.complex(across + 0 * down, down + 0 * across) - torch.polar(
        0 * angles + 1.8, angles
    )
    maps = maps.reciprocal() ** 2
    return maps / torch.linalg.vector_norm(maps, dim=0)


def lines(size, step=3, middle=12):
    """Return a centred mask of every ``step``-th column, and of all in the middle."""
    offsets = torch.arange(size[1]) - size[1] // 2
    is_taken = (offsets % step == 1) | ((-middle // 2 <= offsets) & (offsets < middle // 2))
    return is_taken.expand(size).clone()


def scan(image, coils=4, noise=0.005):
    """Return fully sampled ``(..., coils, H, W)`` k-space of complex images."""
    maps = coil_maps(coils, image.shape[-2:]) if coils > 1 else 1
    kspace = fftc(image[..., None, :, :] * maps)
    return kspace + noise * randn(*kspace.shape, dtype=kspace.dtype)


def save_cfl(name, array):
    """Write an array as BART's own script does."""
    array = np.asarray(array, np.complex64)
    with open(f"{name}.hdr", "w") as header:
        header.write(f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Command\nfft 3 a b\n")
    array.T.tofile(f"{name}.cfl")


def spokes(count, side, oversampling=2):
    """Return a radial ``(count, samples, 2)`` trajectory, in cycles across the field."""
    along = torch.arange(oversampling * side) / oversampling - side / 2
    directions = torch.exp(1j * torch.pi * torch.arange(count) / count)
    return torch.view_as_real(directions[:, None] * along)


def exact_samples(coil_images, trajectory, field=None):
    """Return the centred transform along a trajectory, as the plain sum over the pixels."""
    size = coil_images.shape[-2:]
    field = field or size
    down, across = (
        torch.exp(-2j * torch.pi * cycles[..., None] * (torch.arange(side) - side // 2) / span)
        for cycles, side, span in zip(trajectory.unbind(-1), size, field, strict=True)
    )
    samples = torch.einsum("chw,...h,...w->c...", coil_images, down, across)
    return samples / (field[0] * field[1]) ** 0.5


def folded(image, coils=6, lost=14):
    """Return k-space of a field that is so many columns narrower than the object."""
    seen = image * coil_maps(coils, image.shape)
    half = lost // 2
    inside = seen[..., half:-half].clone()
    inside[..., :half] += seen[..., -half:]
    inside[..., -half:] += seen[..., :half]
    return fftc(inside)
