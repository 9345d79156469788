"""Gathering, filtering and adding up groups of patches in one pass, on the CPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..contract import MIN_CUT, Filtering
from .bands import Bands, claim, make_bands, merge, run_on_threads
from .jit import Array, aligned_zeros, helper, kernel, stack
from .linalg import multiply, round_up
from .simd import LANES, fma, keep_first, load, splat, store, take_ticket


class _Scratch(NamedTuple):
    """One thread's matrices, for ``k`` members of ``d`` pixels, padded to whole vectors."""

    patches: Array  # (k + 1, d); the spare row takes vector overruns
    transposed: Array  # (d, k)
    filtered: Array  # (k + 1, d)
    mean: Array  # (d,)
    first: Array  # (k, k)
    second: Array  # (k, k)
    third: Array  # (k, k)
    places: Array  # (2, k): each member's row and column
    distances: Array  # (k,): what divides each member's weight


@helper
def _gather(pixels: Array, members: int, side: int, scratch: _Scratch) -> None:
    """Collect the group, less its mean patch, and its transpose."""
    patches, length = scratch.patches, scratch.patches.shape[1]
    for member in range(members):
        corner = scratch.places[0, member] * pixels.shape[1] + scratch.places[1, member]
        for y in range(side):
            for x in range(0, side, LANES):
                lanes = keep_first(load(pixels, corner + y * pixels.shape[1] + x), side - x)
                store(patches, member * length + y * side + x, lanes)
    for at in range(0, length, LANES):
        total = splat(patches, 0)
        for member in range(members):
            total = total + load(patches, member * length + at)
        mean = total * splat(patches, 1 / members)
        store(scratch.mean, at, mean)
        for member in range(members):
            store(patches, member * length + at, load(patches, member * length + at) - mean)
    for pixel in range(side * side):
        for member in range(members):
            scratch.transposed[pixel, member] = patches[member, pixel]


@helper
def _invert(matrix: Array, size: int, factors: Array) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan; it needs no pivoting."""
    width = matrix.shape[1]
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        for row in range(size):
            factors[row], matrix[row, pivot] = -matrix[row, pivot], 0
        factors[pivot], matrix[pivot, pivot] = 0, 1
        for at in range(0, width, LANES):
            lanes = load(matrix, pivot * width + at) * splat(matrix, scale)
            store(matrix, pivot * width + at, lanes)
            for row in range(size):
                here = row * width + at
                store(matrix, here, fma(splat(matrix, factors[row]), lanes, load(matrix, here)))


@helper
def _shrink(members: int, length: int, cut: float, sharpness: int, scratch: _Scratch) -> float:
    """Put the removed part of the group into ``scratch.filtered``; return the rank that stays."""
    weak, square, cube = scratch.first, scratch.second, scratch.third
    multiply(scratch.patches, scratch.transposed, weak, members, length, members)
    energy = 0.0
    for i in range(members):
        energy += weak[i, i]
    scale = splat(weak, 1 / max(cut, MIN_CUT * energy))
    for at in range(0, weak.size, LANES):
        store(weak, at, load(weak, at) * scale)
    for i in range(members):
        weak[i, i] += 1
    _invert(weak, members, square[0])
    for _ in range(sharpness):
        multiply(weak, weak, square, members, members, members)
        multiply(square, weak, cube, members, members, members)
        for at in range(0, weak.size, LANES):
            store(weak, at, splat(weak, 3) * load(square, at) - splat(weak, 2) * load(cube, at))
    multiply(weak, scratch.patches, scratch.filtered, members, members, length)
    rank = float(members)
    for i in range(members):
        rank -= weak[i, i]
    return max(rank, 0)


@helper
def _add(
    sums: Array, weights: Array, top: int, members: int, side: int, weight: float, scratch: _Scratch
) -> None:
    length, width = scratch.patches.shape[1], sums.shape[1]
    for member in range(members):
        shares = splat(sums, weight / scratch.distances[member])
        corner = (scratch.places[0, member] - top) * width + scratch.places[1, member]
        for y in range(side):
            for x in range(0, side, LANES):
                share, at = keep_first(shares, side - x), member * length + y * side + x
                value = load(scratch.patches, at) - load(scratch.filtered, at)
                value = value + load(scratch.mean, y * side + x)
                at = corner + y * width + x
                store(sums, at, fma(share, value, load(sums, at)))
                store(weights, at, load(weights, at) + share)


@kernel
def _filter_bands(
    pixels: Array,
    width: int,
    corners: Array,
    bands: Bands,
    side: int,
    cut: float,
    sharpness: int,
    scratch: _Scratch,
) -> None:
    members = corners.shape[2]
    while True:
        task = take_ticket(bands.counter)
        if task >= len(bands.tops):
            return
        sums, weights = claim(bands, task)
        for row in range(bands.starts[task], bands.starts[task + 1]):
            for column in range(corners.shape[1]):
                for member in range(members):
                    y, x = divmod(corners[row, column, member], width)
                    scratch.places[0, member], scratch.places[1, member] = y, x
                _gather(pixels, members, side, scratch)
                rank = _shrink(members, side * side, cut, sharpness, scratch)
                _add(sums, weights, bands.tops[task], members, side, (1 + rank) ** -0.5, scratch)


def _filter_image(padded: Array, corners: Array, request: Filtering) -> Array:
    grid, dtype, (height, width) = request.grid, padded.dtype, padded.shape
    pixels = np.zeros((height, round_up(width, LANES) + LANES), dtype)
    pixels[:, :width] = padded
    members, length = round_up(corners.shape[2], LANES), round_up(grid.patch_size**2, LANES)

    distances = 1 + np.arange(members) * (request.falloff / corners.shape[2])

    def reach(start: int, stop: int) -> slice:
        band = grid.band(start, stop)
        return slice(max(band.start - request.radius, 0), min(band.stop + request.radius, height))

    def prepare() -> Callable[[], None]:
        shapes = [(members + 1, length), (length, members), (members + 1, length), (2 * length,)]
        matrices = (aligned_zeros(shape, dtype) for shape in shapes + [(members, members)] * 3)
        scratch = _Scratch._make([*matrices, np.empty((2, members), np.int64), distances])
        settings = grid.patch_size, request.cut, request.sharpness
        return partial(_filter_bands, pixels, width, corners, bands, *settings, scratch)

    bands = make_bands(grid.rows, grid.rows * grid.columns // 100, reach, pixels)
    run_on_threads(prepare, bands)
    return merge(bands, height)[:, :, :width]


def filter_groups(padded: Tensor, corners: Tensor, request: Filtering) -> Tensor:
    """Return the ``(batch, 2, H, W)`` sums and weights, as the reference does."""
    images = zip(padded.numpy(), corners.numpy(), strict=True)
    return stack([_filter_image(image, groups, request) for image, groups in images])
