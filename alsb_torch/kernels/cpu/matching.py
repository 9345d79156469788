"""Patch matching on the CPU: a vector's lanes hold neighbouring candidates."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...runtime.threads import parallel_map, split
from ..patches import PatchGrid
from .jit import Array, aligned_empty, helper, kernel
from .linalg import round_up
from .simd import LANES, at_least, count_bits, fma, item, load, lowest_bit, splat, store

_ROWS = 4  # of candidates at once, to hide the latency of a multiply-add


@helper
def _measure(
    pixels: Array, reference: int, first: int, rows: int, columns: int, side: int, distances: Array
) -> None:
    """Fill ``distances[:rows]`` for the candidates from the flat offset ``first`` on."""
    width, span = pixels.shape[1], distances.shape[1]
    for row in range(0, rows, _ROWS):
        for column in range(0, span, LANES):
            a = b = c = d = splat(pixels, 0)
            for y in range(side if column < columns else 0):
                for x in range(side):
                    value = splat(pixels, item(pixels, reference + y * width + x))
                    at = first + (row + y) * width + column + x
                    gap = load(pixels, at) - value
                    a = fma(gap, gap, a)
                    gap = load(pixels, at + width) - value
                    b = fma(gap, gap, b)
                    gap = load(pixels, at + 2 * width) - value
                    c = fma(gap, gap, c)
                    gap = load(pixels, at + 3 * width) - value
                    d = fma(gap, gap, d)
            at = row * span + column
            for total in (a, b, c, d):
                store(distances, at, total)
                at += span
    for row in range(rows):
        for column in range(columns, span):
            distances[row, column] = np.inf


@helper
def _bound(distances: Array, size: int, wanted: int, guess: float) -> float:
    """Return a distance within which ``wanted`` candidates lie, and not many more."""
    low, high = 0.0, 1e30
    for _ in range(12):
        limit, within = splat(distances, guess), 0
        for at in range(0, size, LANES):
            within += count_bits(at_least(limit, load(distances, at)))
        if within < wanted:
            low = guess
        else:
            high = guess
            if within <= wanted + wanted // 4:
                break
        guess = 2 * low if high == 1e30 else (low + high) / 2
    return high


@kernel
def _match_rows(
    pixels: Array,
    height: int,
    width: int,
    side: int,
    stride: int,
    radius: int,
    first_row: int,
    distances: Array,
    nearest: Array,
    corners: Array,
) -> None:
    members, span, padded = corners.shape[2], distances.shape[1], pixels.shape[1]
    for row in range(len(corners)):
        guess = 0.01
        for column in range(corners.shape[1]):
            y, x = (first_row + row) * stride, column * stride
            top, left = max(y - radius, 0), max(x - radius, 0)
            rows = min(y + radius, height - side) + 1 - top
            columns = min(x + radius, width - side) + 1 - left
            _measure(pixels, y * padded + x, top * padded + left, rows, columns, side, distances)
            distances[y - top, x - left] = -1  # the reference leads its own group

            # Sorting is slow, so only the few candidates within a bound are sorted.
            limit = splat(distances, _bound(distances, rows * span, members, guess))
            group, found = corners[row, column], 0
            for member in range(members):
                group[member] = y * width + x  # stays only if the image holds NaN
            for at in range(0, rows * span, LANES):
                bits = at_least(limit, load(distances, at))
                while bits:
                    candidate = at + lowest_bit(bits)
                    bits &= bits - 1
                    distance = item(distances, candidate)
                    if found == members and distance >= nearest[members - 1]:
                        continue
                    place, found = min(found, members - 1), min(found + 1, members)
                    while place > 0 and nearest[place - 1] > distance:
                        nearest[place], group[place] = nearest[place - 1], group[place - 1]
                        place -= 1
                    nearest[place] = distance
                    group[place] = (top + candidate // span) * width + left + candidate % span
            guess = max(nearest[members - 1] * 1.05, 1e-9)


def match(padded: Tensor, grid: PatchGrid, radius: int, members: int) -> Tensor:
    """Do what the reference does."""
    batch, height, width = padded.shape
    pixels = torch.nn.functional.pad(padded, (0, LANES, 0, _ROWS)).contiguous().numpy()
    corners = np.empty((batch, grid.rows, grid.columns, members), np.int32)
    window = round_up(2 * radius + 1, _ROWS), round_up(2 * radius + 1, LANES)

    def work(image: int, span: tuple[int, int]) -> None:
        _match_rows(
            *(pixels[image], height, width, grid.patch_size, grid.stride, radius, span[0]),
            *(aligned_empty(window, pixels.dtype), np.zeros(members, pixels.dtype)),
            corners[image, span[0] : span[1]],
        )

    for image in range(batch):
        parallel_map(partial(work, image), split(grid.rows, 2, 256))
    return torch.from_numpy(corners)
