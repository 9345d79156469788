"""Overlapping patches: the paper's Rₖ and its transpose (equations 3 and 4)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# The steps of the R2 sequence along its two axes: 1/ρ and 1/ρ², where ρ³ = ρ + 1.
_R2_DOWN = 0.7548777
_R2_ACROSS = 0.5698403


def mirror(image: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Extend ``(batch, H, W)`` by so many pixels on each side, by reflection about its edge pixels.

    Unlike ``F.pad``, it takes margins of any size, even for an image that is one pixel wide.
    """
    if top == bottom == left == right == 0:
        return image
    height, width = image.shape[-2:]
    reflects_once = max(top, bottom) < height and max(left, right) < width
    # On CUDA the gradient of reflection padding has no deterministic form.
    needs_cuda_gradient = image.is_cuda and image.requires_grad
    if reflects_once and not needs_cuda_gradient:
        return F.pad(image, (left, right, top, bottom), mode="reflect")
    image = _mirror_axis(image, axis=-2, before=top, after=bottom)
    return _mirror_axis(image, axis=-1, before=left, after=right)


def _mirror_axis(image: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend one axis, whose indices then run 0, 1, …, L − 1, L − 2, …, 1, 0, 1, … both ways."""
    length = image.shape[axis]
    period = max(2 * length - 2, 1)
    phases = torch.arange(-before, length + after, device=image.device) % period
    return image.index_select(axis, torch.minimum(phases, period - phases))


class Signals(NamedTuple):
    """Signals that are read where they lie, such as the patches of an image, without a copy.

    Attributes:
        view: ``(batch, rows, layers, columns, depth, height, width)``. An image's signals are
            numbered along the first three axes of these six, and their items along the others.
        centred: whether each signal's mean is subtracted when it is read.
    """

    view: Tensor
    centred: bool

    @classmethod
    def listed(cls, rows: Tensor) -> "Signals":
        """Return ``(batch, n, d)`` rows as signals, with their means."""
        return cls(rows[:, None, None, :, None, None], centred=False)

    def take(self, numbers: Tensor) -> Tensor:
        """Return the ``(batch, k, d)`` signals that have these ``(batch, k)`` numbers."""
        batch, _, layers, columns = self.view.shape[:4]
        images = torch.arange(batch, device=self.view.device)[:, None]
        lines = numbers // columns
        signals = self.view[images, lines // layers, lines % layers, numbers % columns].flatten(2)
        if self.centred:
            return signals - signals.mean(-1, keepdim=True)
        return signals


@dataclass(frozen=True)
class PatchGrid:
    """A regular grid of square patches that covers every pixel of an image.

    Where the grid overhangs, the image is mirrored. Kernels take that *padded* image.

    >>> grid = PatchGrid((5, 7), patch_size=4, stride=3)
    >>> image = torch.arange(35.0).view(1, 5, 7)
    >>> patches = grid.unfold(grid.pad(image))
    >>> torch.equal(grid.crop(grid.fold(patches) / grid.fold(torch.ones_like(patches))), image)
    True

    A clip is one padded image too, with its frames side by side. A patch then takes the same square
    from ``depth`` neighbouring frames. The patches that begin in one frame are a *layer*, and a row
    of the grid runs through all layers. So whatever works on rows serves stills and clips alike.

    Attributes:
        size: a frame's height and width.
        patch_size: the side of a patch.
        stride: the distance between neighbouring patches.
        offset: how far above and how far left of the image the grid starts.
        frames: of a clip; 1 for a still.
        depth: the frames that a patch spans.
        frame_stride: the frames from one layer to the next. The last layer ends with the clip.
    """

    size: tuple[int, int]
    patch_size: int
    stride: int
    offset: tuple[int, int] = (0, 0)
    frames: int = 1
    depth: int = 1
    frame_stride: int = 1

    def _count(self, axis: int) -> int:
        """Return the fewest patches that reach a frame's far edge along an axis."""
        uncovered = max(0, self.size[axis] + self.offset[axis] - self.patch_size)  # by the first
        return 1 + (uncovered + self.stride - 1) // self.stride

    @cached_property
    def rows(self) -> int:
        """The number of patches down the image."""
        return self._count(0)

    @cached_property
    def frame_columns(self) -> int:
        """The number of patches across one frame."""
        return self._count(1)

    @cached_property
    def layers(self) -> tuple[int, ...]:
        """The frame in which each layer begins."""
        last = self.frames - self.depth
        return (*range(0, last, self.frame_stride), last)

    @cached_property
    def columns(self) -> int:
        """The number of patches in a row, over all layers."""
        return len(self.layers) * self.frame_columns

    @cached_property
    def frame_width(self) -> int:
        """The width of one frame in the padded image."""
        return self.extent(self.frame_columns)

    @property
    def patch_pixels(self) -> int:
        """The number of pixels in a patch."""
        return self.depth * self.patch_size**2

    def extent(self, patches: int) -> int:
        """Return the number of pixels that so many neighbouring patches span."""
        return (patches - 1) * self.stride + self.patch_size

    def band(self, start: int, stop: int) -> slice:
        """Return the padded image's rows of pixels under the rows of patches ``start:stop``."""
        return slice(start * self.stride, self.extent(stop))

    def pad(self, image: Tensor) -> Tensor:
        """Extend ``(batch · frames, H, W)`` to exactly what the grid covers: ``(batch, h, w)``."""
        height, width = self.size
        top, left = self.offset
        bottom = self.extent(self.rows) - height - top
        right = self.frame_width - width - left
        return self._side_by_side(mirror(image, top=top, bottom=bottom, left=left, right=right))

    def crop(self, padded: Tensor) -> Tensor:
        """Return the image's own part of a padded one: the inverse of :meth:`pad`."""
        height, width = self.size
        top, left = self.offset
        if self.frames == 1:
            if padded.shape[-2:] == self.size:
                return padded
            return padded[..., top : top + height, left : left + width]
        return self.apart(padded)[..., top : top + height, left : left + width].flatten(0, 1)

    def apart(self, padded: Tensor) -> Tensor:
        """View a padded image, or a band of it, as ``(batch, frames, h, w)``."""
        return padded.unflatten(2, (self.frames, -1)).transpose(1, 2)

    def _side_by_side(self, frames: Tensor) -> Tensor:
        """Turn ``(batch · frames, h, w)`` into ``(batch, h, frames · w)``."""
        if self.frames == 1:
            return frames
        return frames.unflatten(0, (-1, self.frames)).transpose(1, 2).flatten(2)

    def windows(self, padded: Tensor) -> Tensor:
        """View the patches of a padded image, or of a band of it, as ``Signals`` has them.

        There is a layer for each frame in which a patch can begin, whatever ``frame_stride`` is.
        """
        layers = padded.unflatten(2, (self.frames, -1)).unfold(2, self.depth, 1)
        strips = layers.unfold(1, self.patch_size, self.stride)
        return strips.unfold(3, self.patch_size, self.stride)

    def signals(self, padded: Tensor) -> Signals:
        """Return the mean-free patches of a padded image, or of a band of it, without a copy."""
        # The view of ``windows`` in one call, which spares a GPU's host. Its gradient is slow.
        batch, height, _ = padded.shape
        image_step, pitch, step = padded.stride()
        side = self.patch_size
        rows = (height - side) // self.stride + 1
        places = (rows, self.frames - self.depth + 1, self.frame_columns)
        frame_step = self.frame_width * step
        view = padded.as_strided(
            (batch, *places, self.depth, side, side),
            (
                image_step,
                self.stride * pitch,
                frame_step,
                self.stride * step,
                frame_step,
                pitch,
                step,
            ),
        )
        return Signals(view, centred=True)

    def unfold(self, padded: Tensor) -> Tensor:
        """Return Rₖx for all k: the ``(batch, patches, pixels)`` of a padded image or a band."""
        return self.windows(padded).flatten(4).flatten(1, 3)

    def fold(self, patches: Tensor) -> Tensor:
        """Return Σₖ Rₖᵀxₖ, the patches added up in their places: the adjoint of :meth:`unfold`."""
        batch, count, pixels = patches.shape
        rows = count // self.columns
        size = (self.extent(rows), self.frame_width)
        by_layer = patches.reshape(batch, rows, -1, self.frame_columns, pixels).transpose(1, 2)
        by_layer = by_layer.reshape(-1, rows * self.frame_columns, pixels)
        folded = F.fold(by_layer.mT, size, self.patch_size, stride=self.stride)
        if self.depth == 1:
            return self._side_by_side(folded[:, 0])
        frames = patches.new_zeros(batch, self.frames, *size)
        for later, slabs in enumerate(folded.unflatten(0, (batch, -1)).unbind(2)):
            frames[:, later : later + slabs.shape[1]] += slabs
        return self._side_by_side(frames.flatten(0, 1))


def taper(side: int, strength: float, like: Tensor) -> Tensor:
    """Return the ``(side,)`` weights ``sin(π (i + ½) / side) ** strength`` for a line of a patch.

    They favour the pixels inside a patch, which are estimated better than those on its rim.
    """
    places = torch.arange(0.5, side, dtype=like.dtype, device=like.device)
    return (places * (torch.pi / side)).sin() ** strength


def scattered_offset(step: int, stride: int) -> tuple[int, int]:
    """Return a grid's offset at this step, such that any run of steps is spread evenly.

    The offsets follow the R2 low-discrepancy sequence over the ``stride × stride`` positions.
    """
    down = (0.5 + step * _R2_DOWN) % 1
    across = (0.5 + step * _R2_ACROSS) % 1
    return int(down * stride), int(across * stride)


def shifted_offset(step: int, stride: int) -> tuple[int, int]:
    """Return a grid's offset at this step, such that ``stride²`` steps visit every position.

    The offsets run down one diagonal after another, so that each step moves along both axes.
    """
    diagonal, down = divmod(step, stride)
    return down, (down + diagonal) % stride
