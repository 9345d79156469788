"""Coding every patch of an image and adding the results up, on the image's device."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..patches import PatchGrid
from ..sparse import backends, update
from ..sparse.codes import Codes, refit


class Request(NamedTuple):
    """How to code the patches."""

    grid: PatchGrid
    tol: float
    max_atoms: int
    weighted: bool  # weigh a patch by 1 / (1 + atoms used)
    keep_supports: bool


class Coded(NamedTuple):
    """The result of coding a padded image."""

    sums: Tensor  # (batch, H, W): the weighted sum of the approximations over each pixel
    weights: Tensor  # (batch, H, W)
    proposal: update.Proposal
    counts: Tensor  # (batch, patches)
    indices: Tensor | None = None  # (batch, patches, max_atoms), if asked for


def _fold(request: Request, patches: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    weight = (counts if request.weighted else counts * 0).to(patches.dtype).add_(1).reciprocal_()
    weight = weight[..., None].expand_as(patches)
    return request.grid.fold(patches * weight), request.grid.fold(weight)


def code_patches(backend: str, padded: Tensor, dictionary: Tensor, request: Request) -> Coded:
    """Code the mean-free patches of each image over its own dictionary."""
    grid = request.grid

    def code_band(start: int, stop: int) -> tuple[slice, Tensor, Tensor, update.Usage, Codes]:
        band = grid.band(start, stop)
        patches = grid.unfold(padded[:, band])
        means = patches.mean(-1, keepdim=True)
        patches = patches - means
        codes = backends.pursue(backend, patches, dictionary, request.tol, request.max_atoms)
        usage, fits = update.measure_usage(patches, dictionary, codes, request.tol)
        return band, *_fold(request, fits + means, codes.counts), usage, codes

    sums, weights = torch.zeros_like(padded), torch.zeros_like(padded)
    usages, counts, indices = [], [], []
    cost = grid.columns * backends.bytes_per_signal(backend, dictionary, request.max_atoms)
    for band, band_sums, band_weights, usage, codes in memory.in_chunks(
        code_band, grid.rows, cost, padded.device
    ):
        sums[:, band].add_(band_sums)
        weights[:, band].add_(band_weights)
        usages.append(usage)
        counts.append(codes.counts)
        if request.keep_supports:
            indices.append(codes.indices)
    supports = torch.cat(indices, 1) if indices else None
    return Coded(sums, weights, update.conclude(dictionary, usages), torch.cat(counts, 1), supports)


def refit_patches(
    padded: Tensor, dictionary: Tensor, request: Request, indices: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the sums and weights for given supports. They are linear in the image."""
    patches = request.grid.unfold(padded)
    means = patches.mean(-1, keepdim=True)
    values = refit(patches - means, dictionary, indices, counts)
    dense = values.new_zeros(*counts.shape, dictionary.shape[1])
    fits = dense.scatter_add(-1, indices.long(), values) @ dictionary
    return _fold(request, fits + means, counts)
