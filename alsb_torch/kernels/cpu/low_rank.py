"""Gathering groups of patches, lowering their rank and adding them up, in one pass on the CPU.

The filter is the reference's. A group, less its mean patch, is a matrix ``X`` of patches × pixels,
or its transpose, whichever has fewer columns. With the cut ``c``::

    S = (I + XᵀX / c)⁻¹        near 1 on components with squared singular value below c, else near 0
    S ← 3S² − 2S³              ``sharpness`` times, which pushes those values towards 1 and 0
    filtered = X − X S + mean patch

A group's matrices are too small to vectorise well, and their sizes are not whole vectors. So
``NARROW`` groups are filtered at once, one in each lane, as the matrices of ``interleaved.py``.
Patches get from the image's rows into the lanes, and back, by transposing small squares.

A group's *patches* are its members, followed by its cross-scale patches. Those come from a
shrunken image, and only help to find ``S``.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..contract import MIN_CUT, FilteringRequest
from ..patches import PatchGrid
from .arrays import Array, aligned_zeros, as_batch, line_offsets, next_odd, round_up, with_margins
from .bands import Bands, make_bands, merge, run_on_threads
from .interleaved import SPARE, invert_cholesky_factor, product
from .jit import Kernel, routine
from .linalg import clear
from .simd import (
    NARROW,
    SHORT,
    fetch_and_increment,
    fma,
    keep_first,
    load_item,
    load_narrow,
    load_short,
    minimum,
    splat_narrow,
    store,
    transpose,
)

_GROUPS_PER_BAND = 200  # on average: enough that few lanes stay empty at a band's end


class _Groups(NamedTuple):
    """The groups of one image. A corner is a flat offset into the image that the patch is from."""

    corners: Array  # (rows, columns, members)
    shrunken_corners: Array  # (rows, columns, cross-scale patches)
    cuts: Array  # (rows, columns): c
    width: int  # of the image
    shrunken_width: int  # of the shrunken image
    shrunken_top: int  # the row of the kernel's pixels at which that image starts


class _GroupShape(NamedTuple):
    """The size of ``X``, and where a patch's pixel lies in it."""

    side: int  # of a patch
    line_offsets: Array  # (depth × side,): from a patch's corner to each of its lines
    rows: int  # the larger of the numbers of patches and of pixels
    columns: int  # the smaller
    member_rows: int  # the members fill X[:member_rows, :member_columns]
    member_columns: int
    next_patch: int  # the flat distance to the same pixel of the next patch
    next_pixel: int  # and to the next pixel of the same patch


class _Memory(NamedTuple):
    """A thread's working memory for ``NARROW`` groups. The first five are interleaved matrices."""

    group: Array  # rows × columns: X
    removed: Array  # rows × columns: X S
    weak: Array  # columns × columns: S
    square: Array  # columns × columns: a factor of S, and then S²
    augmented: Array  # columns × 2 columns: I + XᵀX / c, and then S³
    mean: Array  # (pixels, NARROW): the mean patches
    tile: Array  # (NARROW, SHORT): a piece of a patch's row for each group, on its way to or from X
    cuts: Array  # (NARROW,)
    places: Array  # (patches, NARROW): the corners, as flat offsets from the band's first row


