"""CoS: recovery by collaborative sparsity (RCoS; Zhang and others).

It asks for sparse gradients, and for sparse 3-D transforms of stacks of similar patches.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..kernels.contract import MatchingRequest
from ..kernels.patches import PatchGrid, shifted_offset
from ..kernels.reference.matching import gather, pixel_offsets, scatter
from ..operators.transforms import dct_matrix
from ..runtime import memory
from ..runtime.precision import matmul
from ..solvers.problem import Problem
from .variation import Variation, total_variation

_PATCH = 8  # pixels a side
_STRIDE = 4  # between reference patches
_MEMBERS = 8  # patches in a stack
_RADIUS = 20  # pixels within which they are sought
_ITERATIONS = 40
_FIRST_THRESHOLD = 40 / 255  # on the 3-D coefficients; it falls geometrically
_LAST_THRESHOLD = 10 / 255
_VARIATION = 0.002  # the weight of the gradients' sparsity


def _threshold_stacks(
    images: Tensor, threshold: float, iteration: int, backend: Backend, dct: Callable[[int], Tensor]
) -> Tensor:
    """Threshold the 3-D DCT of stacks of similar patches, and return their average.

    Sparser stacks count more. ``dct`` returns the transform's matrix for a length.
    """
    _, height, width = images.shape
    offset = shifted_offset(iteration, _STRIDE)
    grid = PatchGrid((height, width), _PATCH, stride=_STRIDE, offset=offset)
    padded = grid.pad(images)
    corners = backend.match(padded, MatchingRequest(grid, _RADIUS, _MEMBERS))
    along_stack = dct(corners.shape[-1])
    within_patch = torch.kron(dct(_PATCH), dct(_PATCH))

    def filter_rows(start: int, stop: int) -> Tensor:
        """Return the sums of these rows' filtered patches, and of their weights."""
        pixels = pixel_offsets(corners[:, start:stop], _PATCH, padded.shape[2])
        spectra = matmul(along_stack, matmul(gather(padded, pixels), within_patch.T))
        kept = spectra.abs() > threshold
        kept[..., 0, 0] = True  # the stack's mean
        weights = 1 / kept.sum((-2, -1), keepdim=True).to(images.dtype)
        stacks = matmul(matmul(along_stack.T, spectra * kept), within_patch)
        sums = scatter(stacks * weights, pixels, padded)
        return torch.stack([sums, scatter(weights, pixels, padded)])

    row_bytes = 8 * corners[:, 0].numel() * _PATCH**2 * images.element_size()
    bands = memory.in_chunks(filter_rows, grid.rows, row_bytes, images.device)
    sums, weights = sum(bands, images.new_zeros(()))
    return grid.crop(sums) / grid.crop(weights)


def collaborative_sparsity(problem: Problem) -> Tensor:
    """RCoS: local gradient sparsity and non-local 3-D sparsity, by augmented Lagrangian."""
    data = problem.data
    images = total_variation(problem)
    variation = Variation(images, _VARIATION)
    dct = functools.cache(functools.partial(dct_matrix, like=images))  # uploads each matrix once
    multiplier = torch.zeros_like(images)
    fall = _LAST_THRESHOLD / _FIRST_THRESHOLD
    for iteration in range(_ITERATIONS):
        threshold = _FIRST_THRESHOLD * fall ** (iteration / (_ITERATIONS - 1))
        estimate = _threshold_stacks(
            images - multiplier, threshold, iteration, problem.backend, dct
        )
        multiplier = multiplier - (images - estimate)
        target = estimate + multiplier - variation.step(estimate)
        images = data.solve(target, data.weight_for(data.ridge(sigma=threshold / 3)))
    return data.final_fit(estimate)
