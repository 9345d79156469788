"""MRI as a scanner measures it: a complex image, through one coil or several."""

from typing import cast

import torch
from torch import Tensor

from .. import checks
from ..notes import warn
from ..runtime.precision import no_autocast, working_dtype
from ..signals.complex import COMPLEX, from_parts, to_parts
from ..signals.contract import Signal
from .coils import NoCalibrationError, espirit
from .contract import Projection
from .masks import Masked, _index_again, frequency_bundles, take  # noqa: F401 (for older pickles)
from .matrix_free.projection import MatrixFreeProjection
from .matrix_free.sampling import MatrixFreeSampling
from .whole import as_complex, as_real, leading_axes

_PLANE = (-2, -1)


class KSpaceCS(Masked):
    """``y = mask · F(maps · x)``, from complex ``(..., H, W)`` to ``(..., coils, H, W)``.

    F is the centred, orthonormal Fourier transform of BART and fastMRI: the zero frequency and the
    image's origin are both at ``[H // 2, W // 2]``. Whatever y holds outside the mask is ignored.
    Noise is measured by the root mean square of its complex values.

    Args:
        mask: ``(H, W)``, centred.
        maps: ``(coils, H, W)``, the coils' sensitivities. None stands for one coil that sees all
            pixels alike.

    >>> op = KSpaceCS(torch.eye(4))
    >>> op(torch.full((4, 4), 1j)).imag[0, 2].round()
    tensor([0., 0., 4., 0.])
    """

    channels = 2
    smoothing = 2  # the low frequencies are measured, so these steps mainly find the scale
    places: Tensor  # ``picks`` are in an unshifted spectrum; these are the same in a centred one
    # The maps with their origin at [0, 0], as (coils, H, W, 2). A complex buffer would lose its
    # imaginary part in ``op.to(torch.float64)``.
    shifted_maps: Tensor | None

    def __init__(self, mask: Tensor, maps: Tensor | None = None) -> None:
        super().__init__(mask)
        if self.mask[0, 0] and not self.mask[self.size[0] // 2, self.size[1] // 2]:
            warn(
                "the mask holds [0, 0] but not the middle, so it looks unshifted, and the image's "
                "mean is not measured. If so, pass torch.fft.fftshift(mask), and shift y alike"
            )
        if maps is not None:
            maps = torch.view_as_real(torch.fft.ifftshift(_checked_maps(maps, self.mask), _PLANE))
        self.register_buffer("shifted_maps", maps)

    @classmethod
    def from_kspace(cls, kspace: Tensor) -> "KSpaceCS":
        """Return the operator that measured centred k-space, ``(coils, H, W)`` or ``(H, W)``.

        The mask is where any coil is not zero. The maps of several coils are ESPIRiT's, from the
        fully sampled middle.
        """
        kspace = checks.as_tensor("kspace", kspace, complex_too=True).detach()
        if not kspace.is_complex() or kspace.ndim not in (2, 3):
            raise ValueError(
                "kspace must be one complex slice, (coils, H, W) or (H, W); got "
                f"{kspace.dtype} of shape {tuple(kspace.shape)}"
            )
        if not checks.finite("kspace", as_real(kspace)):
            raise ValueError("kspace must hold samples, but is all zeros")
        kspace = kspace.reshape(-1, *kspace.shape[-2:])
        mask = (kspace != 0).any(0)
        if len(kspace) == 1:
            return cls(mask)
        try:
            with no_autocast(kspace.device):
                return cls(mask, espirit(kspace, mask))
        except NoCalibrationError as error:
            raise NoCalibrationError(f"{error}; use KSpaceCS(mask, maps)") from None

    @property
    def maps(self) -> Tensor | None:
        """The coils' sensitivities, ``(coils, H, W)``, or None."""
        if self.shifted_maps is None:
            return None
        return torch.fft.fftshift(torch.view_as_complex(self.shifted_maps), _PLANE)

    @property
    def coils(self) -> int:
        """The number of coils."""
        return 1 if self.shifted_maps is None else len(self.shifted_maps)

    @property
    def signal(self) -> Signal:
        return COMPLEX

    @property
    def count(self) -> int:  # type: ignore[override]
        return 2 * self.coils * len(self.picks)

    def has_real_readings(self, like: Tensor) -> bool:
        return False

    def measure(self, images: Tensor) -> Tensor:
        coil_images = torch.fft.ifftshift(from_parts(images), _PLANE)[:, None]
        if self.shifted_maps is not None:
            coil_images = coil_images * torch.view_as_complex(self.shifted_maps)
        return as_real(take(torch.fft.fft2(coil_images, norm="ortho"), self.picks)).flatten(1)

    def spread(self, readings: Tensor) -> Tensor:
        # ``_on_grid`` divides by the √2 of ``as_real``, whereas the adjoint multiplies by it.
        coil_images = torch.fft.ifft2(self._on_grid(2 * readings, self.picks), norm="ortho")
        if self.shifted_maps is not None:
            coil_images = coil_images * torch.view_as_complex(self.shifted_maps).conj()
        return to_parts(torch.fft.fftshift(coil_images.sum(1), _PLANE))

    def pack(self, readings: Tensor) -> Tensor:
        """Return centred k-space ``(batch, coils, H, W)``, with zeros outside the mask."""
        return self._on_grid(readings, self.places)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        shape = (self.coils, *self.size)
        if self.coils == 1 and y.ndim == 2:
            y = y[None]
        advice = ""
        if self.coils == 1 and y.is_complex() and y.shape[-2:] == self.size:
            advice = ". Several coils need maps, and a batch of one coil y[..., None, :, :]"
        leading = leading_axes(y, shape, "complex", advice=advice)
        return as_real(take(y.reshape(-1, *shape), self.places)).flatten(1), leading

    def bundles(self) -> Tensor:
        """Return the same numbers for every coil, and for both parts of a sample."""
        numbers = frequency_bundles(torch.fft.ifftshift(self.mask), mirrored=False)
        return numbers.repeat_interleave(2).repeat(self.coils)

    def extra_repr(self) -> str:
        return f"size={self.size}, coils={self.coils}, subrate={self.subrate:.3g}"

    def _projection(self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
        # The shorter way knows of no weights, nor of a subclass that measures in another way.
        if type(self) is not KSpaceCS or sampling.weights is not None:
            return super()._projection(sampling, y, noise_std)
        return KSpaceProjection(cast(KSpaceCS, self.near(y)), sampling, y, noise_std)

    def _on_grid(self, readings: Tensor, indices: Tensor) -> Tensor:
        """Return real ``(batch, count)`` as complex ``(batch, coils, H, W)``, at these indices."""
        return self._fill(as_complex(readings).unflatten(1, (self.coils, -1)), indices)

    def _index(self) -> None:
        """Set ``picks`` and ``places`` from the mask."""
        picks = torch.fft.ifftshift(self.mask).flatten().nonzero()[:, 0]
        centred = torch.arange(self.mask.numel(), device=picks.device).view(self.size)
        places = torch.fft.ifftshift(centred).flatten()[picks]
        self.register_buffer("picks", picks, persistent=False)
        self.register_buffer("places", places, persistent=False)


class KSpaceProjection(MatrixFreeProjection):
    """Fits images to k-space on its whole grid, with no samples gathered or scattered.

    With S the maps, ``AᵀA = 2 Sᴴ F⁻¹ mask F S``, where the 2 is that of ``as_real``. The three
    factors in the middle are a convolution, so the shifts that centre F drop out of it.
    """

    def __init__(
        self, op: KSpaceCS, sampling: MatrixFreeSampling, y: Tensor, noise_std: float
    ) -> None:
        super().__init__(sampling, y, noise_std, sampling.conditioning.steps, sampling.start_steps)
        spectra = op._on_grid(y / self._gain, op.picks)
        maps = op.maps
        if maps is None:
            maps = torch.ones_like(spectra[0])
        self._maps = maps / self._gain
        self._conjugate_maps = self._maps.conj().resolve_conj()
        # The weights hold the 1 / (H W) of the inverse transform, which then need not scale.
        self._weights = torch.fft.ifftshift(op.mask).to(spectra.dtype) * (2 / op.mask.numel())
        coil_images = torch.fft.fftshift(torch.fft.ifft2(spectra, norm="ortho"), _PLANE)
        self._weighted_spectra = self._weights * torch.fft.fft2(coil_images)

    def _back_projected_residual(self, images: Tensor) -> Tensor:
        residuals = self._weighted_spectra.addcmul(self._weights, self._spectra(images), value=-1)
        return self._combined(residuals)

    def _normal(self, images: Tensor) -> Tensor:
        return self._combined(self._weights * self._spectra(images))

    def _spectra(self, images: Tensor) -> Tensor:
        """Return ``F S images``, as complex ``(batch, coils, H, W)``."""
        return torch.fft.fft2(from_parts(images)[:, None] * self._maps)

    def _combined(self, spectra: Tensor) -> Tensor:
        """Return ``Sᴴ Fᴴ spectra``, as real ``(batch · 2, H, W)``."""
        coil_images = torch.fft.ifft2(spectra, norm="forward") * self._conjugate_maps
        return torch.view_as_real(coil_images).movedim(-1, 1).sum(2).flatten(0, 1)


def _checked_maps(maps: Tensor, mask: Tensor) -> Tensor:
    """Return a user's maps as complex numbers on the mask's device, if they have its size."""
    maps = checks.as_tensor("maps", maps, complex_too=True)
    if maps.ndim != 3 or maps.shape[1:] != mask.shape or not len(maps):
        height, width = mask.shape
        raise ValueError(
            f"maps must have shape (coils, {height}, {width}), as the mask; got {tuple(maps.shape)}"
        )
    maps = maps.to(mask.device, working_dtype(maps.real).to_complex())
    if not checks.finite("maps", as_real(maps)) and not maps.is_meta:
        raise ValueError("maps must see something, got all zeros")
    return maps
