"""MRI as a scanner measures it: a complex image, through one coil or several."""

from typing import cast

import torch
from torch import Tensor

from .. import checks
from ..notes import warn
from ..runtime.precision import no_autocast
from ..signals.complex import from_parts
from .coils import PLANE, ThroughCoils, from_coils, to_coils
from .contract import Projection
from .espirit import NoCalibrationError, espirit
from .masks import Masked, _index_again, frequency_bundles, take  # noqa: F401 (for older pickles)
from .matrix_free.conditioning import Conditioning
from .matrix_free.projection import MatrixFreeProjection
from .matrix_free.sampling import MatrixFreeSampling
from .whole import WholeImage, as_complex, as_real, leading_axes

# A sample below this share of the largest was not measured. An FFT in single precision leaves up to
# a tenth of it in the gaps, and the noise of a scan is a hundred times as much.
_ROUNDING = 2e-7


def without_rounding(kspace: Tensor) -> Tensor:
    """Return k-space with zeros in the gaps that a round trip through the FFT has filled.

    If it has gaps of exact zeros, its tiny samples are taken to be measured.
    """
    magnitudes = kspace.abs()
    is_tiny = magnitudes < _ROUNDING * magnitudes.nan_to_num(posinf=0).max()
    return kspace.masked_fill(is_tiny, 0) if is_tiny.sum() > 2 * (kspace == 0).sum() else kspace


