"""The α step of ``reference/coding.py``, with neither patches nor dense codes stored.

The pursuit reads each patch where it lies, and leaves its residual rₖ. A patch's fit is its pixels
less rₖ, so their sum ``Σₖ Rₖᵀ Wₖ (Rₖ x − rₖ)`` needs neither the codes nor the atoms.
"""

import torch
import triton.language as tl
from torch import Tensor

from ..contract import CodedImage, CodingRequest
from ..reference.coding import CodedBand, code_by_bands
from . import learning, pursuit
from .launching import blocks_for, kernel, launch

_PIXELS = tl.constexpr(256)  # of one program


def code_patches(padded: Tensor, dictionary: Tensor, request: CodingRequest) -> CodedImage:
    """Code the mean-free patches of ``(batch, H, W)``, each image's over its own dictionary."""
    grid = request.grid

    def code_band(pixels: Tensor, factors: Tensor) -> CodedBand:
        pixels = pixels.contiguous()
        fit = pursuit.fit_signals(
            grid.signals(pixels),
            dictionary,
            tol=request.tol,
            factors=factors,
            max_atoms=request.max_atoms,
            cautious=request.cautious,
        )
        means = torch.empty_like(pixels)
        weights = torch.empty_like(pixels)
        launch(
            average_kernel,
            grid=(blocks_for(pixels.numel(), _PIXELS.value),),
            pixels_ptr=pixels,
            residuals_ptr=fit.residuals,
            counts_ptr=fit.codes.counts,
            taper_ptr=request.taper,
            means_ptr=means,
            weights_ptr=weights,
            pixel_count=pixels.numel(),
            height=pixels.shape[1],
            frames=grid.frames,
            width=grid.frame_width,
            depth=grid.depth,
            side=grid.patch_size,
            stride=grid.stride,
            count_weight=1.0 if request.weighted else 0.0,
        )
        usage = learning.measure_usage(fit)
        return CodedBand(means=means, weights=weights, usage=usage, codes=fit.codes)

    return code_by_bands(
        padded,
        dictionary,
        request,
        code_band=code_band,
        update_atoms=learning.update_atoms,
        patch_bytes=pursuit.bytes_per_signal(dictionary, request.max_atoms),
    )


@kernel
def average_kernel(
    pixels_ptr: tl.tensor,  # (batch, height, frames, width)
    residuals_ptr: tl.tensor,  # (batch, rows, layers, columns, depth, side, side)
    counts_ptr: tl.tensor,  # (batch, rows, layers, columns)
    taper_ptr: tl.tensor,  # (side,)
    means_ptr: tl.tensor,  # out: as the pixels
    weights_ptr: tl.tensor,  # out: as the pixels
    pixel_count: tl.int64,  # of the whole batch
    height: tl.int32,
    frames: tl.int32,
    width: tl.int32,
    depth: tl.int32,
    side: tl.int32,
    stride: tl.int32,
    count_weight: tl.float32,
) -> None:
    """Average pixel − residual over the patches that cover each pixel, and sum their weights w.

    At (i, j) within a patch, w = taper[i] · taper[j] / (1 + count_weight · atoms used).

    Grid: one program for each block of consecutive pixels of the batch. Since each pixel collects
    from its patches, and no patch adds to its pixels, there are no atomic additions.
    """
    offsets = tl.program_id(0).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    is_pixel = offsets < pixel_count
    line = (offsets // width).to(tl.int32)
    x = (offsets - line.to(tl.int64) * width).to(tl.int32)
    frame = line % frames
    y = line // frames % height
    image = line // frames // height
    layers = frames - depth + 1
    rows = (height - side) // stride + 1
    columns = (width - side) // stride + 1
    pixels = tl.load(pixels_ptr + offsets, mask=is_pixel, other=0.0)

    sums = tl.zeros((_PIXELS,), tl.float32)
    weights = tl.zeros((_PIXELS,), tl.float32)
    # From the last patch that starts at or before the pixel, go back one stride at a time.
    for back_up in range(0, side, stride):
        row = y // stride - back_up // stride
        i = y % stride + back_up
        row_covers = is_pixel & (row >= 0) & (row < rows) & (i < side)
        for back_left in range(0, side, stride):
            column = x // stride - back_left // stride
            j = x % stride + back_left
            covers = row_covers & (column >= 0) & (column < columns) & (j < side)
            window = tl.load(taper_ptr + i, mask=covers, other=0.0)
            window *= tl.load(taper_ptr + j, mask=covers, other=0.0)
            for slab in range(depth):
                layer = frame - slab
                is_in = covers & (layer >= 0) & (layer < layers)
                patch = ((image * rows + row).to(tl.int64) * layers + layer) * columns + column
                count = tl.load(counts_ptr + patch, mask=is_in, other=0)
                weight = tl.where(is_in, window, 0.0) / (1.0 + count_weight * count)
                residual_ptrs = residuals_ptr + ((patch * depth + slab) * side + i) * side + j
                residual = tl.load(residual_ptrs, mask=is_in, other=0.0)
                sums += weight * (pixels - residual)
                weights += weight
    tl.store(means_ptr + offsets, sums / tl.where(is_pixel, weights, 1.0), mask=is_pixel)
    tl.store(weights_ptr + offsets, weights, mask=is_pixel)
