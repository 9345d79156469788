"""A prior beyond the paper's: each group of similar patches has a low rank."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import Groups
from ..kernels.choice import REFERENCE
from ..kernels.contract import CrossScalePatches, FilteringRequest, MatchingRequest
from ..kernels.patches import PatchGrid, scattered_offset, taper
from ..runtime import gradients
from .contract import Context, Prior
from .texture import blur

# Patches are matched on a guide: the last call's output, with this share of its input. On the
# output alone, they would confirm what the filter has removed. It earns 0.03 dB at 10 %, and 0.3 dB
# in MRI.
GUIDE_INPUT = 0.5  # but none in a clip, whose input holds the masks' pattern: that earns 0.25 dB
TAPER = 0.7  # a member's pixels are weighted by this power of a sine arch; earns 0.05 dB in MRI

# The shrunken copy of the image, from which the cross-scale patches come:
ZOOMS = (0.85, 0.75, 0.65)  # its sizes in turn, at the usual subrate; earns 0.02 dB at 10 %
SHARPENING = 0.45  # this share of its difference from a blurred one is added to it; earns 0.03 dB
CROSS_SCALE_REACH = 0.65  # it is searched over this share of the radius, to save time

_USUAL_SUBRATE = 0.25  # at which sizes are as stated
_LEAST_SUBRATE = 0.02  # below which they change no further

_FRAME_STRIDE = 2  # in a clip, references begin in every second frame
_LEAST_WEIGHT = 1e-6  # with which a pixel keeps its value, as no group may reach it between those


class _Scale(NamedTuple):
    """The side of a patch, the patches in a group, a patch's frames, and the references' stride."""

    side: int
    members: int
    depth: int
    stride: int


class _Matches(NamedTuple):
    """Where the patches of each group lie, as the flat places of their top left corners."""

    members: Tensor  # (planes, rows, columns, members), in the padded image
    cross_scale: Tensor | None = None  # (planes, rows, columns, patches), in the shrunken copy
    shrunken_size: tuple[int, int] = (0, 0)


class GroupPrior(Prior):
    """Removes the weak principal components of each group of similar patches.

    A reference patch and its nearest neighbours are the rows of a matrix. Noise of level σ gives
    that matrix singular values up to ``σ (√rows + √pixels)``. Components below this are removed,
    and the members are averaged back into the image. *Cross-scale patches*, the nearest in a
    shrunken copy, add rows: an edge looks the same at a smaller scale, but its errors do not.

    The reference patches just tile the image. Their grid shifts from call to call, and the
    averaging of the iterations makes up for the overlap that is saved. In a clip the members are
    from neighbouring frames, and there are no cross-scale patches.

    Attributes:
        frozen: the last call's map, with its groups and their cross-scale patches held fixed. The
            gradient is this map's.
    """

    # Strong components are kept whole, with the noise in them. With noise of 50 grey levels,
    # this value earns 1 dB over 1.
    removal = 0.6
    settings: Groups

    def __init__(self, settings: Groups, context: Context) -> None:
        super().__init__(settings, context)
        scarcity = _USUAL_SUBRATE / max(context.subrate, _LEAST_SUBRATE)
        self._scales = _grown_scales(settings, scarcity)
        self._windows = {scale.side: _window(scale.side, context.start) for scale in self._scales}
        # The fewer the measurements, the blurrier the estimate, and the smaller a sharp copy is.
        # That earns 0.02 dB at 4 %.
        self._zooms = [zoom ** (scarcity**0.5) for zoom in ZOOMS]
        self._last_call = (context.start.detach(), context.start.detach())  # output and input
        self._kept_matches: dict[int, _Matches] = {}  # for each scale, if they are used again
        self._iteration = 0
        self.frozen: Callable[[Tensor], Tensor] | None = None

    def __call__(self, planes: Tensor, sigma: float) -> Tensor:
        grid, matches = self._next_groups(planes)
        padded = grid.pad(planes.detach())
        request = self._filtering(padded, grid, matches, sigma=sigma)
        result = _average(
            grid, self.backend.filter_groups(padded, matches.members, request), padded
        )
        self._last_call = (result, planes.detach())

        def frozen(source: Tensor) -> Tensor:
            source = grid.pad(source)
            return _average(grid, REFERENCE.filter_groups(source, matches.members, request), source)

        self.frozen = frozen
        return gradients.attach(result, frozen, planes)

    def _next_groups(self, planes: Tensor) -> tuple[PatchGrid, _Matches]:
        """Return this iteration's reference patches and their groups.

        The scales take turns, and each uses one matching ``rematch`` times.
        """
        turn, scale_number = divmod(self._iteration, len(self._scales))
        matching_number, earlier_uses = divmod(turn, self.settings.rematch)
        self._iteration += 1
        side, members, depth, stride = self._scales[scale_number]
        _, height, width = planes.shape
        grid = PatchGrid(
            size=(height, width),
            patch_size=side,
            stride=stride,
            offset=scattered_offset(matching_number, stride),
            frames=self.context.frames,
            depth=min(depth, self.context.frames),
            frame_stride=_FRAME_STRIDE,
        )
        if earlier_uses:
            return grid, self._kept_matches[scale_number]
        zoom = self._zooms[matching_number % len(self._zooms)]
        matches = self._match(grid, members, zoom)
        if self.settings.rematch > 1:
            self._kept_matches[scale_number] = matches
        return grid, matches

    def _match(self, grid: PatchGrid, count: int, zoom: float) -> _Matches:
        """Find each reference patch's ``count`` nearest in the guide, and in its shrunken copy."""
        radius = self.settings.radius
        output, noisy = self._last_call
        guide = grid.pad(output if grid.frames > 1 else output.lerp(noisy, GUIDE_INPUT))
        members = self.backend.match(guide, MatchingRequest(grid, radius, count))
        cross_scale_count = round(self.settings.guests * count)
        size = (round(zoom * guide.shape[1]), round(zoom * guide.shape[2]))
        if not cross_scale_count or grid.frames > 1 or min(size) < grid.patch_size:
            return _Matches(members)
        search = MatchingRequest(
            grid=grid,
            radius=round(CROSS_SCALE_REACH * radius),
            members=cross_scale_count,
            source=_shrunken(guide, size),
        )
        return _Matches(members, self.backend.match(guide, search), size)

    def _filtering(
        self, padded: Tensor, grid: PatchGrid, matches: _Matches, *, sigma: float
    ) -> FilteringRequest:
        """Return how the groups are to be filtered: where to cut, and with which further rows."""
        rows = matches.members.shape[-1]
        cross_scale = None
        if matches.cross_scale is not None:
            rows += matches.cross_scale.shape[-1]
            cross_scale = CrossScalePatches(
                _shrunken(padded, matches.shrunken_size), matches.cross_scale
            )
        noise_singular_value = sigma * (rows**0.5 + grid.patch_pixels**0.5)
        search = MatchingRequest(grid, self.settings.radius, rows)
        return FilteringRequest(
            grid=grid,
            reach=search.radius + search.drift,
            cuts=self.context.texture.at(grid) * noise_singular_value**2,
            sharpness=self.settings.sharpness,
            window=self._windows[grid.patch_size],
            cross_scale=cross_scale,
        )


