"""The group filter of ``reference/low_rank.py``, with one program for each group.

A group X, less its mean patch, has a row for each patch. It is never stored: the program reads it
from the image a few columns at a time, once for ``G = X Xᵀ``, and once more to take away ``S X``.
The square matrices stay in registers, and their size does not depend on that of a patch.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract import MIN_CUT, FilteringRequest
from .launching import block_size, kernel, launch
from .reading import item_offsets

_MOST_PATCHES = 64  # of a group: its members and its cross-scale patches
_PIXELS = tl.constexpr(16)  # the columns that are read at once; tl.dot needs 16 or more
_MIN_CUT = tl.constexpr(MIN_CUT)
_ENTRIES_PER_WARP = 512  # of a square matrix


def filter_groups(padded: Tensor, corners: Tensor, request: FilteringRequest) -> Tensor:
    """Return the ``(batch, 2, H, W)`` weighted sums of the filtered patches, and of the weights."""
    grid = request.grid
    padded = padded.contiguous()
    corners = corners.contiguous()
    batch, height, width = padded.shape
    _, rows, columns, members = corners.shape
    shrunken, shrunken_corners = request.cross_scale or (padded, corners)
    cross_scale = 0 if request.cross_scale is None else shrunken_corners.shape[3]
    totals = padded.new_zeros(batch, 2, height, width)
    patches = block_size(members + cross_scale, least=32)
    launch(
        low_rank_kernel,
        grid=(batch * rows * columns,),
        pixels_ptr=padded,
        corners_ptr=corners,
        shrunken_ptr=shrunken.contiguous(),
        shrunken_corners_ptr=shrunken_corners.contiguous(),
        cuts_ptr=request.cuts.contiguous(),
        window_ptr=request.window.contiguous(),
        totals_ptr=totals,
        groups=rows * columns,
        members=members,
        cross_scale=cross_scale,
        image_size=height * width,
        shrunken_size=shrunken.shape[1] * shrunken.shape[2],
        pitch=width,
        shrunken_pitch=shrunken.shape[2],
        frame_width=grid.frame_width,
        side=grid.patch_size,
        length=grid.patch_pixels,
        sharpness=request.sharpness,
        PATCHES=patches,
        num_warps=patches**2 // _ENTRIES_PER_WARP,
        num_stages=1,
    )
    return totals


def low_rank_fits(patches: int) -> bool:
    """Tell whether groups of so many patches fit in registers, and torch allows the kernel.

    The groups overlap, and are added up atomically, in an order that varies. So in torch's
    deterministic mode the reference does the work.
    """
    return patches <= _MOST_PATCHES and not torch.are_deterministic_algorithms_enabled()


@kernel
def low_rank_kernel(
    pixels_ptr: tl.tensor,  # (batch, image_size), in rows of ``pitch``
    corners_ptr: tl.tensor,  # (batch, groups, members)
    shrunken_ptr: tl.tensor,  # (batch, shrunken_size), in rows of ``shrunken_pitch``
    shrunken_corners_ptr: tl.tensor,  # (batch, groups, cross_scale)
    cuts_ptr: tl.tensor,  # (batch, groups)
    window_ptr: tl.tensor,  # (side, side)
    totals_ptr: tl.tensor,  # zeros, which are added to: (batch, 2, image_size)
    groups: tl.int32,
    members: tl.int32,
    cross_scale: tl.int32,
    image_size: tl.int64,
    shrunken_size: tl.int64,
    pitch: tl.int32,
    shrunken_pitch: tl.int32,
    frame_width: tl.int32,
    side: tl.int32,
    length: tl.int32,  # the pixels of a patch
    sharpness: tl.int32,
    PATCHES: tl.constexpr,
) -> None:
    """Filter one group, and add its members and their weights to the totals.

    Grid: one program for each group of the batch.
    """
    group = tl.program_id(0).to(tl.int64)
    image = (tl.program_id(0) // groups).to(tl.int64)
    each = tl.arange(0, PATCHES)
    patches = members + cross_scale
    is_member = each < members
    is_cross_scale = (each >= members) & (each < patches)
    corners = tl.load(corners_ptr + group * members + each, mask=is_member, other=0)
    corners += tl.load(
        shrunken_corners_ptr + group * cross_scale + each - members, mask=is_cross_scale, other=0
    )
    pixels_ptr += image * image_size
    shrunken_ptr += image * shrunken_size

    gram = tl.zeros((PATCHES, PATCHES), tl.float32)
    for first in range(0, length, _PIXELS):
        items = first + tl.arange(0, _PIXELS)
        offsets = corners[:, None] + item_offsets(items, side, side, frame_width, pitch)[None, :]
        shrunken_offsets = (
            corners[:, None] + item_offsets(items, side, side, 0, shrunken_pitch)[None, :]
        )
        centred, _ = _read(
            pixels_ptr + offsets, shrunken_ptr + shrunken_offsets, items < length, members, patches
        )
        gram = tl.dot(centred, tl.trans(centred), gram, input_precision="ieee")

    weak = _weak_projection(gram, tl.load(cuts_ptr + group), patches, sharpness)

    sums_ptr = totals_ptr + 2 * image * image_size
    for first in range(0, length, _PIXELS):
        items = first + tl.arange(0, _PIXELS)
        offsets = corners[:, None] + item_offsets(items, side, side, frame_width, pitch)[None, :]
        shrunken_offsets = (
            corners[:, None] + item_offsets(items, side, side, 0, shrunken_pitch)[None, :]
        )
        centred, mean = _read(
            pixels_ptr + offsets, shrunken_ptr + shrunken_offsets, items < length, members, patches
        )
        filtered = centred + mean[None, :] - tl.dot(weak, centred, input_precision="ieee")
        window = tl.load(window_ptr + items % (side * side))
        weights = tl.broadcast_to(window[None, :], (PATCHES, _PIXELS))
        is_added = is_member[:, None] & (items < length)[None, :]
        tl.atomic_add(sums_ptr + offsets, weights * filtered, mask=is_added, sem="relaxed")
        tl.atomic_add(sums_ptr + image_size + offsets, weights, mask=is_added, sem="relaxed")


@triton.jit
def _read(
    member_ptrs: tl.tensor,
    shrunken_ptrs: tl.tensor,
    is_item: tl.tensor,
    members: tl.tensor,
    patches: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return some columns of a group less their means, and those means. Spare entries are zero."""
    rows = tl.arange(0, member_ptrs.shape[0])[:, None]
    is_entry = (rows < patches) & is_item[None, :]
    values = tl.load(tl.where(rows < members, member_ptrs, shrunken_ptrs), mask=is_entry, other=0.0)
    mean = tl.sum(values, 0) / patches
    return tl.where(is_entry, values - mean[None, :], 0.0), mean


