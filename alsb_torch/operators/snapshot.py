"""Snapshot compressive imaging: a camera sums several frames, each behind its own mask."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import checks
from ..priors.texture import blur
from ..runtime.precision import convert
from ..signals.contract import Signal
from ..signals.video import Video
from .contract import ROUGH_ERROR, Projection, Sampling
from .matrix_free.conditioning import Conditioning
from .matrix_free.sampling import MatrixFreeSampling
from .whole import WholeImage, leading_axes

_CLOSED = 1e-8  # of the mean energy of the masks: a pixel with less is not measured
# A miss of more than so many times the noise pulls no harder (Huber's loss). A real camera's masks
# are never exact, and behind a bright object their error would come out as speckle.
_OUTLIER = 1.35
# The weight of the next coarser estimate, which rules only where no mask opens.
_COARSE_WEIGHT = 1e-3


class SnapshotCS(WholeImage):
    """``y = Σₜ masks[t] · x[t]``, from frames ``(..., T, H, W)`` to one shot ``(..., H, W)``.

    Args:
        masks: ``(T, H, W)``, which may be grey.

    >>> op = SnapshotCS(torch.eye(2)[:, None])
    >>> op(torch.tensor([[[1.0, 2.0]], [[3.0, 4.0]]]))
    tensor([[1., 4.]])
    """

    kind = "snapshot"
    masks: Tensor

    def __init__(self, masks: Tensor) -> None:
        masks = _checked_masks(masks)
        super().__init__((masks.shape[1], masks.shape[2]))
        if isinstance(masks, torch.nn.Parameter):
            self.masks = masks
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer("masks", masks if masks.requires_grad else masks.clone())
        self.channels = len(masks)
        self.count = masks[0].numel()

    @property
    def signal(self) -> Signal:
        return Video(self.channels)

    def measure(self, images: Tensor) -> Tensor:
        return _measure(convert(self.masks, images), images)

    def spread(self, readings: Tensor) -> Tensor:
        return _spread(convert(self.masks, readings), readings)

    def pack(self, readings: Tensor) -> Tensor:
        return readings.unflatten(1, self.size)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        leading = leading_axes(y, self.size, "floating-point", advice=". The masks set its size")
        return y.reshape(-1, self.count), leading

    def without(self, held: Tensor, y: Tensor) -> tuple["SnapshotCS", Tensor]:
        """Return the operator whose masks are closed at those pixels, and y with zeros there."""
        is_held = self._places(held, y)
        masks = self.masks.detach().masked_fill(is_held.to(self.masks.device), 0)
        return SnapshotCS(masks), y.masked_fill(is_held, 0)

    def describe(self) -> dict[str, Any]:
        return {"masks": self.masks.detach()}

    def extra_repr(self) -> str:
        return f"frames={self.channels}, size={self.size}"

    @property
    def _image_shape(self) -> tuple[int, ...]:
        return (self.channels, *self.size)

    def _conditioning(self, like: Tensor) -> Conditioning:
        """``AAᵀ`` is diagonal, and holds each pixel's sum of squared masks."""
        if like.is_meta:
            return Conditioning(subrate=1 / self.channels, gain=1.0, steps=2)
        masks = convert(self.masks.detach(), like)
        peak = float(masks.abs().max())
        energies = (masks / peak).square().sum(0)
        open_share = float((energies > _CLOSED * energies.mean()).float().mean())
        gain = peak * (float(energies.mean()) / open_share) ** 0.5
        return Conditioning(subrate=open_share / self.channels, gain=gain, steps=2)

    def _projection(self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
        masks = convert(self.masks, y)
        if sampling.weights is not None:
            masks = masks * convert(sampling.weights, y).view(self.size)
        return SnapshotProjection(masks, sampling, y, noise_std)


class SnapshotProjection(Projection):
    """Fits clips to their shots exactly, pixel by pixel. The masks and y have a gain of 1 here."""

    is_ill_conditioned = True  # a pixel behind dark masks is measured weakly

    def __init__(self, masks: Tensor, sampling: Sampling, y: Tensor, noise_std: float) -> None:
        self.subrate = sampling.readings_per_pixel
        self._masks = masks / sampling.gain
        self._y = y / sampling.gain
        self._energies = self._masks.square().sum(0).flatten()
        self._noise = noise_std / sampling.gain

    def start(self) -> Tensor:
        """Return in every frame the still picture that fits best around each pixel."""
        light = self._masks.sum(0)
        shots = self._y.unflatten(1, light.shape)
        stills = _local_ratio(shots * light, light[None].square())
        return stills.repeat_interleave(len(self._masks), 0)

    def correction(self, image: Tensor) -> Tensor:
        return self.refine(image, (self._noise / ROUGH_ERROR) ** 2, guess=image)

    def refine(self, image: Tensor, ridge: float, guess: Tensor) -> Tensor:
        residual = self._y - _measure(self._masks, image)
        pulls = residual / (self._energies + (ridge + _CLOSED))
        if self._noise:  # the miss that remains in a pixel is λ times its pull
            most = _OUTLIER * self._noise / ridge
            pulls = pulls.clamp(-most, most)
        return _spread(self._masks, pulls)


def _local_ratio(values: Tensor, weights: Tensor) -> Tensor:
    """Return ``blur(values) / blur(weights)``, with wider blurs where the weights are all zero."""
    fine_values = blur(values)
    fine_weights = blur(weights)
    if max(values.shape[1:]) == 1:
        return fine_values / (fine_weights + _CLOSED)
    halved = (F.avg_pool2d(each, 2, ceil_mode=True) for each in (values, weights))
    coarse = _local_ratio(*halved).repeat_interleave(2, 1).repeat_interleave(2, 2)
    coarse = coarse[:, : values.shape[1], : values.shape[2]]
    return (fine_values + _COARSE_WEIGHT * coarse) / (fine_weights + _COARSE_WEIGHT)


def _measure(masks: Tensor, images: Tensor) -> Tensor:
    """Return the shots ``(batch, H · W)`` of clips ``(batch · T, H, W)``."""
    return (images.unflatten(0, (-1, len(masks))) * masks).sum(1).flatten(1)


def _spread(masks: Tensor, readings: Tensor) -> Tensor:
    """Apply the adjoint of :func:`_measure`."""
    return (readings.unflatten(1, (1, *masks.shape[1:])) * masks).flatten(0, 1)


def _checked_masks(masks: Tensor) -> Tensor:
    """Return a user's masks as a floating-point tensor, if they can tell the frames apart."""
    masks = checks.as_tensor("masks", masks)
    if masks.ndim != 3 or masks.is_complex() or not masks.numel():
        raise ValueError(
            f"masks must be real, of shape (frames, H, W); got {masks.dtype} of shape "
            f"{tuple(masks.shape)}"
        )
    if not masks.is_floating_point():
        masks = masks.float()
    if masks.is_meta:
        return masks
    if not checks.finite("masks", masks):
        raise ValueError("masks must open some pixel, got all zeros")
    if len(masks) > 1 and masks[0].numel() > 1 and (masks == masks[0]).all():
        raise ValueError(
            "masks must differ from frame to frame, or the frames cannot be told apart"
        )
    return masks
