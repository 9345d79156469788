"""The block matching of ``reference/matching.py``, in one kernel that stores no distances."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract import SEARCHED_FRAMES, MatchingRequest
from .launching import block_size, kernel, launch

_MOST_CANDIDATES = 4096  # in all of a patch's windows, once each is padded to a power of two
_CANDIDATES_PER_WARP = 512
_FARTHEST = tl.constexpr(3e38)  # a distance just short of float32's infinity


def match(padded: Tensor, request: MatchingRequest) -> Tensor:
    """Return the ``(batch, rows, columns, members)`` int32 corners of the nearest patches."""
    grid = request.grid
    padded = padded.contiguous()
    source = padded if request.source is None else request.source.contiguous()
    batch, height, _ = padded.shape
    corners = padded.new_empty(batch, grid.rows, grid.columns, request.members, dtype=torch.int32)
    windows, window = _blocks(request.radius, request.searched_frames)
    launch(
        matching_kernel,
        grid=(batch * grid.rows * grid.columns,),
        pixels_ptr=padded,
        source_ptr=source,
        corners_ptr=corners,
        height=height,
        frames=grid.frames,
        width=grid.frame_width,
        source_height=source.shape[1],
        source_width=source.shape[2] // grid.frames,
        rows=grid.rows,
        layers=len(grid.layers),
        columns=grid.frame_columns,
        depth=grid.depth,
        side=grid.patch_size,
        stride=grid.stride,
        frame_stride=grid.frame_stride,
        radius=request.radius,
        drift=request.drift,
        searched_frames=request.searched_frames,
        members=request.members,
        is_own_source=int(request.source is None),
        WINDOWS=windows,
        WINDOW=window,
        num_warps=windows * window // _CANDIDATES_PER_WARP,
    )
    return corners


def _blocks(radius: int, searched_frames: int) -> tuple[int, int]:
    """Return the sizes of the block of distances: its windows, and the candidates in each."""
    candidates = (2 * radius + 1) ** 2
    if searched_frames == 1:
        return 1, block_size(candidates, least=1024)
    return block_size(SEARCHED_FRAMES, least=1), block_size(candidates, least=256)


def matching_fits(radius: int, searched_frames: int) -> bool:
    """Tell whether the distances of such a search fit in registers."""
    return math.prod(_blocks(radius, searched_frames)) <= _MOST_CANDIDATES


@kernel
def matching_kernel(
    pixels_ptr: tl.tensor,  # (batch, height, frames, width)
    source_ptr: tl.tensor,  # (batch, source_height, frames, source_width)
    corners_ptr: tl.tensor,  # out: (batch, rows, layers, columns, members)
    height: tl.int32,
    frames: tl.int32,
    width: tl.int32,
    source_height: tl.int32,
    source_width: tl.int32,
    rows: tl.int32,
    layers: tl.int32,
    columns: tl.int32,
    depth: tl.int32,
    side: tl.int32,
    stride: tl.int32,
    frame_stride: tl.int32,
    radius: tl.int32,
    drift: tl.int32,
    searched_frames: tl.int32,
    members: tl.int32,
    is_own_source: tl.int32,  # if so, each patch is its own first match
    WINDOWS: tl.constexpr,
    WINDOW: tl.constexpr,
) -> None:
    """Store the corners of the patches of the source that are nearest to one reference patch.

    Grid: one program for each reference patch of the batch. It holds the squared distances to all
    candidates in one block, with a row for each frame, and takes the least ``members`` times.
    """
    patch = tl.program_id(0)
    line = patch // columns
    image = (line // layers // rows).to(tl.int64)
    y = line // layers % rows * stride
    x = patch % columns * stride
    own = tl.minimum(line % layers * frame_stride, frames - depth)
    pitch = frames * width
    source_pitch = frames * source_width
    reference_ptr = pixels_ptr + (image * height + y) * pitch + own * width + x
    source_ptr += image * source_height * source_pitch

    # The frames are those of ``MatchingRequest.frame_order``: first onwards, and then back.
    first_frame = tl.maximum(own - searched_frames // 2, 0)
    first_frame = tl.minimum(first_frame, frames - depth + 1 - searched_frames)
    onwards = first_frame + searched_frames - own
    home_y = _centre(y, side=side, length=height, other=source_height)
    home_x = _centre(x, side=side, length=width, other=source_width)
    centre_y = home_y
    centre_x = home_x

    turns = tl.arange(0, WINDOWS)
    candidates = tl.arange(0, WINDOW)
    all_distances = tl.full((WINDOWS, WINDOW), float("inf"), tl.float32)
    first_corners = tl.zeros((WINDOWS,), tl.int32)  # of each window
    widths = tl.full((WINDOWS,), 1, tl.int32)  # its candidates across
    for turn in range(searched_frames):
        frame = tl.where(turn < onwards, own + turn, own + onwards - 1 - turn)
        centre_y = tl.where(turn == onwards, home_y, centre_y)
        centre_x = tl.where(turn == onwards, home_x, centre_x)

        # The candidates, in reading order: a rectangle around the centre, cut off at the edges.
        top = tl.maximum(centre_y - radius, 0)
        left = tl.maximum(centre_x - radius, 0)
        down = tl.minimum(centre_y + radius, source_height - side) + 1 - top
        across = tl.minimum(centre_x + radius, source_width - side) + 1 - left
        is_candidate = candidates < down * across
        first_corner = top * source_pitch + frame * source_width + left
        offsets = candidates // across * source_pitch + candidates % across
        candidate_ptrs = source_ptr + first_corner + tl.where(is_candidate, offsets, 0)

        distances = tl.zeros((WINDOW,), tl.float32)
        for slab in range(depth):
            for i in range(side):
                line_ptr = reference_ptr + slab * width + i * pitch
                line_ptrs = candidate_ptrs + (slab * source_width + i * source_pitch)
                for j in range(side):
                    gaps = tl.load(line_ptrs + j) - tl.load(line_ptr + j)
                    distances += gaps * gaps
        # Even a candidate at a distance of NaN must come before spare entries and those taken.
        distances = tl.where(distances < _FARTHEST, distances, _FARTHEST)
        distances = tl.where(is_candidate, distances, float("inf"))
        is_centre = candidates == (centre_y - top) * across + centre_x - left
        distances = tl.where(is_centre & (frame == own) & (is_own_source != 0), -1.0, distances)

        all_distances = tl.where(turns[:, None] == turn, distances[None, :], all_distances)
        first_corners = tl.where(turns == turn, first_corner, first_corners)
        widths = tl.where(turns == turn, across, widths)
        if WINDOWS > 1:
            nearest = tl.argmin(distances, 0).to(tl.int32)
            centre_y = _near(top + nearest // across, home_y, drift)
            centre_x = _near(left + nearest % across, home_x, drift)

    places = tl.arange(0, WINDOWS * WINDOW)
    remaining = tl.reshape(all_distances, (WINDOWS * WINDOW,))
    for member in range(members):
        place = tl.argmin(remaining, 0)
        is_its_turn = turns == place // WINDOW
        its_width = tl.sum(tl.where(is_its_turn, widths, 0), 0)
        corner = tl.sum(tl.where(is_its_turn, first_corners, 0), 0)
        corner += place % WINDOW // its_width * source_pitch + place % WINDOW % its_width
        tl.store(corners_ptr + patch.to(tl.int64) * members + member, corner)
        remaining = tl.where(places == place, float("inf"), remaining)


@triton.jit
def _near(place: tl.tensor, home: tl.tensor, drift: tl.tensor) -> tl.tensor:
    """Move a place to within ``drift`` of ``home``."""
    return tl.minimum(tl.maximum(place, home - drift), home + drift)


@triton.jit
def _centre(place: tl.tensor, side: tl.tensor, length: tl.tensor, other: tl.tensor) -> tl.tensor:
    """Return ``contract.centres`` of one place, as int32."""
    twice_middle = (2 * place + side).to(tl.int64) * other // length
    start = tl.maximum(twice_middle - side + 1, 0) // 2
    return tl.minimum(start, other - side).to(tl.int32)