def _grown_scales(settings: Groups, scarcity: float) -> list[_Scale]:
    """Return the scales. Fewer measurements need larger patches, so the last of several grows."""
    scales = []
    for number, (side, members, *in_clip) in enumerate(settings.scales, 1):
        if number == len(settings.scales) > 1:
            side = max(round(side * scarcity**settings.growth), 2)
        depth, stride = in_clip or (1, side)
        scales.append(_Scale(side, members, depth=depth, stride=min(stride, side)))
    return scales


def _window(side: int, like: Tensor) -> Tensor:
    """Return the ``(side, side)`` weights of a member's pixels."""
    line = taper(side, TAPER, like)
    return torch.outer(line, line)


def _shrunken(planes: Tensor, size: tuple[int, int]) -> Tensor:
    """Return the planes at a smaller size, and as sharp as they were."""
    small = F.interpolate(planes[:, None], size, mode="bicubic", antialias=True)[:, 0]
    return small.lerp(blur(small), -SHARPENING)


def _average(grid: PatchGrid, totals: Tensor, padded: Tensor) -> Tensor:
    """Divide the sums of the filtered patches by those of their weights: ``(batch, 2, H, W)``."""
    sums, weights = totals.unbind(1)
    if grid.frames > 1:
        sums = sums.add(padded, alpha=_LEAST_WEIGHT)
        weights = weights + _LEAST_WEIGHT
    return grid.crop(sums / weights)