@routine
def _gather(
    pixels: Array, places: Array, shape: _GroupShape, tile: Array, group: Array, mean: Array
) -> None:
    """Copy the patches at ``places`` into ``group``, and move their mean patch to ``mean``."""
    side = shape.side
    lines = len(shape.line_offsets)
    patches = len(places)
    for patch in range(patches):
        for y in range(lines):
            line_at = load_item(shape.line_offsets, y)
            for x in range(0, side, SHORT):
                for lane in range(NARROW):
                    at = load_item(places, patch * NARROW + lane) + line_at + x
                    store(tile, lane * SHORT, load_short(pixels, at))
                # What runs past the end of the patch's row is overwritten by the next row.
                at = patch * shape.next_patch + (y * side + x) * shape.next_pixel
                for lane in range(0, NARROW, SHORT):
                    transpose(
                        source=tile,
                        source_at=lane * SHORT,
                        source_pitch=SHORT,
                        target=group,
                        target_at=at + lane,
                        target_pitch=shape.next_pixel,
                    )

    for pixel in range(lines * side):
        pixel_at = pixel * shape.next_pixel
        total = splat_narrow(group, 0)
        for patch in range(patches):
            total = total + load_narrow(group, pixel_at + patch * shape.next_patch)
        average = total / splat_narrow(group, patches)
        store(mean, pixel * NARROW, average)
        for patch in range(patches):
            at = pixel_at + patch * shape.next_patch
            store(group, at, load_narrow(group, at) - average)


@routine
def _find_weak_part(
    group: Array,
    cuts: Array,
    shape: _GroupShape,
    sharpness: int,
    weak: Array,
    square: Array,
    augmented: Array,
    removed: Array,
) -> None:
    """Compute the members' part of ``removed = X S``. The arrays are those of ``_Memory``."""
    size = shape.columns
    pitch = weak.shape[1] * NARROW
    augmented_pitch = augmented.shape[1] * NARROW
    next_on_diagonal = augmented_pitch + NARROW
    one = splat_narrow(weak, 1)

    # Make the upper triangle of I + XᵀX / c, where c is at least MIN_CUT of the group's energy.
    product(group, group, augmented, size, size, depth=shape.rows, symmetric=True, triangular=False)
    energy = splat_narrow(weak, 0)
    for row in range(size):
        energy = energy + load_narrow(augmented, row * next_on_diagonal)
    scale = minimum(one / load_narrow(cuts, 0), splat_narrow(weak, 1 / MIN_CUT) / energy)
    for row in range(size):
        diagonal = row * next_on_diagonal
        for at in range(diagonal, row * augmented_pitch + size * NARROW, NARROW):
            store(augmented, at, load_narrow(augmented, at) * scale)
        store(augmented, diagonal, load_narrow(augmented, diagonal) + one)

    # Invert it: S = L⁻ᵀ L⁻¹.
    invert_cholesky_factor(augmented, inverse=square, size=size)
    product(square, square, weak, size, size, depth=size, symmetric=True, triangular=True)

    # Sharpen: S ← 3S² − 2S³.
    for _ in range(sharpness):
        product(weak, weak, square, size, size, depth=size, symmetric=True, triangular=False)
        product(square, weak, augmented, size, size, depth=size, symmetric=True, triangular=False)
        for row in range(size):
            for column_at in range(0, size * NARROW, NARROW):
                cube = load_narrow(augmented, row * augmented_pitch + column_at)
                at = row * pitch + column_at
                store(weak, at, splat_narrow(weak, 3) * load_narrow(square, at) - (cube + cube))

    product(
        left=group,
        right=weak,
        out=removed,
        rows=shape.member_rows,
        columns=shape.member_columns,
        depth=size,
        symmetric=False,
        triangular=False,
    )


@routine
def _add_members(
    group: Array,
    removed: Array,
    mean: Array,
    places: Array,
    shape: _GroupShape,
    window: Array,
    members: int,
    lanes: int,
    tile: Array,
    sums: Array,
    weights: Array,
) -> None:
    """Add ``window × (group − removed + mean)`` to ``sums``, and ``window`` to ``weights``.

    Only the members of the groups in the first ``lanes`` are added. ``group`` is overwritten.
    """
    side = shape.side
    lines = len(shape.line_offsets)
    for member in range(members):
        for pixel in range(lines * side):
            at = member * shape.next_patch + pixel * shape.next_pixel
            kept = load_narrow(group, at) - load_narrow(removed, at)
            store(group, at, kept + load_narrow(mean, pixel * NARROW))
        for y in range(lines):
            line_at = load_item(shape.line_offsets, y)
            for x in range(0, side, SHORT):
                at = member * shape.next_patch + (y * side + x) * shape.next_pixel
                for lane in range(0, NARROW, SHORT):
                    transpose(
                        source=group,
                        source_at=at + lane,
                        source_pitch=shape.next_pixel,
                        target=tile,
                        target_at=lane * SHORT,
                        target_pitch=SHORT,
                    )
                share = load_short(window, y * window.shape[1] + x)
                for lane in range(lanes):
                    values = keep_first(load_short(tile, lane * SHORT), side - x)
                    at = load_item(places, member * NARROW + lane) + line_at + x
                    store(sums, at, fma(share, values, load_short(sums, at)))
                    store(weights, at, load_short(weights, at) + share)


