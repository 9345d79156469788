"""Lowering the rank of groups of patches, on any device.

A group ``X`` (members × pixels, less its mean patch) keeps the components whose squared singular
value lies above a cut ``c``. No eigenproblem is solved for that. ``S = (I + X Xᵀ / c)⁻¹`` has the
eigenvectors of ``X Xᵀ``, with eigenvalues that pass ½ at the cut, and each step ``S ← 3S² − 2S³``
pushes them towards 0 and 1. ``S X`` is then the part to remove. All of this is batched products
and one batched inverse, and it is smooth, so its gradient is tame.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..patches import PatchGrid
from ..precision import matmul
from .matching import gather, pixels_of, scatter

MIN_CUT = 1e-5  # of a group's energy; below it, float32 could not invert
FALLOFF = 5.0  # the farthest member of a group counts 1 / (1 + FALLOFF) as much as the nearest


class Request(NamedTuple):
    """How to filter the groups."""

    grid: PatchGrid
    radius: int
    cut: float
    sharpness: int


def _shrink(groups: Tensor, request: Request) -> tuple[Tensor, Tensor]:
    """Return the filtered ``(..., members, pixels)`` groups, and their ranks."""
    centred = groups - groups.mean(-2, keepdim=True)
    gram = matmul(centred, centred.mT)
    cut = (MIN_CUT * centred.square().sum((-2, -1), keepdim=True)).clamp(min=request.cut)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    weak = torch.linalg.inv_ex(identity.addcdiv(gram, cut)).inverse
    for _ in range(request.sharpness):
        weak = matmul(matmul(weak, weak), 3 * identity - 2 * weak)
    ranks = (len(identity) - weak.diagonal(0, -2, -1).sum(-1)).clamp(min=0)
    return groups - matmul(weak, centred), ranks


def filter_groups(padded: Tensor, corners: Tensor, request: Request) -> Tensor:
    """Return the ``(batch, 2, H, W)`` sums of filtered patches, and of their weights."""
    side, members = request.grid.patch_size, corners.shape[-1]
    places = torch.arange(members, dtype=padded.dtype, device=padded.device)[:, None]
    nearness = 1 / (1 + places * (FALLOFF / members))

    def rows(start: int, stop: int) -> Tensor:
        pixels = pixels_of(corners[:, start:stop], side, padded.shape[2])
        filtered, ranks = _shrink(gather(padded, pixels), request)
        weights = (1 + ranks[..., None, None]).rsqrt() * nearness
        return torch.stack([scatter(v, pixels, padded) for v in (filtered * weights, weights)], 1)

    numbers = len(padded) * corners.shape[2] * members * (8 * side**2 + 6 * members)
    bands = memory.in_chunks(rows, corners.shape[1], numbers * padded.element_size(), padded.device)
    return sum(bands, padded.new_zeros(()))
