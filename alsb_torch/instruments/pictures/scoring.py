"""Comparing a result with the true image."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import metrics
from ...methods import Method
from .images import luma
from .scale import Scale


def to_grey(image: Tensor) -> Tensor:
    """Return the luma ``(1, ...)`` of ``(channels, ...)``. A single channel stays as it is."""
    return torch.from_numpy(luma(image.numpy()))


class Reference(NamedTuple):
    """The true image, against which results are scored.

    Attributes:
        pixels: ``(channels, H, W)``, from 0 to 1.
        scale: of the results.
    """

    pixels: Tensor
    scale: Scale

    def align(self, image: Tensor) -> Tensor:
        """Return a result with the reference's channels and units, clamped to [0, 1].

        If the scale is not stated, that is ``a · image + b`` with the a ≥ 0 and the b that match
        the reference best, by least squares.
        """
        image = image.cpu()
        if len(self.pixels) == 1:
            image = to_grey(image)
        image = self.scale.normalise(image)
        if not self.scale.is_stated:
            image = image - image.mean()
            gain = (image * self.pixels).mean() / image.square().mean().clamp(min=1e-20)
            image = image * gain.clamp(min=0) + self.pixels.mean()
        return image.clamp(0, 1)

    def psnr(self, image: Tensor) -> float:
        """Return a result's PSNR, from the mean squared error of all channels."""
        return float(metrics.psnr(self.align(image).flatten(0, 1), self.pixels.flatten(0, 1)))

    def scores(self, image: Tensor, method: Method) -> dict[str, float]:
        """Return a result's PSNR over all channels, their mean SSIM, and the luma's FSIM."""
        aligned = self.align(image)
        return {
            "psnr": self.psnr(image),
            "ssim": float(method.score(metrics.ssim, aligned, self.pixels).mean()),
            "fsim": float(method.score(metrics.fsim, to_grey(aligned), to_grey(self.pixels))),
        }
