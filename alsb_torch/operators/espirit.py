"""The sensitivity maps of a scanner's coils, by ESPIRiT (Uecker and others, 2014).

Each coil sees the image times a smooth map. So the small windows of k-space, taken over all coils,
span only a subspace, which the fully sampled middle shows. The projection on that subspace is a
convolution in k-space, and so a ``coils × coils`` matrix at each pixel. The maps are that matrix's
leading eigenvector, whose eigenvalue is 1 wherever there is signal. Where something from beyond the
field of view folds in, a second eigenvalue is 1 too, and its eigenvector is a second set of maps.
"""

import torch
from torch import Tensor

from ..runtime.precision import convert, to_double
from ..signals.complex import low_pass
from .virtual_coils import compression, mix

CALIBRATION_SIDE = 24  # samples; no more of the middle is used
LEAST_SIDE = 8  # samples; a smaller middle does not show the maps
_WINDOW_SIDE = 6  # samples
_RANK_CUT = 0.02  # singular values below this share of the largest are noise
_SECOND_EIGENVALUE = 0.8  # from which a pixel has a second map
_LEAST_FOLDED = 0.02  # of the coarse image's norm; a second set with less is not worth its time
_POWER_STEPS = 4
_STEPS_OF_SECOND = 12  # which starts from a poorer guess; with 4 it has holes, and loses 2 dB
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
def espirit(kspace: Tensor, mask: Tensor) -> list[Tensor]:
    """Return one or two sets of ``(coils, H, W)`` maps, for centred k-space of that shape.

    At each pixel the first have a norm of 1. Their common phase is free, and is set so that the
    strongest combination of the coils is real. They are not cut off where the eigenvalue is low:
    from a small middle, that would cut holes into the object.

    Raises:
        NoCalibrationError: if the fully sampled middle is too small.
    """
    rows, columns = calibration_region(mask)
    height, width = kspace[0, rows, columns].shape
    band = min(height, width)
    if band < LEAST_SIDE:
        raise NoCalibrationError(
            f"the {len(kspace)} coils' maps cannot be found: the fully sampled middle of k-space "
            f"is {height}x{width}, and must be {LEAST_SIDE}x{LEAST_SIDE} or more"
        )
    kspace = convert(to_double(kspace) / float(kspace.abs().max()), kspace)
    to_virtual = compression(to_double(kspace[:, rows, columns]).flatten(1))
    virtual = mix(to_virtual, kspace)
    kernels = convert(_projection_kernels(to_double(virtual[:, rows, columns])), kspace)
    coarse = _coarse_images(virtual, band)
    maps, _ = _leading_eigenvectors(kernels, guess=_with_inner_rim(coarse, band))
    maps = maps * maps[0].masked_fill(maps[0] == 0, 1).sgn().conj()
    return [mix(to_virtual.mH, each) for each in (maps, *_second_set(kernels, coarse, maps))]


def _second_set(kernels: Tensor, coarse: Tensor, first: Tensor) -> list[Tensor]:
    """Return the second maps, if the coils' coarse images have a part in them; or else nothing."""
    least_norm = _LEAST_FOLDED * coarse.norm()
    rest = _without(coarse, first)
    if rest.norm() < least_norm:
        return []
    second, eigenvalues = _leading_eigenvectors(kernels, guess=rest, beside=first)
    second = second * (eigenvalues > _SECOND_EIGENVALUE)
    return [second] if (second.conj() * coarse).sum(0).norm() > least_norm else []


def _without(vectors: Tensor, maps: Tensor) -> Tensor:
    """Return ``(coils, H, W)`` less its part along the maps, at each pixel."""
    return vectors - maps * (maps.conj() * vectors).sum(0)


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


def _coarse_images(kspace: Tensor, band: int) -> Tensor:
    """Return each coil's image from the lowest frequencies. They lie close to the maps."""
    spectra = torch.fft.ifftshift(kspace, (-2, -1))
    return torch.fft.fftshift(low_pass(torch.fft.ifft2(spectra), band), (-2, -1))


def _with_inner_rim(images: Tensor, band: int) -> Tensor:
    """Return coarse images whose rim repeats the pixels inside it.

    The blur wraps around, and mixes the maps of opposite edges where the object touches both. Both
    edges' maps are eigenvectors there, and power iteration stays with the one from which it starts.
    """
    for axis in (1, 2):
        length = images.shape[axis]
        rim = round(_RIM * length / band)
        inside = torch.arange(length, device=images.device).clamp(rim, length - 1 - rim)
        images = images.index_select(axis, inside)
    return images


def _leading_eigenvectors(
    kernels: Tensor, guess: Tensor, beside: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Improve ``(coils, H, W)`` by power iteration with the kernels' transform at each pixel.

    Returns:
        The eigenvectors, which are orthogonal to any ``beside``, and the ``(H, W)`` eigenvalues.
    """
    coils, height, width = guess.shape
    down = _waves(height, kernels.shape[2], kernels)
    across = _waves(width, kernels.shape[3], kernels)
    half_transformed = kernels @ across.T
    step = max(_BAND_ENTRIES // (coils**2 * width), 1)
    bands = []
    for top in range(0, height, step):
        rows = slice(top, top + step)
        matrices = down[rows] @ half_transformed  # (coils, coils, rows, W)
        vectors = guess[:, rows]
        for _ in range(_POWER_STEPS if beside is None else _STEPS_OF_SECOND):
            vectors = (matrices * (vectors / _norms(vectors))).sum(1)
            if beside is not None:
                vectors = _without(vectors, beside[:, rows])
        bands.append(vectors)
    vectors = torch.cat(bands, 1)
    eigenvalues = _norms(vectors)
    return vectors / eigenvalues, eigenvalues


def _norms(vectors: Tensor) -> Tensor:
    """Return the root sum of squares over the coils, and a tiny number in place of 0."""
    energies = (vectors.real.square() + vectors.imag.square()).sum(0)
    return energies.clamp(min=torch.finfo(energies.dtype).tiny).sqrt()


def _waves(length: int, taps: int, like: Tensor) -> Tensor:
    """Return the ``(length, taps)`` inverse Fourier transform from centred offsets to pixels."""
    pixels = torch.arange(length, dtype=torch.float64, device="cpu") - length // 2
    offsets = torch.arange(taps, dtype=torch.float64, device="cpu") - taps // 2
    return convert(torch.exp(2j * torch.pi * torch.outer(pixels, offsets) / length), like)