@Kernel
def _filter_bands(
    pixels: Array,
    groups: _Groups,
    shape: _GroupShape,
    sharpness: int,
    window: Array,
    bands: Bands,
    memory: _Memory,
) -> None:
    """Claim bands until none is left, and add their filtered groups into their copies.

    ``pixels`` is the padded image above the shrunken image, from ``with_margins``. ``window`` is
    ``(lines, side padded with zeros to short vectors)``: the weights of a member's pixels.
    """
    group, removed, weak, square, augmented, mean, tile, cuts, places = memory
    _, columns, members = groups.corners.shape
    cross_scale = groups.shrunken_corners.shape[2]
    pitch = pixels.shape[1]
    while True:
        band = fetch_and_increment(bands.next_band)
        if band >= len(bands.tops):
            return
        copy = slice(bands.offsets[band], bands.offsets[band + 1])
        sums = bands.sums[copy]
        weights = bands.weights[copy]
        clear(sums)
        clear(weights)

        top = bands.tops[band]
        stop = bands.starts[band + 1] * columns
        for first in range(bands.starts[band] * columns, stop, NARROW):
            for lane in range(NARROW):
                number = min(first + lane, stop - 1)  # spare lanes repeat the band's last group
                store(cuts, lane, load_item(groups.cuts, number))
                for member in range(members):
                    corner = load_item(groups.corners, number * members + member)
                    y, x = divmod(corner, groups.width)
                    store(places, member * NARROW + lane, (y - top) * pitch + x)
                for extra in range(cross_scale):
                    corner = load_item(groups.shrunken_corners, number * cross_scale + extra)
                    y, x = divmod(corner, groups.shrunken_width)
                    place = (groups.shrunken_top + y - top) * pitch + x
                    store(places, (members + extra) * NARROW + lane, place)

            _gather(pixels[top:], places, shape, tile=tile, group=group, mean=mean)
            _find_weak_part(
                group=group,
                cuts=cuts,
                shape=shape,
                sharpness=sharpness,
                weak=weak,
                square=square,
                augmented=augmented,
                removed=removed,
            )
            _add_members(
                group=group,
                removed=removed,
                mean=mean,
                places=places,
                shape=shape,
                window=window,
                members=members,
                lanes=min(stop - first, NARROW),
                tile=tile,
                sums=sums,
                weights=weights,
            )


def _row_length(columns: int) -> int:
    """Return the entries to allot to a matrix's row: a transposed square may run past its end."""
    return next_odd(columns + SHORT)


def _group_shape(grid: PatchGrid, pitch: int, members: int, patches: int) -> _GroupShape:
    """Lay a group out with a patch in each row, or in each column if that makes ``S`` smaller."""
    pixels = grid.patch_pixels
    if patches >= pixels:
        return _GroupShape(
            side=grid.patch_size,
            line_offsets=line_offsets(grid, pitch),
            rows=patches,
            columns=pixels,
            member_rows=members,
            member_columns=pixels,
            next_patch=_row_length(pixels) * NARROW,
            next_pixel=NARROW,
        )
    return _GroupShape(
        side=grid.patch_size,
        line_offsets=line_offsets(grid, pitch),
        rows=pixels,
        columns=patches,
        member_rows=pixels,
        member_columns=members,
        next_patch=NARROW,
        next_pixel=_row_length(patches) * NARROW,
    )


