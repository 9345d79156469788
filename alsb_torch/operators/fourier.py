"""Fringes, or simulated MRI: some of a real image's Fourier coefficients."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..notes import warn
from .contract import Readings, Size
from .masks import Masked, _index_again, frequency_bundles, take  # noqa: F401 (for older pickles)
from .whole import as_complex, as_real, leading_axes

_LOWEST = torch.arange(-4, 5, device="cpu")  # frequencies along each axis
_SAMPLES = 4096  # coefficients that are enough to judge the noise by
# An asymmetry at the lowest frequencies shows a complex image if it exceeds both of these.
_ABOVE_NOISE = 5  # times the usual asymmetry
_HARMLESS_ASYMMETRY = 0.02  # of the coefficients there


class FourierCS(Masked):
    """``y = mask · fft2(x, norm="ortho")``, complex and ``(..., H, W)``, for a real x.

    The mask is unshifted: the zero frequency is at ``[0, 0]``. Noise is measured by the root mean
    square of its complex values.

    >>> op = FourierCS(torch.eye(4))
    >>> op(torch.ones(4, 4)).abs()[0].round()
    tensor([4., 0., 0., 0.])
    """

    kind = "fourier"

    def __init__(self, mask: Tensor) -> None:
        super().__init__(mask)
        if self.mask[0, 0]:  # with the mean measured, zero filling is as good a start as any
            self.smoothing = 0
        elif self.mask[self.size[0] // 2, self.size[1] // 2]:
            warn(
                "the mask holds the middle but not [0, 0], so it looks shifted, and the image's "
                "mean is not measured. If so, pass torch.fft.ifftshift(mask), and shift y alike"
            )

    @property
    def count(self) -> int:  # type: ignore[override]
        return 2 * len(self.picks)

    def has_real_readings(self, like: Tensor) -> bool:
        return False

    def measure(self, images: Tensor) -> Tensor:
        return self._pick(self._softened(torch.fft.fft2(images, norm="ortho")))

    def spread(self, readings: Tensor) -> Tensor:
        # ``pack`` divides by the √2 of ``as_real``, whereas the adjoint multiplies by it.
        spectra = self._softened(self.pack(2 * readings))
        return torch.fft.ifft2(spectra, norm="ortho").real

    def pack(self, readings: Tensor) -> Tensor:
        """Return the complex spectra ``(batch, H, W)``, with zeros outside the mask."""
        return self._fill(as_complex(readings), self.picks)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        leading = leading_axes(y, self.size, "complex")
        return self._pick(y.reshape(-1, *self.size)), leading

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        bound = super().bind(y, size)
        self._warn_if_asymmetric(checks.as_tensor("y", y, complex_too=True))
        return bound

    def _warn_if_asymmetric(self, y: Tensor) -> None:
        """Warn if y lacks the symmetry ``y(−k) = conj y(k)`` of a real image's spectrum.

        Noise breaks it alike at all frequencies. A phase breaks it most where y is strongest.
        """
        if y.is_meta or not y.numel() or self.is_soft:
            return
        height, width = self.size
        # The lowest frequencies, and then a sample of all.
        picks = self.picks[:: math.ceil(len(self.picks) / _SAMPLES)].cpu()
        rows = torch.cat([_LOWEST.repeat_interleave(len(_LOWEST)) % height, picks // width])
        columns = torch.cat([_LOWEST.repeat(len(_LOWEST)) % width, picks % width])
        mask = self.mask.cpu()
        is_paired = mask[rows, columns] & mask[-rows, -columns]
        is_low = (torch.arange(len(rows), device="cpu") < len(_LOWEST) ** 2)[is_paired]
        if is_low.all() or not is_low.any():
            return
        rows = rows[is_paired]
        columns = columns[is_paired]
        spectra = y.detach()
        values = spectra[..., rows, columns].cpu()
        asymmetries = (values - spectra[..., -rows, -columns].cpu().conj()).abs()
        low_asymmetry = asymmetries[..., is_low].square().mean().sqrt()
        low_strength = values[..., is_low].abs().square().mean().sqrt()
        noise = asymmetries[..., ~is_low].median()
        if low_asymmetry > max(_ABOVE_NOISE * noise, _HARMLESS_ASYMMETRY * low_strength):
            warn(
                "no real image has this k-space, and FourierCS will give a poor picture. For a "
                "scanner's complex image use KSpaceCS, or the command without --operator"
            )

    def bundles(self) -> Tensor | None:
        if self.is_soft:
            return None
        return frequency_bundles(self.mask, mirrored=True).repeat_interleave(2)

    def describe(self) -> dict[str, Any]:
        return {"mask": self.mask.detach()}

    def _pick(self, spectra: Tensor) -> Tensor:
        """Return what the mask takes of complex ``(batch, H, W)``, as real ``(batch, count)``."""
        return as_real(take(spectra, self.picks)).flatten(1)
