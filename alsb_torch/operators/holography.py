"""A real operator on complex images, as in holography. It measures their two parts apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..signals.complex import COMPLEX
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
    is_complex = True

    def __init__(self, real: Sampling) -> None:
        self.real = real
        self.size = real.size
        self.window = real.window
        self.is_blockwise = real.is_blockwise
        self.is_light = real.is_light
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

    def project(self, y: Tensor, noise_std: float, backend: Backend) -> Projection:
        projection = self.real.project(self.parts(y).y, noise_std / PART_SCALE, backend)
        projection.signal = COMPLEX
        return projection

    def split(self, y: Tensor, fold: int) -> tuple[Readings, Readings]:
        kept, held = self.real.split(self.parts(y).y, fold)
        return _paired(kept), _paired(held)

    def select(self, rows: Tensor, ignored: Tensor) -> "PartsSampling":
        return PartsSampling(self.real.select(rows, ignored))

    def near(self, like: Tensor) -> "PartsSampling":
        return PartsSampling(self.real.near(like))


def _paired(parts: Readings) -> Readings:
    """Undo :meth:`PartsSampling.parts`."""
    return Readings(PartsSampling(parts.sampling), parts.y.unflatten(0, (-1, 2)) * PART_SCALE)
