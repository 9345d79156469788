"""Fringes, or simulated MRI: some of a real image's Fourier coefficients."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .masks import checked_mask
from .whole import WholeImage, as_complex, as_real

_LOWEST = torch.arange(-4, 5, device="cpu")  # frequencies along each axis
_SAMPLES = 4096  # coefficients that are enough to judge the noise by
# A complex image shows by an asymmetry at the lowest frequencies of so many times the usual one,
_ABOVE_NOISE = 5
_HARMLESS_ASYMMETRY = 0.02  # and more than this share of the coefficients


class FourierCS(WholeImage):
    """``y = mask · fft2(x, norm="ortho")``, complex and ``(..., H, W)``, for a real x.

    The mask is unshifted: the zero frequency is at ``[0, 0]``. Noise is measured by the root mean
    square of its complex values.

    >>> op = FourierCS(torch.eye(4))
    >>> op(torch.ones(4, 4)).abs()[0].round()
    tensor([4., 0., 0., 0.])
    """

    kind = "fourier"
    mask: Tensor  # (H, W), boolean
    picks: Tensor  # the flat indices of the coefficients that it takes

    def __init__(self, mask: Tensor) -> None:
        mask = checked_mask(mask)
        _warn_if_shifted(mask)
        super().__init__((mask.shape[0], mask.shape[1]))
        self.register_buffer("mask", mask)
        self._index()
        if mask[0, 0]:  # with the mean measured, zero filling is as good a start as a smoothed one
            self.smoothing = 0
        self.register_load_state_dict_post_hook(_index_again)

    @property
    def subrate(self) -> float:
        """The share of the coefficients that the mask takes."""
        return len(self.picks) / math.prod(self.size)

    def has_real_readings(self, like: Tensor) -> bool:
        return False

    def measure(self, images: Tensor) -> Tensor:
        return self._pick(torch.fft.fft2(images, norm="ortho"))

    def spread(self, readings: Tensor) -> Tensor:
        # ``pack`` divides by the √2 of ``as_real``, whereas the adjoint multiplies by it.
        spectra = self.pack(2 * readings)
        return torch.fft.ifft2(spectra, norm="ortho").real

    def pack(self, readings: Tensor) -> Tensor:
        """Return the complex spectra ``(batch, H, W)``, with zeros outside the mask."""
        picked = as_complex(readings)
        spectra = picked.new_zeros(len(picked), math.prod(self.size))
        spectra.index_copy_(1, self.picks, picked)
        return spectra.unflatten(1, self.size)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        if not y.is_complex() or tuple(y.shape[-2:]) != self.size:
            raise ValueError(
                f"y must be complex, of shape (..., {self.size[0]}, {self.size[1]}); got {y.dtype} "
                f"of shape {tuple(y.shape)}"
            )
        return self._pick(y.reshape(-1, *self.size)), y.shape[:-2]

    def review(self, y: Tensor) -> None:
        """Warn if y lacks the symmetry ``y(−k) = conj y(k)`` of a real image's spectrum.

        Noise breaks it alike at all frequencies. A phase breaks it most where y is strongest.
        """
        if y.is_meta or not y.numel():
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
            checks.warn(
                "no real image has this k-space, and FourierCS will give a poor picture. For a "
                "scanner's complex image use KSpaceCS, or the command without --operator"
            )

    def describe(self) -> dict[str, Any]:
        return {"mask": self.mask}

    def _pick(self, spectra: Tensor) -> Tensor:
        """Return what the mask takes of complex ``(batch, H, W)``, as real ``(batch, count)``."""
        picked = spectra.flatten(1).index_select(1, self.picks)
        return as_real(picked).flatten(1)

    def _index(self) -> None:
        """Set ``picks`` and ``count`` from the mask."""
        self.register_buffer("picks", self.mask.flatten().nonzero()[:, 0], persistent=False)
        self.count = 2 * len(self.picks)


def _index_again(op: FourierCS, _: object) -> None:
    """Follow a mask that ``load_state_dict`` has changed. Pickles refer to this by its name."""
    op._index()


def _warn_if_shifted(mask: Tensor) -> None:
    """Warn if a boolean mask seems to have its zero frequency in the middle."""
    height, width = mask.shape
    if mask[height // 2, width // 2] and not mask[0, 0]:
        checks.warn(
            "the mask holds the middle but not [0, 0], so it looks shifted, and the image's "
            "mean is not measured. If so, pass torch.fft.ifftshift(mask), and shift y alike"
        )
