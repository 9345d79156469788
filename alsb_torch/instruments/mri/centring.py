"""Where k-space has its zero frequency, and its image the origin: in the middle, or in the corner.

Scanners, BART and fastMRI have both in the middle. A plain ``fft2`` has both in the corner, and
``fftshift(fft2(image))`` one in each.
"""

import numpy as np

from ...formats.arrays import Array
from ...names import PLACES

# Along an axis of k-space, more than this share of the energy lies in the quarter around zero.
_LOW_SHARE = 0.6
_DARKER = 3  # times: lines so much darker than the others are the margin around an object
_SEAM = 2  # times: a jump so much larger than the other is where a picture's two ends meet
_PLANE = (-2, -1)


def peaks_at(energies: Array, place: str) -> bool:
    """Tell whether the energies along an axis fall off on both sides of a place, as in k-space."""
    if place == "middle":
        energies = np.fft.ifftshift(energies)
    frequencies = np.fft.fftfreq(len(energies))
    low_energy = energies[abs(frequencies) <= 1 / 8].sum()
    # Compressed coils fall off too, but on one side only.
    has_both_sides = min(energies[1:3].sum(), energies[-2:].sum()) > energies.mean() / 2
    return bool(low_energy > _LOW_SHARE * energies.sum() and has_both_sides)


def find_centre(energies: Array) -> str | None:
    """Return where ``(H, W)`` energies have their zero frequency; None if they are no k-space."""
    for place in PLACES:
        if peaks_at(energies.sum(0), place) and peaks_at(energies.sum(1), place):
            return place
    return None


def find_origin(kspace: Array, default: str) -> str:
    """Return the origin with which centred k-space ``(coils, H, W)`` shows an unbroken picture.

    With the wrong one, the picture's edges meet in a cross through its middle. That cross is far
    darker than the edges if the object has a margin, and otherwise shows as a seam.
    """
    coil_images = np.fft.ifft2(np.fft.ifftshift(kspace, _PLANE))
    unshifted = np.sqrt((abs(coil_images) ** 2).sum(0))
    pictures = {"corner": unshifted, "middle": np.fft.fftshift(unshifted)}
    levels = {}
    jumps = {}
    for place, picture in pictures.items():
        first_lines = np.concatenate([picture[0], picture[:, 0]])
        last_lines = np.concatenate([picture[-1], picture[:, -1]])
        levels[place] = first_lines.mean()
        jumps[place] = abs(first_lines - last_lines).mean()
    (other,) = set(PLACES) - {default}
    if _DARKER * levels[default] < levels[other]:
        return default
    if _DARKER * levels[other] < levels[default]:
        return other
    is_seam = jumps[other] > _SEAM * jumps[default] and levels[other] < _SEAM * levels[default]
    return other if is_seam else default


def centred(kspace: Array, centre: str, origin: str) -> Array:
    """Return ``(..., H, W)`` k-space with both its zero frequency and its origin in the middle."""
    if centre == "corner":
        kspace = np.fft.fftshift(kspace, _PLANE)
    if origin == "corner":  # a shift of the image by half its size is a phase ramp in k-space
        down, across = (_half_shift(length) for length in kspace.shape[-2:])
        kspace = kspace * np.outer(down, across).astype(kspace.dtype)
    return kspace


def _half_shift(length: int) -> Array:
    """Return the factors on centred frequencies that move a pixel from ``length // 2`` to 0."""
    frequencies = np.arange(length) - length // 2
    return np.exp(2j * np.pi * frequencies * (length // 2) / length)
