"""A real operator on complex images, as in holography. It measures their two parts apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..signals.complex import Complex
from .contract import Projection, Readings, Sampling, Size

Bind = Callable[[Tensor, Size | None], tuple[Readings, tuple[int, ...]]]

# As for every complex y, the real readings are so many times its parts. Complex noise whose root
# mean square is n then gives each of them the standard deviation n.
PART_SCALE = 2**0.5


def by_parts(real_map: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Apply a real linear map to complex values."""
    return torch.complex(real_map(values.real), real_map(values.imag))


def bind_parts(bind: Bind, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
    """Do what a real operator's ``bind`` does, for a complex y."""
    (sampling, real), leading = bind(y.real, size)
    (_, imaginary), _ = bind(y.imag, size)
    if sampling.channels != 1:
        raise ValueError("y must be real for an operator that measures several images together")
    both = torch.stack([real, imaginary], 1) * PART_SCALE
    return Readings(PartsSampling(sampling), both), leading


class PartsSampling(Sampling):
    """A real sampling of each part of complex images. Its readings are ``(batch, 2, ...)``.

    Attributes:
        real: the sampling of one part.
    """

    channels = 2
    signal = Complex(family="picture")  # a hologram is no scan, and takes a picture's presets

    def __init__(self, real: Sampling) -> None:
        self.real = real
        self.size = real.size
        self.masks = real.masks
        self.needs_threads = real.needs_threads
        self.run_length = real.run_length

    def parts(self, y: Tensor) -> Readings:
        """Return the real sampling's readings, in which each part is an image of its own."""
        return Readings(self.real, y.flatten(0, 1) / PART_SCALE)

    @property
    def gain(self) -> float:
        return self.real.gain * PART_SCALE

    @property
    def readings_per_pixel(self) -> float:
        return self.real.readings_per_pixel

    def measure(self, images: Tensor) -> Tensor:
        return self.real.measure(images).unflatten(0, (-1, 2)) * PART_SCALE

    def spread(self, y: Tensor) -> Tensor:
        return self.real.spread(y.flatten(0, 1) * PART_SCALE)

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        return self.real.project(self.parts(y).y, noise_std / PART_SCALE, backend)

    def select(self, rows: Tensor, ignored: Tensor | None = None) -> "PartsSampling":
        return PartsSampling(self.real.select(rows, ignored))

    def near(self, like: Tensor) -> "PartsSampling":
        return PartsSampling(self.real.near(like))