@triton.jit
def _weak_projection(
    gram: tl.tensor, cut: tl.tensor, size: tl.tensor, sharpness: tl.tensor
) -> tl.tensor:
    """Return S = (I + gram / cut)⁻¹ after ``sharpness`` steps of S ← S²(3I − 2S).

    The inverse is by Gauss-Jordan elimination in place, over the first ``size`` rows. A positive
    definite matrix needs no pivoting.
    """
    each = tl.arange(0, gram.shape[0])
    is_diagonal = each[:, None] == each[None, :]
    energy = tl.sum(tl.sum(tl.where(is_diagonal, gram, 0.0), 1), 0)
    weak = gram * (1.0 / tl.maximum(cut, energy * _MIN_CUT)) + tl.where(is_diagonal, 1.0, 0.0)
    for k in range(size):
        is_row = each[:, None] == k
        is_column = each[None, :] == k
        row = tl.sum(tl.where(is_row, weak, 0.0), 0)[None, :]
        column = tl.sum(tl.where(is_column, weak, 0.0), 1)[:, None]
        scale = 1.0 / tl.sum(tl.where(is_column, row, 0.0))
        row = tl.where(is_column, 1.0, row) * scale
        weak = tl.where(is_row, row, tl.where(is_column, 0.0, weak) - column * row)
    for _ in range(sharpness):
        square = _product(weak, weak)
        weak = 3.0 * square - 2.0 * _product(square, weak)
    return weak


@triton.jit
def _product(symmetric: tl.tensor, other: tl.tensor) -> tl.tensor:
    """Return ``symmetric @ other``, summed over bands of rows: all at once would spill."""
    size: tl.constexpr = other.shape[0]
    product = tl.zeros((size, size), tl.float32)
    for band in range(size // _PIXELS):
        left = tl.trans(_band(symmetric, band))
        product = tl.dot(left, _band(other, band), product, input_precision="ieee")
    return product


@triton.jit
def _band(matrix: tl.tensor, number: tl.tensor) -> tl.tensor:
    """Return one band of ``_PIXELS`` rows of a square matrix: blocks cannot be sliced."""
    size: tl.constexpr = matrix.shape[0]
    bands = tl.reshape(matrix, (size // _PIXELS, _PIXELS, size))
    is_wanted = tl.arange(0, size // _PIXELS) == number
    return tl.sum(tl.where(is_wanted[:, None, None], bands, 0.0), 0)