def _make_memory(shape: _GroupShape, patches: int, dtype: np.dtype) -> _Memory:
    """Allocate a thread's working memory, with room for tiles and squares that run over."""
    row_length = _row_length(shape.columns)
    like_group = (shape.rows + SHORT, row_length, NARROW)
    like_weak = (shape.columns + SPARE, row_length, NARROW)
    twice_as_wide = (shape.columns + SPARE, next_odd(shape.columns + row_length), NARROW)
    return _Memory(
        group=aligned_zeros(like_group, dtype),
        removed=aligned_zeros(like_group, dtype),
        weak=aligned_zeros(like_weak, dtype),
        square=aligned_zeros(like_weak, dtype),
        augmented=aligned_zeros(twice_as_wide, dtype),
        mean=aligned_zeros((len(shape.line_offsets) * shape.side, NARROW), dtype),
        tile=aligned_zeros((NARROW, SHORT), dtype),
        cuts=aligned_zeros((NARROW,), dtype),
        places=np.empty((patches, NARROW), np.int64),
    )


def _filter_image(padded: Array, corners: Array, request: FilteringRequest, image: int) -> Array:
    """Return the ``(2, H, W)`` sums and weights for the request's image of this number."""
    grid = request.grid
    height, width = padded.shape
    if request.cross_scale is None:
        shrunken = padded[:0]
        shrunken_corners = corners[..., :0].copy()
    else:
        shrunken = request.cross_scale.shrunken[image].numpy()
        shrunken_corners = request.cross_scale.corners[image].contiguous().numpy()
    pixels = with_margins([padded, shrunken])
    groups = _Groups(
        corners=corners,
        shrunken_corners=shrunken_corners,
        cuts=request.cuts[image].contiguous().numpy(),
        width=width,
        shrunken_width=shrunken.shape[1],
        shrunken_top=height,
    )

    side = grid.patch_size
    members = corners.shape[2]
    patches = members + shrunken_corners.shape[2]
    shape = _group_shape(grid, pixels.shape[1], members=members, patches=patches)
    window = np.zeros((grid.depth * side, round_up(side, SHORT)), padded.dtype)
    window[..., :side] = np.tile(request.window.numpy(), (grid.depth, 1))

    def reach(start: int, stop: int) -> slice:
        """Return the pixel rows in which the members of these rows of groups can lie."""
        rows = grid.band(start, stop)
        return slice(max(rows.start - request.reach, 0), min(rows.stop + request.reach, height))

    # A band's copy is higher than the band by twice the reach, so more bands would be mostly that.
    band_count = min(grid.rows * grid.columns // _GROUPS_PER_BAND, height // request.reach)
    bands = make_bands(rows=grid.rows, number=band_count, reach=reach, like=pixels)

    def work() -> None:
        _filter_bands(
            pixels=pixels,
            groups=groups,
            shape=shape,
            sharpness=request.sharpness,
            window=window,
            bands=bands,
            memory=_make_memory(shape, patches, padded.dtype),
        )

    run_on_threads(work, bands)
    return merge(bands, height, width)


def filter_groups(padded: Tensor, corners: Tensor, request: FilteringRequest) -> Tensor:
    """Return the ``(batch, 2, H, W)`` weighted sums of the filtered patches, and of the weights.

    Args:
        padded: ``(batch, H, W)``.
        corners: ``(batch, rows, columns, members)``, the groups as ``match`` returns them.
        request: how to filter them.
    """
    images = padded.numpy()
    all_corners = corners.contiguous().numpy()
    results = [
        _filter_image(images[image], all_corners[image], request=request, image=image)
        for image in range(len(images))
    ]
    return as_batch(results)
