"""Finding similar patches, and moving patches out of and into an image by their corners."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...runtime import memory
from ..patches import PatchGrid


def _match_band(
    padded: Tensor, grid: PatchGrid, radius: int, members: int, start: int, stop: int
) -> Tensor:
    height, width = padded.shape[1:]
    band, span = grid.band(start, stop), 2 * radius + 1
    top, bottom = band.start - radius, band.stop + radius
    margins = radius, radius, max(-top, 0), max(bottom - height, 0)
    around = F.pad(padded[:, max(top, 0) : bottom], margins, value=torch.inf)
    shifted = around.unfold(2, width, 1).movedim(2, 1)  # (batch, shift across, rows, width)
    references = padded[:, None, band]
    distances = torch.cat(
        [
            F.avg_pool2d(
                (shifted[:, :, down : down + references.shape[2]] - references).square_(),
                grid.patch_size,
                grid.stride,
            )
            for down in range(span)
        ],
        1,
    ).movedim(1, -1)
    distances[..., radius * span + radius].fill_(-1)  # the reference leads its own group
    nearest = distances.topk(members, largest=False).indices
    rows = torch.arange(start, stop, device=padded.device)[:, None, None] * grid.stride
    columns = torch.arange(grid.columns, device=padded.device)[:, None] * grid.stride
    return ((rows + nearest // span - radius) * width + columns + nearest % span - radius).int()


def match(padded: Tensor, grid: PatchGrid, radius: int, members: int) -> Tensor:
    """Return the patches nearest to each patch of the grid, itself first.

    The result, ``(batch, rows, columns, members)`` int32, holds their top left corners as offsets
    into the flattened padded image.
    """
    span = 2 * radius + 1
    numbers = grid.columns * span * (3 * span + 2 * grid.stride * grid.patch_size)
    bands = memory.in_chunks(
        lambda start, stop: _match_band(padded, grid, radius, members, start, stop),
        grid.rows,
        len(padded) * numbers * padded.element_size(),
        padded.device,
    )
    return torch.cat(list(bands), 1)


def pixels_of(corners: Tensor, patch_size: int, width: int) -> Tensor:
    """Return the flat offsets of all pixels of these patches, on a new last axis."""
    steps = torch.arange(patch_size, device=corners.device)
    return corners[..., None] + (steps[:, None] * width + steps).flatten()


def gather(padded: Tensor, pixels: Tensor) -> Tensor:
    """Return the values at :func:`pixels_of`."""
    return padded.flatten(1).gather(1, pixels.flatten(1)).view(pixels.shape)


def scatter(values: Tensor, pixels: Tensor, like: Tensor) -> Tensor:
    """Add values up at their pixels: the adjoint of :func:`gather`."""
    total = like.new_zeros(len(like), like.shape[1] * like.shape[2])
    added = total.scatter_add_(1, pixels.flatten(1), values.expand(pixels.shape).flatten(1))
    return added.view(like.shape)
