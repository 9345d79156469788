"""Lowering the rank of groups of similar patches.

A group X (members × pixels, less its mean patch) keeps the components whose squared singular value
λ lies above a *cut* c. No eigenproblem is solved for that. The matrix

    S = (I + X Xᵀ / c)⁻¹

has the eigenvectors of X Xᵀ, with the eigenvalues 1 / (1 + λ/c), which pass ½ at the cut. Each step
S ← 3S² − 2S³ pushes them towards 0 and 1, so S becomes the projection onto the weak components, and
S X is the part to remove. Where there are no more pixels than members, Xᵀ X serves instead.

All of this is batched products and one batched Cholesky factor. It is smooth in X, so its gradient
stays bounded even where singular values are equal.
"""

import torch
from torch import Tensor

from ...runtime import memory
from ...runtime.precision import matmul
from ..contract import MIN_CUT, FilteringRequest
from .matching import gather, pixel_offsets, scatter

_COPIES = 14  # the memory that filtering takes, in copies of the groups: offsets, products, sums


def filter_groups(padded: Tensor, corners: Tensor, request: FilteringRequest) -> Tensor:
    """Lower the rank of each group, and add its members up in their places.

    Args:
        padded: ``(batch, H, W)``, as ``request.grid`` pads it.
        corners: ``(batch, rows, columns, members)``, as ``match`` returns them.
        request: the cuts, the weights and the cross-scale patches.

    Returns:
        ``(batch, 2, H, W)``: over each pixel, the weighted sum of the filtered patches, and the
        sum of the weights.
    """
    grid = request.grid
    side = grid.patch_size
    cross_scale = request.cross_scale
    batch, rows, columns, members = corners.shape

    def filter_rows(start: int, stop: int) -> Tensor:
        pixels = pixel_offsets(
            corners[:, start:stop],
            side,
            padded.shape[2],
            depth=grid.depth,
            frame_width=grid.frame_width,
        )
        groups = gather(padded, pixels)
        if cross_scale is not None:
            shrunken, its_corners = cross_scale
            its_pixels = pixel_offsets(its_corners[:, start:stop], side, shrunken.shape[2])
            groups = torch.cat([groups, gather(shrunken, its_pixels)], -2)
        filtered = _lower_rank(groups, request.cuts[:, start:stop], request.sharpness)
        window = request.window.flatten().repeat(grid.depth)
        sums = scatter(filtered[..., :members, :] * window, pixels, padded)
        weights = scatter(window, pixels, padded)
        return torch.stack([sums, weights], 1)

    group_size = members
    if cross_scale is not None:
        group_size += cross_scale.corners.shape[-1]
    row_bytes = _COPIES * batch * columns * group_size * grid.patch_pixels * padded.element_size()
    bands = memory.in_chunks(filter_rows, rows, row_bytes, padded.device)
    return sum(bands, start=padded.new_zeros(()))


def _lower_rank(groups: Tensor, cuts: Tensor, sharpness: int) -> Tensor:
    """Return ``(..., members, pixels)`` groups less their components below the ``(...)`` cuts."""
    members, pixels = groups.shape[-2:]
    centred = groups - groups.mean(-2, keepdim=True)
    if members >= pixels:
        weak = _weak_projection(matmul(centred.mT, centred), cuts, sharpness)
        return groups - matmul(centred, weak)
    weak = _weak_projection(matmul(centred, centred.mT), cuts, sharpness)
    return groups - matmul(weak, centred)


def _weak_projection(gram: Tensor, cuts: Tensor, sharpness: int) -> Tensor:
    """Return S = (I + gram / cut)⁻¹ after ``sharpness`` steps of S ← S²(3I − 2S)."""
    energy = gram.diagonal(dim1=-2, dim2=-1).sum(-1)
    cuts = torch.maximum(MIN_CUT * energy, cuts)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # Neither of these waits for the device. On CUDA, cholesky_inverse and cholesky_solve may.
    factor = torch.linalg.cholesky_ex(identity.addcdiv(gram, cuts[..., None, None])).L
    inverse_factor = torch.linalg.solve_triangular(factor, identity, upper=False)
    weak = matmul(inverse_factor.mT, inverse_factor)
    for _ in range(sharpness):
        weak = matmul(matmul(weak, weak), torch.add(3 * identity, weak, alpha=-2))
    return weak
