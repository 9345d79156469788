"""MRI: some of a real image's Fourier coefficients."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .whole import WholeImage, as_complex, as_real


class FourierCS(WholeImage):
    """``y = mask · fft2(x, norm="ortho")``, complex and ``(..., H, W)``, for a real x.

    The mask is unshifted: the zero frequency is at ``[0, 0]``. Noise is measured by the root mean
    square of its complex values.

    >>> op = FourierCS(torch.eye(4))
    >>> op(torch.ones(4, 4)).abs()[0].round()
    tensor([4., 0., 0., 0.])
    """

    kind = "fourier"
    mask: Tensor
    picks: Tensor

    def __init__(self, mask: Tensor) -> None:
        mask = checks.as_tensor("mask", mask).detach()
        if mask.ndim != 2 or mask.is_complex() or not mask.any():
            raise ValueError(
                f"mask must be a real (H, W) array that is not all zeros, got {mask.dtype} of "
                f"shape {tuple(mask.shape)}"
            )
        if len(values := mask[mask != 0].unique()) != 1:
            raise ValueError(f"mask must hold 0 and one other value, got {values[:3].tolist()}")
        super().__init__((mask.shape[0], mask.shape[1]))
        if not mask[0, 0] and mask[len(mask) // 2, mask.shape[1] // 2]:
            checks.warn(
                "the mask holds the middle but not [0, 0], so it looks shifted, and the image's "
                "mean is not measured. If so, pass torch.fft.ifftshift(mask), and shift y alike"
            )
        self.register_buffer("mask", mask != 0)
        self._index()
        if mask[0, 0]:  # then zero filling is as good a start
            self.smoothing = 0
        self.register_load_state_dict_post_hook(_index_again)

    def _index(self) -> None:
        self.register_buffer("picks", self.mask.flatten().nonzero()[:, 0], persistent=False)
        self.count = 2 * len(self.picks)

    @property
    def subrate(self) -> float:
        """The share of the coefficients that the mask takes."""
        return len(self.picks) / math.prod(self.size)

    def describe(self) -> dict[str, Any]:
        return {"mask": self.mask}

    def _pick(self, spectra: Tensor) -> Tensor:
        return as_real(spectra.flatten(1).index_select(1, self.picks)).flatten(1)

    def measure(self, images: Tensor) -> Tensor:
        return self._pick(torch.fft.fft2(images, norm="ortho"))

    def spread(self, readings: Tensor) -> Tensor:
        return torch.fft.ifft2(self.pack(2 * readings), norm="ortho").real

    def pack(self, readings: Tensor) -> Tensor:
        picked = as_complex(readings)
        spectra = picked.new_zeros(len(picked), math.prod(self.size))
        return spectra.index_copy_(1, self.picks, picked).unflatten(1, self.size)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        if not y.is_complex() or tuple(y.shape[-2:]) != self.size:
            raise ValueError(
                f"y must be complex, of shape (..., {self.size[0]}, {self.size[1]}); got {y.dtype} "
                f"of shape {tuple(y.shape)}"
            )
        return self._pick(y.reshape(-1, *self.size)), y.shape[:-2]


def _index_again(op: FourierCS, _: object) -> None:
    op._index()
