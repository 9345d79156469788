"""What the operators of MRI share: a complex image, which each coil sees under its own map."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import checks
from ..runtime.precision import to_double, working_dtype
from ..signals.complex import COMPLEX, Folded, to_parts
from ..signals.contract import Signal
from .contract import Readings, Size
from .matrix_free.conditioning import Conditioning
from .matrix_free.sampling import MatrixFreeSampling
from .noise import white_noise
from .whole import WholeImage, as_real

PLANE = (-2, -1)
_STEPS = 12  # of conjugate gradients, for a projection

Same = TypeVar("Same", bound="ThroughCoils")


class ThroughCoils(WholeImage):
    """Measures the spectrum of ``maps · x``, or of ``maps · x₁ + second_maps · x₂``."""

    channels = 2
    smoothing = 2  # the low frequencies are measured, so these steps mainly find the scale
    # The maps with their origin at [0, 0], as (coils, H, W, 2). A complex buffer would lose its
    # imaginary part in ``op.to(torch.float64)``.
    shifted_maps: Tensor | None
    shifted_second: Tensor | None

    @property
    @abstractmethod
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one coil's y."""

    @abstractmethod
    def gridded_kspace(self, y: Tensor) -> Tensor:
        """Return one image's y, of any coils, as centred ``(coils, H, W)`` with zeros for gaps."""

    @abstractmethod
    def find_maps(self, y: Tensor) -> list[Tensor]:
        """Return one or two sets of ESPIRiT's maps, for one image's y of any coils."""

    @abstractmethod
    def samples(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return one image's y as ``(coils, n)``, and each sample's frequency in cycles a pixel."""

    def _set_maps(self, maps: Tensor | None = None, second_maps: Tensor | None = None) -> None:
        """Check a user's maps, and keep them on the device of the other buffers."""
        if second_maps is not None and getattr(maps, "shape", None) != second_maps.shape:
            raise ValueError("second_maps must have the shape of maps")
        device = next(self.buffers()).device
        for name, each in (("shifted_maps", maps), ("shifted_second", second_maps)):
            if each is not None:
                each = _checked_maps(each, self.size, device)
                each = torch.view_as_real(torch.fft.ifftshift(each, PLANE))
            self.register_buffer(name, each)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("shifted_second", None)  # earlier releases pickled none

    @property
    def maps(self) -> Tensor | None:
        """The coils' sensitivities, ``(coils, H, W)``, or None."""
        return _centred(self.shifted_maps)

    @property
    def second_maps(self) -> Tensor | None:
        """Those for what folds in from beyond the field of view, or None."""
        return _centred(self.shifted_second)

    @property
    def sets(self) -> list[Tensor]:
        """Those of ``maps`` and ``second_maps`` that it has."""
        return [maps for maps in (self.maps, self.second_maps) if maps is not None]

    @property
    def coils(self) -> int:
        """The number of coils."""
        return 1 if self.shifted_maps is None else len(self.shifted_maps)

    @property
    def signal(self) -> Signal:
        return COMPLEX

    def has_real_readings(self, like: Tensor) -> bool:
        return False

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        if self.shifted_second is None or self.channels > 2:
            return super().bind(y, size)
        (sampling, readings), leading = self.by_sets().bind(y, size)
        assert isinstance(sampling, MatrixFreeSampling)
        return Readings(replace(sampling, signal=self.folding()), readings), leading[:-1]

    def with_maps(self: Same, *sets: Tensor) -> Same:
        """Return the operator that takes the same samples through other coils, or through one."""
        other = copy.copy(self)
        other._buffers = dict(self._buffers)
        other._set_maps(*sets)
        return other

    def by_sets(self: Same) -> Same:
        """Return the operator on ``(..., 2, H, W)``: an image for each set of maps."""
        apart = copy.copy(self)
        apart.channels = 4
        return apart

    def folding(self) -> Folded:
        """Return the signal that shows the images of both sets as one."""
        assert self.second_maps is not None
        return Folded(second_share=(self.second_maps != 0).any(0))

    @torch.no_grad()
    def _conditioning(self, like: Tensor) -> Conditioning:
        """Estimate the gain and the subrate from ``AᵀA v`` for white noise v.

        AᵀA is taken to be gain² times a projection, so ``gain² = ‖AᵀA v‖² / ⟨AᵀA v, v⟩``.
        A full probe would take a fifth of a recovery's time, only to find A ill-conditioned.
        """
        if like.is_meta:
            return super()._conditioning(like)
        noise = white_noise((self.channels, *self.size), like)
        response = to_double(self.spread(self.measure(noise)))
        measured = float((response * to_double(noise)).sum())
        squared_gain = float(response.square().sum()) / measured
        return Conditioning(measured / squared_gain / noise.numel(), squared_gain**0.5, _STEPS)

    def _shifted_sets(self) -> list[Tensor]:
        """Return the shifted complex maps of each image that one measurement takes."""
        sets = [self.shifted_maps, self.shifted_second][: self.channels // 2]
        return [torch.view_as_complex(maps) for maps in sets if maps is not None]

    def _centred_sets(self) -> list[Tensor]:
        """Return the same maps with their origin in the middle."""
        return self.sets[: self.channels // 2]


def to_coils(images: Tensor, sets: Sequence[Tensor]) -> Tensor:
    """Return ``Σ maps · image`` as ``(batch, coils, H, W)``, for complex ``(batch · sets, H, W)``.

    No set of maps stands for one coil that sees all pixels alike.
    """
    if not sets:
        return images[:, None]
    first, *others = images.unflatten(0, (-1, len(sets), 1)).unbind(1)
    coil_images = first * sets[0]
    for image, maps in zip(others, sets[1:], strict=True):
        coil_images = coil_images.addcmul(image, maps)
    return coil_images


def from_coils(coil_images: Tensor, conjugates: Sequence[Tensor]) -> Tensor:
    """Return the adjoint of :func:`to_coils` as real parts, given the maps' conjugates."""
    if not conjugates:
        return to_parts(coil_images[:, 0])
    parts = [torch.view_as_real(coil_images * maps).movedim(-1, 1).sum(2) for maps in conjugates]
    return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).flatten(0, 1)


def _checked_maps(maps: Tensor, size: Size, device: torch.device) -> Tensor:
    """Return a user's maps as complex numbers on a device, if they have the image's size."""
    maps = checks.as_tensor("maps", maps, complex_too=True)
    if maps.ndim != 3 or maps.shape[1:] != size or not len(maps):
        height, width = size
        raise ValueError(
            f"maps must have shape (coils, {height}, {width}); got {tuple(maps.shape)}"
        )
    maps = maps.to(device, working_dtype(maps.real).to_complex())
    if not checks.finite("maps", as_real(maps)) and not maps.is_meta:
        raise ValueError("maps must see something, got all zeros")
    return maps


def _centred(shifted: Tensor | None) -> Tensor | None:
    """Return a buffer of maps as complex numbers, with the origin in the middle."""
    return None if shifted is None else torch.fft.fftshift(torch.view_as_complex(shifted), PLANE)
