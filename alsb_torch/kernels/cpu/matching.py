"""Finding each patch's nearest patches on the CPU, with neighbouring candidates in the lanes.

For each *reference* patch of the grid, the *candidates* are the patches in a window around it.
Three steps find the ``members`` nearest:

1. :func:`_measure` computes every candidate's squared distance ``‖candidate − reference‖²``.
2. :func:`_bound` finds a distance within which enough candidates lie, and not many more.
3. Those within it go on a shortlist, which :func:`_sort_and_cut` sorts.

In a clip there is a window in each frame. Their distances lie one below the other, and the second
and third step take them as one.

A heap would branch on every candidate, in a way that the processor cannot predict. These steps
compare whole vectors, and look at single candidates only on the shortlist.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime import threads
from ..contract import MatchingRequest, centres
from .arrays import Array, aligned_empty, line_offsets, round_up, with_margins
from .jit import Kernel, routine
from .simd import (
    LANES,
    at_least,
    count_bits,
    fetch_and_increment,
    fma,
    lane_max,
    lane_sum,
    load,
    load_item,
    lowest_bit,
    minimum,
    splat,
    store,
)

# The rows of candidates that are measured at once, to hide the latency of a multiply-add. The
# presets' windows of 45 and 15 rows are whole tiles.
_TILE_ROWS = 5
_SKEW = 5  # lengthens a row of distances, so that candidates along an edge fall into many classes
_FAR = 1e30  # above any distance between patches, and below the padding's infinity
_ITSELF = -1  # the distance given to the reference, so that it leads its group whatever ties
_BELOW_ALL = -2  # pads the shortlist: no distance is as low

_ROOM_PER_MEMBER = 2.5  # entries on the shortlist, and classes in the search for a bound
_BISECTIONS = 10  # at most, in that search
_SURPLUS = 2  # classes within the bound beyond those wanted, at which the search stops
_TINY = 1e-9  # lets a guess of zero grow


class _Geometry(NamedTuple):
    """Where the references and their candidates lie."""

    side: int  # of a patch
    stride: int  # of the grid of references
    radius: int  # the most that a candidate lies from the window's centre, down or across
    drift: int  # the most that the centre lies from the first window's
    frame_width: int  # of the references' image
    pixel_offsets: Array  # (pixels,): from a patch's corner to each of its pixels
    frame_orders: Array  # (layers, searched frames): those of each layer, beginning with its own
    source_top: int  # the row of the pixels at which the searched image starts; 0 if it is the same
    source_height: int
    source_width: int  # of one frame
    source_frames: int


class _Shortlist(NamedTuple):
    """The candidates that may be among the nearest. Each array ends in a spare vector."""

    distances: Array
    places: Array  # flat offsets into the window's distances
    sorted_distances: Array  # working memory
    sorted_places: Array


@routine
def _measure(
    pixels: Array,
    reference: int,
    first: int,
    rows: int,
    columns: int,
    offsets: Array,
    distances: Array,
) -> None:
    """Fill ``distances[:rows, :columns]`` with the squared distances of a window of candidates.

    The rest of these rows, and one vector after them, become infinite.

    Args:
        pixels: with margins, since tiles of ``_TILE_ROWS × LANES`` candidates run over the window.
        reference: the flat offset of the reference's top left corner.
        first: that of the window's top left candidate.
        rows: of candidates.
        columns: of candidates.
        offsets: from a patch's corner to each of its pixels.
        distances: has room for whole tiles, and one row more.
    """
    pitch = pixels.shape[1]
    window_pitch = distances.shape[1]
    for column in range(0, columns, LANES):
        for row in range(0, rows, _TILE_ROWS):
            sum0 = sum1 = sum2 = sum3 = sum4 = splat(pixels, 0)
            for pixel in range(len(offsets)):
                offset = load_item(offsets, pixel)
                value = splat(pixels, load_item(pixels, reference + offset))
                at = first + row * pitch + column + offset
                gap = load(pixels, at) - value
                sum0 = fma(gap, gap, sum0)
                gap = load(pixels, at + pitch) - value
                sum1 = fma(gap, gap, sum1)
                gap = load(pixels, at + 2 * pitch) - value
                sum2 = fma(gap, gap, sum2)
                gap = load(pixels, at + 3 * pitch) - value
                sum3 = fma(gap, gap, sum3)
                gap = load(pixels, at + 4 * pitch) - value
                sum4 = fma(gap, gap, sum4)
            at = row * window_pitch + column
            for total in (sum0, sum1, sum2, sum3, sum4):
                store(distances, at, total)
                at += window_pitch
    for row in range(rows):
        for column in range(columns, window_pitch):
            store(distances, row * window_pitch + column, np.inf)
    store(distances, rows * window_pitch, splat(distances, np.inf))


@routine
def _nearest(distances: Array, size: int) -> int:
    """Return the offset of the first least of ``distances.flat[:size]``, or 0 if all are NaN."""
    least = splat(distances, _FAR)
    for at in range(0, size, LANES):
        least = minimum(least, load(distances, at))
    limit = splat(distances, -lane_max(splat(distances, 0) - least))
    for at in range(0, size, LANES):
        mask = at_least(limit, load(distances, at))
        if mask:
            return at + lowest_bit(mask)
    return 0


@routine
def _bound(distances: Array, size: int, wanted: int, minima: Array) -> float:
    """Return a bound within which ``wanted`` of ``distances.flat[:size]`` lie, and not many more.

    The distances are dealt into classes in turn, and the least of each class is put in ``minima``.
    If ``wanted`` minima lie within a bound, so do that many distances. The bound is found by
    bisection, from the mean of the minima; it is ``_FAR`` if that finds none.
    """
    classes = len(minima) - LANES
    total = 0.0
    for first in range(0, classes, LANES):
        least = splat(minima, _FAR)
        for at in range(first, size, classes):
            least = minimum(least, load(distances, at))
        store(minima, first, least)
        total += lane_sum(least)

    too_low = 0.0
    enough = _FAR
    guess = total / classes
    for _ in range(_BISECTIONS):
        limit = splat(minima, guess)
        within = 0
        for at in range(0, classes, LANES):
            within += count_bits(at_least(limit, load(minima, at)))
        if within < wanted:
            too_low = guess
        else:
            enough = guess
            if within <= wanted + _SURPLUS:
                break
        guess = 2 * too_low + _TINY if enough == _FAR else (too_low + enough) / 2
    return enough


@routine
def _sort_and_cut(shortlist: _Shortlist, count: int, wanted: int) -> int:
    """Sort the first ``count`` entries by distance, keep at most ``wanted``, and return how many.

    An entry's rank is the number of entries that are nearer, which is counted a vector at a time
    with no branch. Entries that tie stay in their order.
    """
    distances, places, sorted_distances, sorted_places = shortlist
    store(distances, count, splat(distances, _BELOW_ALL))
    for rank in range(count):
        store(sorted_places, rank, -1)  # not taken
    for entry in range(count):
        distance = load_item(distances, entry)
        own = splat(distances, distance)
        rank = count
        for at in range(0, count, LANES):
            rank -= count_bits(at_least(load(distances, at), own))
        while load_item(sorted_places, rank) >= 0:  # taken by a tie
            rank += 1
        store(sorted_distances, rank, distance)
        store(sorted_places, rank, load_item(places, entry))
    kept = min(count, wanted)
    for rank in range(kept):
        store(distances, rank, load_item(sorted_distances, rank))
        store(places, rank, load_item(sorted_places, rank))
    return kept


@Kernel
def _match_rows(
    pixels: Array,
    geometry: _Geometry,
    centres_down: Array,
    centres_across: Array,
    next_row: Array,
    distances: Array,
    row_corners: Array,
    shortlist: _Shortlist,
    corners: Array,
) -> None:
    """Claim rows of the grid, and store each reference's nearest candidates, the nearest first.

    Args:
        pixels: the padded image, above the searched one if that is another; from ``with_margins``.
        geometry: where the patches lie in them.
        centres_down: ``(rows,)``, the top of each window's central candidate.
        centres_across: ``(columns of a frame,)``, its left edge.
        next_row: the counter by which the threads share out the rows.
        distances: working memory for one reference's windows.
        row_corners: working memory, for the corner of the first candidate in each of their rows.
        shortlist: working memory.
        corners: ``(rows, columns, members)``, flat offsets into the searched image.
    """
    side = geometry.side
    radius = geometry.radius
    drift = geometry.drift
    rows, columns, members = corners.shape
    pitch = pixels.shape[1]
    window_pitch = distances.shape[1]
    searched_frames = geometry.frame_orders.shape[1]
    corner_pitch = geometry.source_frames * geometry.source_width
    capacity = len(shortlist.places) - LANES
    while True:
        row = fetch_and_increment(next_row)
        if row >= rows:
            return
        for column in range(columns):
            layer, frame_column = divmod(column, len(centres_across))
            own = load_item(geometry.frame_orders, layer * searched_frames)
            reference = (row * pitch + frame_column) * geometry.stride + own * geometry.frame_width
            home_y = y = load_item(centres_down, row)
            home_x = x = load_item(centres_across, frame_column)
            filled = 0  # rows of the distances
            centre = 0
            for turn in range(searched_frames):
                # Measure this frame's window, which ends at the edges of the frame.
                frame = load_item(geometry.frame_orders, layer * searched_frames + turn)
                if frame == own - 1:
                    y = home_y
                    x = home_x
                top = max(y - radius, 0)
                left = max(x - radius, 0)
                window_rows = min(y + radius, geometry.source_height - side) + 1 - top
                window_columns = min(x + radius, geometry.source_width - side) + 1 - left
                left_in_image = frame * geometry.source_width + left
                window = distances[filled:]
                _measure(
                    pixels=pixels,
                    reference=reference,
                    first=(geometry.source_top + top) * pitch + left_in_image,
                    rows=window_rows,
                    columns=window_columns,
                    offsets=geometry.pixel_offsets,
                    distances=window,
                )
                for down in range(window_rows):
                    store(row_corners, filled + down, (top + down) * corner_pitch + left_in_image)
                filled += window_rows

                # Centre the next window on this one's nearest patch.
                if turn == 0:
                    centre = (y - top) * window_pitch + x - left
                else:
                    down, across = divmod(
                        _nearest(window, window_rows * window_pitch), window_pitch
                    )
                    y = min(max(top + down, home_y - drift), home_y + drift)
                    x = min(max(left + across, home_x - drift), home_x + drift)

            size = filled * window_pitch
            bound = _bound(distances, size, wanted=members, minima=shortlist.sorted_distances)
            if geometry.source_top == 0:
                store(distances, centre, _ITSELF)

            # List the candidates within the bound. If the list fills up, only the nearest stay,
            # and from then on a candidate must be nearer than the worst of those.
            limit = splat(distances, bound)
            count = 0
            worst = _FAR
            store(shortlist.places, 0, centre)  # stands in if NaN leaves no candidate at all
            for at in range(0, size, LANES):
                mask = at_least(limit, load(distances, at))
                while mask:
                    place = at + lowest_bit(mask)
                    mask &= mask - 1  # clears that bit
                    distance = load_item(distances, place)
                    store(shortlist.distances, count, distance)
                    store(shortlist.places, count, place)
                    if distance < worst:
                        count += 1
                    if count == capacity:
                        count = _sort_and_cut(shortlist, count, members)
                        worst = load_item(shortlist.distances, count - 1)
            count = _sort_and_cut(shortlist, count, members)

            for member in range(members):
                entry = member if member < count else 0  # too few only if the image holds NaN
                down, across = divmod(load_item(shortlist.places, entry), window_pitch)
                corner = load_item(row_corners, down) + across
                store(corners, (row * columns + column) * members + member, corner)


def _make_shortlist(members: int, dtype: np.dtype) -> _Shortlist:
    """Allocate a shortlist of whole vectors, from which to choose so many members."""
    length = round_up(int(_ROOM_PER_MEMBER * members), LANES) + LANES
    return _Shortlist(
        distances=np.empty(length, dtype),
        places=np.empty(length, np.int64),
        sorted_distances=np.empty(length, dtype),
        sorted_places=np.empty(length, np.int64),
    )


def _match_image(
    padded: Array, source: Array | None, request: MatchingRequest, corners: Array
) -> None:
    """Fill one image's ``(rows, columns, members)`` corners, from ``source`` or else itself."""
    grid = request.grid
    side = grid.patch_size
    height = len(padded)
    width = grid.frame_width
    images = [padded] if source is None else [padded, source]
    pixels = with_margins(images, spare_rows=_TILE_ROWS)
    source_height = len(images[-1])
    source_width = images[-1].shape[1] // grid.frames
    geometry = _Geometry(
        side=side,
        stride=grid.stride,
        radius=request.radius,
        drift=request.drift,
        frame_width=width,
        pixel_offsets=np.add.outer(line_offsets(grid, pixels.shape[1]), np.arange(side)).ravel(),
        frame_orders=np.array([request.frame_order(own) for own in grid.layers]),
        source_top=0 if source is None else height,
        source_height=source_height,
        source_width=source_width,
        source_frames=grid.frames,
    )
    centres_down = centres(np.arange(grid.rows) * grid.stride, side, height, source_height)
    lefts = np.arange(grid.frame_columns) * grid.stride
    centres_across = centres(lefts, side, width, source_width)
    most_rows = min(2 * request.radius, source_height - side) + 1
    most_columns = min(2 * request.radius, source_width - side) + 1
    all_rows = request.searched_frames * round_up(most_rows, _TILE_ROWS) + 1
    windows = (all_rows, round_up(most_columns, LANES) + _SKEW)

    next_row = np.zeros(1, np.int64)

    def work() -> None:
        _match_rows(
            pixels=pixels,
            geometry=geometry,
            centres_down=centres_down,
            centres_across=centres_across,
            next_row=next_row,
            distances=aligned_empty(windows, pixels.dtype),
            row_corners=np.empty(all_rows, np.int64),
            shortlist=_make_shortlist(request.members, pixels.dtype),
            corners=corners,
        )

    threads.run_all([work] * min(threads.count(), grid.rows))


def match(padded: Tensor, request: MatchingRequest) -> Tensor:
    """Return the patches nearest to each patch of the grid, in ``(batch, H, W)`` images.

    The result, ``(batch, rows, columns, members)`` int32, holds their top left corners as flat
    offsets into the image that was searched. In its own image, a patch is the first of its group.
    """
    grid = request.grid
    corners = np.empty((len(padded), grid.rows, grid.columns, request.members), np.int32)
    for image in range(len(padded)):
        source = None if request.source is None else request.source[image].numpy()
        _match_image(padded[image].numpy(), source, request=request, corners=corners[image])
    return torch.from_numpy(corners)
