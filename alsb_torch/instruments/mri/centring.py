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
_ABOVE_NOISE = 20  # times the median energy, which noise alone passes in one sample of a million
_LOPSIDED = 4  # times: the energies on both sides of the zero frequency differ by less
_PLANE = (-2, -1)

Origin = tuple[str, str]  # along the rows, and along the columns


def peaks_at(energies: Array, place: str) -> bool:
    """Tell whether the energies along an axis fall off on both sides of a place, as in k-space."""
    if place == "middle":
        energies = np.fft.ifftshift(energies)
    frequencies = np.fft.fftfreq(len(energies))
    low_energy = energies[abs(frequencies) <= 1 / 8].sum()
    # Compressed coils fall off too, but on one side only.
    has_both_sides = min(energies[1:3].sum(), energies[-2:].sum()) > energies.mean() / 2
    return bool(low_energy > _LOW_SHARE * energies.sum() and has_both_sides)


def is_thin_spectrum(energies: Array, place: str) -> bool:
    """Tell whether the energies along a few samples peak at a place, with like ones beside it."""
    if place == "middle":
        energies = np.fft.ifftshift(energies)
    elif len(energies) == 2:  # a second echo is weaker, too
        return False
    low, high = sorted([energies[1], energies[-1]])
    is_even = high < _LOPSIDED * low or high < energies[0] / _ABOVE_NOISE
    return bool(is_even and energies[0] > (1 + 1 / len(energies)) / 2 * energies.sum())


def find_centre(energies: Array) -> str | None:
    """Return where ``(H, W)`` energies have their zero frequency; None if they are no k-space."""
    if not energies.any():
        return None
    above_noise = energies * (energies > _ABOVE_NOISE * np.median(energies[energies > 0]))
    for each in (energies, above_noise):
        for place in PLACES:
            if peaks_at(each.sum(0), place) and peaks_at(each.sum(1), place):
                return place
    return None


def find_origin(kspace: Array, default: str) -> Origin:
    """Return the origin with which centred k-space ``(coils, H, W)`` shows an unbroken picture.

    With the wrong one, the picture's edges meet in a line through its middle. That line is far
    darker than the edges if the object has a margin, and otherwise shows as a seam. The axes are
    judged together, and one goes its own way only for a dark line.
    """
    pictures = _pictures(kspace)
    levels = {}
    jumps = {}
    for place, picture in pictures.items():
        first_lines = np.concatenate([picture[0], picture[:, 0]])
        last_lines = np.concatenate([picture[-1], picture[:, -1]])
        levels[place] = first_lines.mean()
        jumps[place] = abs(first_lines - last_lines).mean()
    (other,) = set(PLACES) - {default}
    is_seam = jumps[other] > _SEAM * jumps[default] and levels[other] < _SEAM * levels[default]
    is_other = is_seam or _DARKER * levels[other] < levels[default]
    down, across = _with_dark_edges(kspace, pictures)
    both = other if is_other else default
    return down or both, across or both


def is_cut_in_two(kspace: Array) -> bool:
    """Tell whether the picture of centred k-space has its dark margin in the middle."""
    return "corner" in _with_dark_edges(kspace, _pictures(kspace))


def _pictures(kspace: Array) -> dict[str, Array]:
    """Return the magnitude of centred ``(coils, H, W)``, for each place of the origin."""
    coil_images = np.fft.ifft2(np.fft.ifftshift(kspace, _PLANE))
    unshifted = np.sqrt((abs(coil_images) ** 2).sum(0))
    return {"corner": unshifted, "middle": np.fft.fftshift(unshifted)}


def _with_dark_edges(kspace: Array, pictures: dict[str, Array]) -> list[str | None]:
    """Return for each axis the origin that makes the first line far darker, if either does."""
    rows, columns = (slice(length // 2 - 2, length // 2 + 2) for length in kspace.shape[1:])
    if not kspace[:, rows, columns].any(0).all():  # the folds would then cancel along a line
        return [None, None]
    origins: list[str | None] = []
    for axis in (0, 1):
        levels = {place: picture.take(0, axis).mean() for place, picture in pictures.items()}
        darker, brighter = sorted(levels, key=levels.__getitem__)
        origins.append(darker if _DARKER * levels[darker] < levels[brighter] else None)
    return origins


def centred(kspace: Array, centre: str, origin: Origin) -> Array:
    """Return ``(..., H, W)`` k-space with both its zero frequency and its origin in the middle."""
    if centre == "corner":
        kspace = np.fft.fftshift(kspace, _PLANE)
    if "corner" in origin:  # a shift of the image by half its size is a phase ramp in k-space
        down, across = (
            _half_shift(length) if place == "corner" else np.ones(length)
            for length, place in zip(kspace.shape[-2:], origin, strict=True)
        )
        kspace = kspace * np.outer(down, across).astype(kspace.dtype)
    return kspace


def _half_shift(length: int) -> Array:
    """Return the factors on centred frequencies that move a pixel from ``length // 2`` to 0."""
    frequencies = np.arange(length) - length // 2
    return np.exp(2j * np.pi * frequencies * (length // 2) / length)