class KSpaceCS(Masked, ThroughCoils):
    """``y = mask · F(maps · x)``, from complex ``(..., H, W)`` to ``(..., coils, H, W)``.

    F is the centred, orthonormal Fourier transform of BART and fastMRI: the zero frequency and the
    image's origin are both at ``[H // 2, W // 2]``. Whatever y holds outside the mask is ignored.
    Noise is measured by the root mean square of its complex values.

    Args:
        mask: ``(H, W)``, centred.
        maps: ``(coils, H, W)``, the coils' sensitivities. None stands for one coil that sees all
            pixels alike.
        second_maps: like ``maps``, for what folds in from beyond the field of view, and zero
            elsewhere. A recovery then seeks a second image under these, and returns the root sum
            of squares of the two, with the phase of the first.

    >>> op = KSpaceCS(torch.eye(4))
    >>> op(torch.full((4, 4), 1j)).imag[0, 2].round()
    tensor([0., 0., 4., 0.])
    """

    places: Tensor  # ``picks`` are in an unshifted spectrum; these are the same in a centred one

    def __init__(
        self, mask: Tensor, maps: Tensor | None = None, second_maps: Tensor | None = None
    ) -> None:
        super().__init__(mask)
        if self.mask[0, 0] and not self.mask[self.size[0] // 2, self.size[1] // 2]:
            warn(
                "the mask holds [0, 0] but not the middle, so it looks unshifted, and the image's "
                "mean is not measured. If so, pass torch.fft.fftshift(mask), and shift y alike"
            )
        self._set_maps(maps, second_maps)

    @classmethod
    def from_kspace(cls, kspace: Tensor) -> "KSpaceCS":
        """Return the operator that measured centred k-space, ``(coils, H, W)`` or ``(H, W)``.

        The mask is where any coil is not zero, but for rounding. The maps of several coils are
        ESPIRiT's, from the fully sampled middle, with a second set if the object is wider than the
        field of view.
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
        op = cls((without_rounding(kspace) != 0).any(0))
        if len(kspace) == 1:
            return op
        try:
            return op.with_maps(*op.find_maps(kspace))
        except NoCalibrationError as error:
            raise NoCalibrationError(f"{error}; use KSpaceCS(mask, maps)") from None

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self.size

    def gridded_kspace(self, y: Tensor) -> Tensor:
        return y * self._taken.to(y.device)

    def find_maps(self, y: Tensor) -> list[Tensor]:
        with no_autocast(y.device):
            return espirit(self.gridded_kspace(y), self.mask != 0)

    def samples(self, y: Tensor) -> tuple[Tensor, Tensor]:
        mask = self.mask.to(y.device) != 0
        down, across = (torch.fft.fftfreq(length, device=y.device) for length in self.size)
        return y[:, mask], torch.fft.fftshift(torch.hypot(down[:, None], across))[mask]

    @property
    def count(self) -> int:  # type: ignore[override]
        return 2 * self.coils * len(self.picks)

    def measure(self, images: Tensor) -> Tensor:
        coil_images = to_coils(torch.fft.ifftshift(from_parts(images), PLANE), self._shifted_sets())
        spectra = self._softened(torch.fft.fft2(coil_images, norm="ortho"), is_shifted=True)
        return as_real(take(spectra, self.picks)).flatten(1)

    def spread(self, readings: Tensor) -> Tensor:
        # ``_on_grid`` divides by the √2 of ``as_real``, whereas the adjoint multiplies by it.
        spectra = self._softened(self._on_grid(2 * readings, self.picks), is_shifted=True)
        coil_images = torch.fft.ifft2(spectra, norm="ortho")
        conjugates = [maps.conj() for maps in self._shifted_sets()]
        return torch.fft.fftshift(from_coils(coil_images, conjugates), PLANE)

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

    def bundles(self) -> Tensor | None:
        """Return the same numbers for every coil, and for both parts of a sample."""
        if self.is_soft:
            return None
        numbers = frequency_bundles(torch.fft.ifftshift(self.mask), mirrored=False)
        return numbers.repeat_interleave(2).repeat(self.coils)

    def extra_repr(self) -> str:
        return f"size={self.size}, coils={self.coils}, subrate={self.subrate:.3g}"

    def _conditioning(self, like: Tensor) -> Conditioning:
        if self.coils > 1 and len(self.picks) < self.mask.numel():
            return super()._conditioning(like)
        return WholeImage._conditioning(self, like)  # which may find that the adjoint will do

    def _projection(self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
        # The shorter way knows of no weights, nor of a subclass that measures in another way.
        if type(self) is not KSpaceCS or self.is_soft or sampling.weights is not None:
            return super()._projection(sampling, y, noise_std)
        return KSpaceProjection(cast(KSpaceCS, self.near(y)), sampling, y, noise_std)

    def _on_grid(self, readings: Tensor, indices: Tensor) -> Tensor:
        """Return real ``(batch, count)`` as complex ``(batch, coils, H, W)``, at these indices."""
        return self._fill(as_complex(readings).unflatten(1, (self.coils, -1)), indices)

    def _index(self) -> None:
        """Set ``picks`` and ``places`` from the mask."""
        picks = torch.fft.ifftshift(self._taken).flatten().nonzero()[:, 0]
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
        sets = op._centred_sets()
        self._sets = [maps / self._gain for maps in sets or [torch.ones_like(spectra[0])]]
        self._conjugates = [maps.conj().resolve_conj() for maps in self._sets]
        # The weights hold the 1 / (H W) of the inverse transform, which then need not scale.
        self._weights = torch.fft.ifftshift(op.mask).to(spectra.dtype) * (2 / op.mask.numel())
        coil_images = torch.fft.fftshift(torch.fft.ifft2(spectra, norm="ortho"), PLANE)
        self._weighted_spectra = self._weights * torch.fft.fft2(coil_images)

    def _back_projected_residual(self, images: Tensor) -> Tensor:
        residuals = self._weighted_spectra.addcmul(self._weights, self._spectra(images), value=-1)
        return self._combined(residuals)

    def _normal(self, images: Tensor) -> Tensor:
        return self._combined(self._weights * self._spectra(images))

    def _spectra(self, images: Tensor) -> Tensor:
        """Return ``F S images``, as complex ``(batch, coils, H, W)``."""
        return torch.fft.fft2(to_coils(from_parts(images), self._sets))

    def _combined(self, spectra: Tensor) -> Tensor:
        """Return ``Sᴴ Fᴴ spectra``, as real ``(batch · 2, H, W)``."""
        return from_coils(torch.fft.ifft2(spectra, norm="forward"), self._conjugates)
