"""The sensitivity maps of a scanner's coils, by ESPIRiT (Uecker and others, 2014).

Each coil sees the image times a smooth map. So the small windows of k-space, taken over all coils,
span only a subspace, which the fully sampled middle shows. The projection on that subspace is a
convolution in k-space, and so a ``coils × coils`` matrix at each pixel. The maps are that matrix's
leading eigenvector, whose eigenvalue is 1 wherever there is signal.
"""

import torch
from torch import Tensor

from ..runtime.precision import convert, to_double
from ..signals.complex import low_pass

CALIBRATION_SIDE = 24  # samples; no more of the middle is used
LEAST_SIDE = 8  # samples; a smaller middle does not show the maps
_WINDOW_SIDE = 6  # samples
_RANK_CUT = 0.02  # singular values below this share of the largest are noise
_NEAR_ONE = 0.9  # an eigenvalue above this stands for an image that the coils see
_POWER_STEPS = 4
_RIM = 1.5  # in units of the resolution that the middle of k-space gives
_BAND_ENTRIES = 2**19  # of the pixels' matrices are made at a time, which then stay in the cache


class NoCalibrationError(ValueError):
    """The middle of k-space is not sampled fully enough to show the coils' maps."""


def calibration_region(mask: Tensor) -> tuple[slice, slice]:
    """Return the rows and columns of a fully sampled rectangle around a centred mask's middle.

    It grows from the zero frequency by a line on each of its four sides in turn, while that line is
    sampled, up to ``CALIBRATION_SIDE``. It is empty if the zero frequency is not sampled.
    """
    mask = mask.cpu()
    first = [length // 2 for length in mask.shape]
    if not mask[first[0], first[1]]:
        return slice(0, 0), slice(0, 0)
    bounds = [[place, place + 1] for place in first]
    for reach in range(1, CALIBRATION_SIDE // 2 + 1):
        for axis, middle in enumerate(first):
            for end, wanted in enumerate((middle - reach, middle + reach)):
                grown = [list(pair) for pair in bounds]
                grown[axis][end] = min(max(wanted, 0), mask.shape[axis])
                if mask[slice(*grown[0]), slice(*grown[1])].all():
                    bounds = grown
    return slice(*bounds[0]), slice(*bounds[1])


@torch.no_grad()
def espirit(kspace: Tensor, mask: Tensor) -> Tensor:
    """Return the ``(coils, H, W)`` maps of centred k-space of that shape.

    At each pixel they have a norm of 1. Their common phase is free, and is set so that the
    strongest combination of the coils is real. They are not cut off where the eigenvalue is low:
    from a small middle, that would cut holes into the object.

    Raises:
        NoCalibrationError: if the fully sampled middle is too small.
    """
    rows, columns = calibration_region(mask)
    middle = to_double(kspace[:, rows, columns])
    if min(middle.shape[1:]) < LEAST_SIDE:
        raise NoCalibrationError(
            f"the {len(kspace)} coils' maps cannot be found: the fully sampled middle of k-space "
            f"is {middle.shape[1]}x{middle.shape[2]}, and must be {LEAST_SIDE}x{LEAST_SIDE} or more"
        )
    peak = float(middle.abs().max())
    kernels = convert(_projection_kernels(middle / peak), kspace)
    guess = _smooth_coil_images(convert(to_double(kspace) / peak, kspace), min(middle.shape[1:]))
    maps = _leading_eigenvectors(kernels, guess)

    strongest = torch.linalg.svd(middle.flatten(1), full_matrices=False).U[:, 0]
    combination = (convert(strongest, kspace).conj()[:, None, None] * maps).sum(0)
    return maps * combination.masked_fill(combination == 0, 1).sgn().conj()


def share_of_second_map(kspace: Tensor) -> float | None:
    """Tell how unlike coils the pictures of centred k-space ``(n, H, W)`` are, from 0 to 1.

    Coils see one image, so ESPIRiT's matrices have one eigenvalue near 1. Different slices give
    several. The result is the share of the object in which a second one is near 1, or None if the
    fully sampled middle is too small to tell.
    """
    rows, columns = calibration_region((kspace != 0).any(0))
    middle = kspace[:, rows, columns].to(torch.complex128)
    if min(middle.shape[1:]) < LEAST_SIDE:
        return None
    kernels = _projection_kernels(middle / middle.abs().max())
    matrices = torch.fft.fft2(torch.fft.ifftshift(kernels, (-2, -1))).permute(2, 3, 0, 1)
    is_near_one = torch.linalg.eigvalsh(matrices) > _NEAR_ONE
    return int(is_near_one[..., -2].sum()) / max(int(is_near_one[..., -1].sum()), 1)


def _projection_kernels(middle: Tensor) -> Tensor:
    """Return the convolution that projects every window on the subspace, and averages them.

    Entry ``[a, b]`` of the ``(coils, coils, 2h − 1, 2w − 1)`` result takes coil b to coil a, for
    windows of h × w. Its middle is the offset 0.
    """
    coils = len(middle)
    height, width = (min(_WINDOW_SIDE, length // 2) for length in middle.shape[1:])
    windows = middle.unfold(1, height, 1).unfold(2, width, 1)
    calibration_matrix = windows.permute(0, 3, 4, 1, 2).reshape(coils * height * width, -1)
    vectors, values, _ = torch.linalg.svd(calibration_matrix, full_matrices=False)
    basis = vectors[:, values > _RANK_CUT * values[0]].T.reshape(-1, coils, height, width)

    # The correlations of each basis vector's coils with each other, summed over the basis.
    spectra = torch.fft.fft2(basis, s=(2 * height - 1, 2 * width - 1))
    products = torch.einsum("kahw,kbhw->abhw", spectra, spectra.conj())
    return torch.fft.fftshift(torch.fft.ifft2(products), (-2, -1)) / (height * width)


def _smooth_coil_images(kspace: Tensor, band: int) -> Tensor:
    """Return each coil's image from the lowest frequencies. They lie close to the maps.

    The blur wraps around, and would mix the maps of opposite edges where the object touches both.
    So the rim repeats the pixels inside it. Both edges' maps are eigenvectors there, and power
    iteration stays with the one from which it starts.
    """
    spectra = torch.fft.ifftshift(kspace, (-2, -1))
    images = torch.fft.fftshift(low_pass(torch.fft.ifft2(spectra), band), (-2, -1))
    for axis in (1, 2):
        length = images.shape[axis]
        rim = round(_RIM * length / band)
        inside = torch.arange(length, device=images.device).clamp(rim, length - 1 - rim)
        images = images.index_select(axis, inside)
    return images


def _leading_eigenvectors(kernels: Tensor, guess: Tensor) -> Tensor:
    """Improve ``(coils, H, W)`` by power iteration with the kernels' transform at each pixel."""
    coils, height, width = guess.shape
    down = _waves(height, kernels.shape[2], kernels)
    across = _waves(width, kernels.shape[3], kernels)
    half_transformed = kernels @ across.T
    rows = max(_BAND_ENTRIES // (coils**2 * width), 1)
    bands = []
    for waves, vectors in zip(down.split(rows), guess.split(rows, 1), strict=True):
        matrices = waves @ half_transformed  # (coils, coils, rows, W)
        for _ in range(_POWER_STEPS):
            vectors = (matrices * (vectors / _norms(vectors))).sum(1)
        bands.append(vectors / _norms(vectors))
    return torch.cat(bands, 1)


def _norms(vectors: Tensor) -> Tensor:
    """Return the root sum of squares over the coils, and a tiny number in place of 0."""
    energies = (vectors.real.square() + vectors.imag.square()).sum(0)
    return energies.clamp(min=torch.finfo(energies.dtype).tiny).sqrt()


def _waves(length: int, taps: int, like: Tensor) -> Tensor:
    """Return the ``(length, taps)`` inverse Fourier transform from centred offsets to pixels."""
    pixels = torch.arange(length, dtype=torch.float64, device="cpu") - length // 2
    offsets = torch.arange(taps, dtype=torch.float64, device="cpu") - taps // 2
    return convert(torch.exp(2j * torch.pi * torch.outer(pixels, offsets) / length), like)
