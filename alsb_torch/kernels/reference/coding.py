"""The α step: coding every patch of an image, and adding the fits up (equations 25 and 5).

Patch k, less its mean mₖ, is coded as αₖ by the pursuit. With Wₖ the weights of its pixels,

    means = Σₖ Rₖᵀ Wₖ (Dᵀαₖ + mₖ) / weights,    weights = Σₖ Rₖᵀ Wₖ 1.

With Wₖ = I that is the paper's D∘α. The same codes also give one update of the dictionary.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...runtime import memory
from ..contract import AtomUpdate, CodedImage, Codes, CodingRequest
from . import learning, pursuit


class CodedBand(NamedTuple):
    """The result of coding a *band*: some consecutive rows of patches.

    Attributes:
        means: ``(batch, h, W)``, over the rows of pixels under the band.
        weights: ``(batch, h, W)``.
        usage: what the back end's update of the dictionary needs.
        codes: of the band's patches.
    """

    means: Tensor
    weights: Tensor
    usage: Any
    codes: Codes


def code_patches(
    padded: Tensor, dictionary: Tensor, request: CodingRequest, pursuer: learning.Pursuer = pursuit
) -> CodedImage:
    """Code the mean-free patches of each image over its own dictionary.

    Args:
        padded: ``(batch, H, W)``, as ``request.grid`` pads it.
        dictionary: ``(batch, atoms, side²)``, of unit norm.
        request: the grid, the tolerances and the weights.
        pursuer: whose pursuit is used.
    """

    def code_band(pixels: Tensor, factors: Tensor) -> CodedBand:
        patches = request.grid.unfold(pixels)
        tols = request.tol * factors.flatten(1)
        means = patches.mean(-1, keepdim=True)
        patches = patches - means
        # The pursuit takes one tolerance for all, so each patch is scaled to make its own 1.
        scales = tols.sqrt()[..., None]
        codes = pursuer.pursue(
            patches / scales,
            dictionary,
            tol=1.0,
            max_atoms=request.max_atoms,
            cautious=request.cautious,
        )
        codes = replace(codes, values=codes.values * scales)
        usage, fits = learning.measure_usage(patches, dictionary, codes=codes, tol=tols)
        averaged, weights = average_patches(request, fits + means, codes.counts)
        return CodedBand(means=averaged, weights=weights, usage=usage, codes=codes)

    return code_by_bands(
        padded,
        dictionary,
        request,
        code_band=code_band,
        update_atoms=learning.update_atoms,
        patch_bytes=pursuer.bytes_per_signal(dictionary, request.max_atoms),
    )


def average_patches(
    request: CodingRequest, patches: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return Σₖ Rₖᵀ Wₖ xₖ / weights, and those weights Σₖ Rₖᵀ Wₖ 1, both ``(batch, H, W)``.

    Args:
        request: gives the grid, and the rule for the weights Wₖ.
        patches: ``(batch, patches, side²)``, the xₖ.
        counts: ``(batch, patches)``, the number of atoms of each.
    """
    if not request.weighted:
        counts = torch.zeros_like(counts)
    patch_weights = counts.to(patches.dtype).add_(1).reciprocal_()
    pixel_weights = torch.outer(request.taper, request.taper).flatten().repeat(request.grid.depth)
    weights = patch_weights[..., None] * pixel_weights
    total_weights = request.grid.fold(weights)
    return request.grid.fold(patches * weights) / total_weights, total_weights


def code_by_bands(
    padded: Tensor,
    dictionary: Tensor,
    request: CodingRequest,
    *,
    code_band: Callable[[Tensor, Tensor], CodedBand],
    update_atoms: Callable[[Tensor, list[Any]], AtomUpdate],
    patch_bytes: int,
) -> CodedImage:
    """Code an image in bands that fit in memory, and join their results.

    The first three arguments are those of :func:`code_patches`.

    Args:
        code_band: takes a band's ``(batch, h, W)`` pixels, and its part of ``request.factors``.
        update_atoms: takes the dictionaries and the usage of each band.
        patch_bytes: the memory that ``code_band`` takes for one more patch of each image.
    """
    grid = request.grid

    def code_rows(start: int, stop: int) -> tuple[slice, CodedBand]:
        pixel_rows = grid.band(start, stop)
        if stop - start == grid.rows:  # slicing would cost a GPU's host more than a launch
            return pixel_rows, code_band(padded, request.factors)
        return pixel_rows, code_band(padded[:, pixel_rows], request.factors[:, start:stop])

    usages: list[Any] = []
    counts = []
    indices = []
    row_bytes = grid.columns * patch_bytes
    for pixel_rows, band in memory.in_chunks(code_rows, grid.rows, row_bytes, padded.device):
        if band.means.shape == padded.shape:  # the only band
            means = band.means
            weights = band.weights
        else:
            if pixel_rows.start == 0:
                sums = torch.zeros_like(padded)
                weights = torch.zeros_like(padded)
            sums[:, pixel_rows].addcmul_(band.means, band.weights)
            weights[:, pixel_rows].add_(band.weights)
        usages.append(band.usage)
        counts.append(band.codes.counts)
        if request.keep_supports:
            indices.append(band.codes.indices)

    return CodedImage(
        means=means if len(usages) == 1 else sums.div_(weights),
        weights=weights,
        update=update_atoms(dictionary, usages),
        counts=learning.join_chunks(counts),
        indices=learning.join_chunks(indices) if request.keep_supports else None,
    )
