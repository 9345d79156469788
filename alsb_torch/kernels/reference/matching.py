"""Block matching, and moving the matched patches out of and into an image.

A patch is named by its *corner*: the offset ``row · width + column`` of its top left pixel in the
flattened image.
"""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor

from ...runtime import memory
from ..contract import MatchingRequest, centres


def match(padded: Tensor, request: MatchingRequest) -> Tensor:
    """Return the corners of the patches nearest to each patch of the grid, nearest first.

    The distance is the sum of squared differences, and the candidates are all patches within
    ``request.radius`` of the centre along both axes. In its own image, a patch is its own first
    match.

    Args:
        padded: ``(batch, H, W)``, as ``request.grid`` pads it.
        request: where to search, and for how many.

    Returns:
        ``(batch, rows, columns, members)`` int32, corners in the image that was searched.
    """
    grid = request.grid
    radius = request.radius
    side = grid.patch_size
    source = grid.apart(padded if request.source is None else request.source)
    batch, _, source_height, source_width = source.shape

    tops = torch.arange(grid.rows, device=padded.device) * grid.stride
    lefts = torch.arange(grid.frame_columns, device=padded.device) * grid.stride
    centre_rows = centres(tops, side=side, length=padded.shape[1], other=source_height)
    centre_columns = centres(lefts, side=side, length=grid.frame_width, other=source_width)

    # A search window holds span² candidates. Those that leave the frame are infinitely far.
    window_side = 2 * radius + side
    bordered = F.pad(source, (radius, radius, radius, radius), value=torch.inf)
    windows = bordered.unfold(1, grid.depth, 1).unfold(2, window_side, 1).unfold(3, window_side, 1)

    def match_rows(start: int, stop: int) -> Tensor:
        references = grid.windows(padded)[:, start:stop]
        home = (centre_rows[start:stop, None], centre_columns)
        layers = [
            _match_layer(references[:, :, own], windows, home, own=own, request=request)
            for own in grid.layers
        ]
        return torch.cat(layers, 2)

    # The windows, the distances, and the differences of two pixels.
    copies = grid.depth + 3 * request.searched_frames
    row_bytes = copies * batch * grid.frame_columns * window_side**2 * padded.element_size()
    bands = memory.in_chunks(match_rows, grid.rows, row_bytes, padded.device)
    return torch.cat(list(bands), 1)


def _match_layer(
    references: Tensor,
    windows: Tensor,
    home: tuple[Tensor, Tensor],
    *,
    own: int,
    request: MatchingRequest,
) -> Tensor:
    """Return the ``(batch, rows, columns, members)`` corners for patches that begin in one frame.

    Args:
        references: ``(batch, rows, columns, depth, side, side)``.
        windows: ``(batch, frames, y, x, depth, h, w)``, the pixels around each centre (y, x).
        home: the first search's centres, down and across.
        own: the frame in which the references begin.
    """
    radius = request.radius
    span = 2 * radius + 1
    batch, _, places_down, places_across = windows.shape[:4]
    frame_width = places_across + references.shape[-1] - 1
    images = torch.arange(batch, device=windows.device)[:, None, None]
    steps = torch.arange(-radius, radius + 1, device=windows.device)

    all_distances = []
    all_corners = []
    for frame in request.frame_order(own):
        if abs(frame - own) <= 1:
            y, x = (place.expand(references.shape[:3]) for place in home)
        distances = _distances(references, windows[images, frame, y, x])
        if frame == own and request.source is None:
            distances[..., radius, radius].fill_(-1)  # first, even among equal patches
        # The bounds on rows and columns matter only if the image holds NaN.
        rows = (y[..., None] + steps).clamp_(0, places_down - 1)
        columns = (x[..., None] + steps).clamp_(0, places_across - 1)
        starts_of_rows = (rows * request.grid.frames + frame) * frame_width
        all_corners.append(
            (starts_of_rows.int()[..., None] + columns.int()[..., None, :]).flatten(3)
        )
        all_distances.append(distances.flatten(3))
        if frame != own:
            nearest = all_distances[-1].argmin(-1, keepdim=True)
            y = _near(rows.gather(-1, nearest // span)[..., 0], home[0], request.drift)
            x = _near(columns.gather(-1, nearest % span)[..., 0], home[1], request.drift)

    nearest = torch.cat(all_distances, -1).topk(request.members, largest=False).indices
    return torch.cat(all_corners, -1).gather(-1, nearest)


def _near(places: Tensor, home: Tensor, drift: int) -> Tensor:
    """Move places to within ``drift`` of ``home``."""
    return home + (places - home).clamp_(-drift, drift)


def _distances(references: Tensor, windows: Tensor) -> Tensor:
    """Return the ``(..., span, span)`` squared distances of each patch of a window to a reference.

    Args:
        references: ``(..., depth, side, side)``.
        windows: ``(..., depth, span + side − 1, span + side − 1)``.
    """
    depth, side = references.shape[-3:-1]
    span = windows.shape[-1] - side + 1
    distances = windows.new_zeros(*windows.shape[:-3], span, span)
    for t, y, x in itertools.product(range(depth), range(side), range(side)):
        candidates = windows[..., t, y : y + span, x : x + span]
        differences = candidates - references[..., t, y, x, None, None]
        distances.addcmul_(differences, differences)
    return distances


def pixel_offsets(
    corners: Tensor, patch_size: int, width: int, *, depth: int = 1, frame_width: int = 0
) -> Tensor:
    """Return the ``(..., pixels)`` offsets of these patches' pixels, in an image so wide."""
    steps = torch.arange(patch_size, device=corners.device)
    slabs = torch.arange(depth, device=corners.device) * frame_width
    within_patch = (slabs[:, None, None] + steps[:, None] * width + steps).flatten()
    return corners[..., None] + within_patch


def gather(padded: Tensor, pixels: Tensor) -> Tensor:
    """Return the values of ``(batch, H, W)`` at the ``(batch, ...)`` offsets ``pixels``."""
    return padded.flatten(1).gather(1, pixels.flatten(1)).view(pixels.shape)


def scatter(values: Tensor, pixels: Tensor, like: Tensor) -> Tensor:
    """Add values up at their offsets, in images shaped as ``like``: the adjoint of :func:`gather`.

    ``values`` is broadcast to the shape of ``pixels``.
    """
    batch, height, width = like.shape
    sums = like.new_zeros(batch, height * width)
    sums.scatter_add_(1, pixels.flatten(1), values.expand(pixels.shape).flatten(1))
    return sums.view(like.shape)
