"""Lowering the rank of groups of patches, on any device.

A group ``X`` (members × pixels, less its mean patch) keeps the components whose squared singular
value lies above a cut ``c``. No eigenproblem is solved for that. ``S = (I + X Xᵀ / c)⁻¹`` has the
eigenvectors of ``X Xᵀ``, with eigenvalues that pass ½ at the cut, and each step ``S ← 3S² − 2S³``
pushes them towards 0 and 1. ``S X`` is then the part to remove. All of this is batched products
and one batched inverse, and it is smooth, so its gradient is tame.
"""

import torch
from torch import Tensor

from ...runtime import memory
from ...runtime.precision import matmul
from ..contract import MIN_CUT, Filtering
from .matching import gather, pixels_of, scatter


def _shrink(groups: Tensor, request: Filtering) -> tuple[Tensor, Tensor]:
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


def filter_groups(padded: Tensor, corners: Tensor, request: Filtering) -> Tensor:
    """Return the ``(batch, 2, H, W)`` sums of filtered patches, and of their weights."""
    side, members = request.grid.patch_size, corners.shape[-1]
    places = torch.arange(members, dtype=padded.dtype, device=padded.device)[:, None]
    nearness = 1 / (1 + places * (request.falloff / members))

    def rows(start: int, stop: int) -> Tensor:
        pixels = pixels_of(corners[:, start:stop], side, padded.shape[2])
        filtered, ranks = _shrink(gather(padded, pixels), request)
        weights = (1 + ranks[..., None, None]).rsqrt() * nearness
        return torch.stack([scatter(v, pixels, padded) for v in (filtered * weights, weights)], 1)

    numbers = len(padded) * corners.shape[2] * members * (8 * side**2 + 6 * members)
    bands = memory.in_chunks(rows, corners.shape[1], numbers * padded.element_size(), padded.device)
    return sum(bands, padded.new_zeros(()))
