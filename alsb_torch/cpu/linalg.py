"""Matrix products without BLAS.

Inside a kernel a BLAS call would bring its own threads. Outside, its rounding changes with the
batch size and the thread count, and the pursuit turns a last-bit change into another image.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .jit import Array, aligned_zeros, helper, kernel
from .simd import LANES, fma, item, load, splat, store
from .threads import parallel_map, split

TILE_ROWS = 4


def round_up(value: int, multiple: int) -> int:
    """Return the first multiple that is not below ``value``."""
    return -(-value // multiple) * multiple


@helper
def clear(array: Array) -> None:
    """Zero an array of whole vectors."""
    for at in range(0, array.size, LANES):
        store(array, at, splat(array, 0))


@helper
def add_to(total: Array, part: Array) -> None:
    """Add an array of whole vectors to the start of another."""
    for at in range(0, part.size, LANES):
        store(total, at, load(total, at) + load(part, at))


@helper
def multiply_panel(
    left: Array, right: Array, source: int, out: Array, target: int, rows: int, depth: int
) -> None:
    """Multiply by ``LANES`` columns of ``right`` from ``source``, into those from ``target``."""
    width, step, pitch = out.shape[1], right.shape[1], left.shape[1]
    tall = (rows + TILE_ROWS - 1) // 12 * 12  # six rows at once keep the multiply-add units full
    for row in range(0, tall, 6):
        a = b = c = d = e = f = splat(out, 0)
        for k in range(depth):
            lanes, at = load(right, k * step + source), row * pitch + k
            a = fma(splat(out, item(left, at)), lanes, a)
            b = fma(splat(out, item(left, at + pitch)), lanes, b)
            c = fma(splat(out, item(left, at + 2 * pitch)), lanes, c)
            d = fma(splat(out, item(left, at + 3 * pitch)), lanes, d)
            e = fma(splat(out, item(left, at + 4 * pitch)), lanes, e)
            f = fma(splat(out, item(left, at + 5 * pitch)), lanes, f)
        at = row * width + target
        for total in (a, b, c, d, e, f):
            store(out, at, total)
            at += width
    for row in range(tall, rows, TILE_ROWS):
        a = b = c = d = splat(out, 0)
        for k in range(depth):
            lanes, at = load(right, k * step + source), row * pitch + k
            a = fma(splat(out, item(left, at)), lanes, a)
            b = fma(splat(out, item(left, at + pitch)), lanes, b)
            c = fma(splat(out, item(left, at + 2 * pitch)), lanes, c)
            d = fma(splat(out, item(left, at + 3 * pitch)), lanes, d)
        at = row * width + target
        for total in (a, b, c, d):
            store(out, at, total)
            at += width


@helper
def multiply(left: Array, right: Array, out: Array, rows: int, depth: int, columns: int) -> None:
    """``out[:rows, :columns] = left[:rows, :depth] @ right[:depth, :columns]``.

    Whole tiles are computed, so the arrays need room for ``rows`` rounded up to ``TILE_ROWS``
    and ``columns`` rounded up to ``LANES``.
    """
    for column in range(0, columns, LANES):
        multiply_panel(left, right, column, out, column, rows, depth)


@kernel
def _multiply_panels(left: Array, panels: Array, out: Array) -> None:
    for panel in range(len(panels)):
        multiply_panel(left, panels[panel], 0, out, panel * LANES, len(left), panels.shape[1])


@kernel
def _correct(
    rows: Array, targets: Array, first: Array, second: Array, gap: Array, out: Array
) -> None:
    _multiply_panels(rows, first, gap)
    for row in range(len(targets)):
        for column in range(targets.shape[1]):
            gap[row, column] = targets[row, column] - gap[row, column]
    _multiply_panels(gap, second, out)


class PackedMatrix:
    """A constant right-hand factor. A row of a product depends on that row alone, bit for bit."""

    def __init__(self, matrix: Tensor) -> None:
        source = matrix.detach()
        depth, self.columns = source.shape
        whole, rest = divmod(self.columns, LANES)
        self.panels = aligned_zeros((whole + bool(rest), depth, LANES), source.numpy().dtype)
        view = torch.from_numpy(self.panels).transpose(0, 1)
        view[:, :whole] = source[:, : whole * LANES].unflatten(1, (whole, LANES))
        view[:, -1, :rest] = source[:, whole * LANES :]

    def __call__(self, rows: Tensor) -> Tensor:
        """Return ``rows @ matrix``."""
        return self._by_bands(rows, lambda left, _, out: _multiply_panels(left, self.panels, out))

    def of_residual(self, targets: Tensor, rows: Tensor, inner: "PackedMatrix") -> Tensor:
        """Return ``(targets - rows @ inner) @ matrix``, waking the threads only once."""
        wanted = targets.detach().flatten(0, -2).contiguous().numpy()

        def work(left: Array, band: slice, out: Array) -> None:
            gap = np.empty((len(left), len(inner.panels) * LANES), left.dtype)
            _correct(left, wanted[band], inner.panels, self.panels, gap, out)

        return self._by_bands(rows, work)

    def _by_bands(self, rows: Tensor, work: Callable[[Array, slice, Array], None]) -> Tensor:
        left = rows.detach().flatten(0, -2).contiguous().numpy()
        count = len(left)
        if count % TILE_ROWS:
            left = np.concatenate([left, np.zeros((-count % TILE_ROWS, left.shape[1]), left.dtype)])
        out = np.empty((len(left), len(self.panels) * LANES), left.dtype)
        tiles, threads = len(left) // TILE_ROWS, torch.get_num_threads()
        spans = split(tiles, 4, threads * -(-tiles // (16 * threads)))
        bands = [slice(TILE_ROWS * start, TILE_ROWS * stop) for start, stop in spans]
        parallel_map(lambda band: work(left[band], band, out[band]), bands)
        return torch.from_numpy(out[:count, : self.columns]).unflatten(0, rows.shape[:-1])
