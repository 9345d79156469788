"""Coding every patch of an image, and adding the approximations up, in one pass on the CPU.

Patch ``p``, with mean ``mₚ``, is approximated by ``mₚ + fitₚ``, where ``fitₚ`` is the OMP
approximation of its mean-free part. With ``Rₚᵀ`` putting a patch back in its place::

    sums    = Σₚ Rₚᵀ (wₚ · window · (mₚ + fitₚ))
    weights = Σₚ Rₚᵀ (wₚ · window)

``window`` is the taper down times the taper across, and ``wₚ`` depends on the atoms used. The same
pass gathers what the dictionary's update needs.

No matrix of patches is built: the work goes one row of patches at a time, which stays in the
cache. Many patches are flat and need no atom. Those are never copied, because the means and the
weights are separable, and are added for a whole row at once.
"""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..contract import AtomUpdate, CodedImage, CodingRequest, PursuitLimits, pursuit_limits
from ..patches import PatchGrid
from .arrays import (
    Array,
    aligned_empty,
    aligned_zeros,
    as_batch,
    line_offsets,
    round_up,
    with_margins,
)
from .bands import Bands, make_bands, merge, run_on_threads
from .jit import Kernel, helper
from .learning import make_usages, record_usage, update_dictionary
from .linalg import clear, multiply
from .pursuit import (
    QUEUE_LENGTH,
    Pursuit,
    Queue,
    Tables,
    code_signal,
    make_tables,
    working_memory,
)
from .simd import (
    LANES,
    SHORT,
    fetch_and_increment,
    fma,
    keep_first,
    lane_sum,
    load,
    load_item,
    load_short,
    splat,
    splat_short,
    store,
)

_PATCHES_PER_BAND = 1500  # on average: enough to outweigh clearing and adding a band's usage

# Σx² − mean × Σx is a patch's energy, but its terms cancel. With Σx² raised by this factor, about
# float32's error in it, a patch is called flat only if it clearly is.
_ROUNDING_MARGIN = 1.000001


class _Geometry(NamedTuple):
    """Where the patches lie in the pixels."""

    stride: int
    lefts: Array  # (columns,): the left edge of each patch in a row of the grid
    slabs: Array  # (depth,): the distance from there to the same edge in each of its frames
    line_offsets: Array  # (depth × side,): and from its corner to each of its lines


class _Patches(NamedTuple):
    """What is given for each patch of the grid, and what is found. Results start as zeros."""

    factors: Array  # (rows, columns): on the squared residual at which a patch is done
    counts: Array  # (rows, columns): the atoms used
    cost: Array  # (rows, columns): squared residual + tol × atoms used, unless it is flat
    indices: Array  # (rows, columns, max_atoms): those atoms; (rows, columns, 0) if not wanted


class _Weighting(NamedTuple):
    """How much each pixel of a patch counts."""

    by_count: Array  # (max_atoms + 1,): wₚ for each number of atoms
    taper: Array  # (side,)
    window: Array  # (depth × side, side padded with zeros to whole vectors)


class _RowMemory(NamedTuple):
    """A thread's working memory for one row of patches."""

    means: Array  # (columns,): of the patches
    lines: Array  # (2, pitch): two numbers for each column of pixels
    fit: Array  # (w + LANES,): a patch's approximation, and zeros for loads that run past it


@helper
def _sum_columns(pixels: Array, top: int, side: int, lines: Array) -> None:
    """Sum ``pixels[top : top + side]`` down into ``lines[0]``, and their squares into the other."""
    pitch = pixels.shape[1]
    for x in range(0, pitch - LANES, LANES):
        total = squares = splat(lines, 0)
        for y in range(top, top + side):
            values = load(pixels, y * pitch + x)
            total = total + values
            squares = fma(values, values, squares)
        store(lines, x, total)
        store(lines, pitch + x, squares)


@helper
def _extract(
    pixels: Array, corner: int, offsets: Array, side: int, mean: float, signal: Array
) -> float:
    """Copy the patch at the flat offset ``corner``, less its mean, and return its energy.

    Whole vectors are stored, so zeros run up to ``LANES`` entries past the signal's end.
    """
    means = splat_short(pixels, mean)
    squares = splat_short(pixels, 0)
    for y in range(len(offsets)):
        for x in range(0, side, SHORT):
            centred = load_short(pixels, corner + load_item(offsets, y) + x) - means
            in_patch = keep_first(centred, side - x)
            store(signal, y * side + x, in_patch)
            squares = fma(in_patch, in_patch, squares)
    return lane_sum(squares)


@helper
def _add_fit(
    sums: Array, corner: int, offsets: Array, side: int, fit: Array, window: Array, weight: float
) -> None:
    """Add ``weight × window × fit`` to the patch of ``sums`` at the flat offset ``corner``."""
    window_pitch = window.shape[1]
    for x in range(0, side, SHORT):
        for y in range(len(offsets)):
            at = corner + load_item(offsets, y) + x
            weights = splat_short(sums, weight) * load_short(window, y * window_pitch + x)
            store(sums, at, fma(weights, load_short(fit, y * side + x), load_short(sums, at)))


@helper
def _add_outer(plane: Array, top: int, taper: Array, line: Array) -> None:
    """Add the outer product of ``taper`` and ``line`` to the rows of ``plane`` from ``top`` on."""
    pitch = len(line)
    for y in range(len(taper)):
        share = splat(line, taper[y])
        for x in range(0, pitch, LANES):
            at = (top + y) * pitch + x
            store(plane, at, fma(share, load(line, x), load(plane, at)))


@Kernel
def _code_bands(
    pixels: Array,
    geometry: _Geometry,
    tables: Tables,
    limits: PursuitLimits,
    weighting: _Weighting,
    patches: _Patches,
    bands: Bands,
    usages: Array,
    memory: _RowMemory,
    queue: Queue,
    pursuit: Pursuit,
) -> None:
    """Claim bands until none is left, and code their patches.

    ``pixels`` is the padded image, from ``with_margins``. The results go into ``patches``, into the
    band's copy in ``bands``, and into its entry of ``usages``. The last three arguments are this
    thread's working memory.
    """
    stride, lefts, slabs, offsets = geometry
    factors, counts, cost, indices = patches
    by_count, taper, window = weighting
    means, lines, fit = memory
    side = len(taper)
    columns = len(means)
    pitch = pixels.shape[1]
    while True:
        band = fetch_and_increment(bands.next_band)
        if band >= len(bands.tops):
            return
        copy = slice(bands.offsets[band], bands.offsets[band + 1])
        sums = bands.sums[copy]
        weights = bands.weights[copy]
        usage = usages[band]
        clear(sums)
        clear(weights)
        clear(usage)

        for row in range(bands.starts[band], bands.starts[band + 1]):
            top = row * stride
            top_in_band = top - bands.tops[band]
            _sum_columns(pixels, top, side, lines=lines)
            queued = 0
            for column in range(columns):
                # Find the patch's mean, and queue it unless it is flat.
                left = load_item(lefts, column)
                total = 0.0
                squares = 0.0
                for slab in range(len(slabs)):
                    first = left + load_item(slabs, slab)
                    for x in range(first, first + side):
                        total += load_item(lines, x)
                        squares += load_item(lines, pitch + x)
                mean = total * (1 / (len(offsets) * side))
                means[column] = mean
                tol = limits.tol * load_item(factors, row * columns + column)
                if squares * _ROUNDING_MARGIN - total * mean > tol:
                    corner = top * pitch + left
                    signal = queue.signals[queued]
                    energy = _extract(pixels, corner, offsets, side, mean=mean, signal=signal)
                    store(queue.energies, queued, energy)
                    store(queue.numbers, queued, column)
                    if energy > tol:
                        queued += 1
                if queued < QUEUE_LENGTH and column < columns - 1:
                    continue

                # Code the queued patches, and add their mean-free approximations to the sums.
                multiply(queue.signals, tables.panels, queue.correlations, rows=queued)
                for slot in range(queued):
                    coded_column = queue.numbers[slot]
                    patch = row * columns + coded_column
                    tol = limits.tol * load_item(factors, patch)
                    used = code_signal(
                        correlations=queue.correlations[slot],
                        energy=queue.energies[slot],
                        tol=tol,
                        gram=tables.gram,
                        limits=limits,
                        pursuit=pursuit,
                    )
                    error = record_usage(
                        signal=queue.signals[slot],
                        atoms=tables.atoms,
                        chosen=pursuit.chosen,
                        values=pursuit.values,
                        used=used,
                        fit=fit,
                        usage=usage,
                    )
                    store(counts, patch, used)
                    store(cost, patch, error + tol * used)
                    for k in range(min(used, indices.shape[2])):
                        store(indices, patch * indices.shape[2] + k, pursuit.chosen[k])
                    corner = top_in_band * pitch + load_item(lefts, coded_column)
                    weight = load_item(by_count, used)
                    _add_fit(sums, corner, offsets, side, fit=fit, window=window, weight=weight)
                queued = 0

            # Add the whole row's means and weights: first across, into the lines, and then down.
            clear(lines)
            for place in range(len(offsets)):  # in this order, no sum waits for the one before
                slab, x = divmod(place, side)
                from_left = load_item(slabs, slab) + x
                for column in range(columns):
                    used = load_item(counts, row * columns + column)
                    weight = load_item(by_count, used) * taper[x]
                    at = load_item(lefts, column) + from_left
                    store(lines, at, load_item(lines, at) + weight * means[column])
                    store(lines, pitch + at, load_item(lines, pitch + at) + weight)
            _add_outer(sums, top_in_band, taper, line=lines[0])
            _add_outer(weights, top_in_band, taper, line=lines[1])


@functools.lru_cache(maxsize=4)
def _make_weighting(
    taper: tuple[float, ...], depth: int, max_atoms: int, weighted: bool, dtype: np.dtype
) -> _Weighting:
    """Tabulate the weights that a ``CodingRequest`` asks for."""
    by_count = np.ones(max_atoms + 1, dtype)
    if weighted:
        by_count /= 1 + np.arange(max_atoms + 1, dtype=dtype)
    side = len(taper)
    line = np.array(taper, dtype)
    window = np.zeros((depth, side, round_up(side, SHORT)), dtype)
    window[:, :, :side] = line[:, None] * line
    return _Weighting(by_count, line, window.reshape(-1, window.shape[2]))


@functools.lru_cache(maxsize=16)  # the grids recur
def _make_geometry(grid: PatchGrid, pitch: int) -> _Geometry:
    """Tabulate where a grid's patches lie, in rows of ``pitch`` pixels."""
    layers = np.array(grid.layers) * grid.frame_width
    return _Geometry(
        stride=grid.stride,
        lefts=np.add.outer(layers, np.arange(grid.frame_columns) * grid.stride).ravel(),
        slabs=np.arange(grid.depth) * grid.frame_width,
        line_offsets=line_offsets(grid, pitch),
    )


def _code_image(
    padded: Array, dictionary: Array, factors: Array, request: CodingRequest, limits: PursuitLimits
) -> tuple[Array, Array, Array, Array, _Patches]:
    """Return one image's means, weights, updated dictionary, stale atoms and patches' results."""
    grid = request.grid
    dtype = padded.dtype
    pixels = with_margins([padded])
    tables = make_tables(dictionary)
    taper = tuple(request.taper.tolist())
    weighting = _make_weighting(taper, grid.depth, request.max_atoms, request.weighted, dtype)
    geometry = _make_geometry(grid, pixels.shape[1])
    band_count = grid.rows * grid.frame_columns // _PATCHES_PER_BAND
    bands = make_bands(rows=grid.rows, number=band_count, reach=grid.band, like=pixels)
    usages = make_usages(tables, len(bands.tops))
    shape = (grid.rows, grid.columns)
    kept_atoms = request.max_atoms if request.keep_supports else 0
    patches = _Patches(
        factors=factors,
        counts=np.zeros(shape, np.int32),
        cost=np.zeros(shape, dtype),
        indices=np.zeros((*shape, kept_atoms), np.int32),
    )

    def work() -> None:
        memory = _RowMemory(
            means=aligned_empty((grid.columns,), dtype),
            lines=aligned_empty((2, pixels.shape[1]), dtype),
            fit=aligned_zeros((tables.atoms.shape[1] + LANES,), dtype),
        )
        queue, pursuit = working_memory(tables, request.max_atoms)
        _code_bands(
            pixels=pixels,
            geometry=geometry,
            tables=tables,
            limits=limits,
            weighting=weighting,
            patches=patches,
            bands=bands,
            usages=usages,
            memory=memory,
            queue=queue,
            pursuit=pursuit,
        )

    run_on_threads(work, bands)
    height, width = padded.shape
    sums, weights = merge(bands, height, width)
    updated, stale = update_dictionary(tables, usages, dictionary.shape)
    return sums / weights, weights, updated, stale, patches


def code_patches(padded: Tensor, dictionary: Tensor, request: CodingRequest) -> CodedImage:
    """Code the patches of ``(batch, H, W)`` images over ``(batch, atoms, d)`` dictionaries."""
    limits = pursuit_limits(dictionary.dtype, tol=0.0, cautious=request.cautious)
    limits = limits._replace(tol=float(request.tol))
    all_factors = request.factors.contiguous().numpy()
    results = [
        _code_image(image, atoms, factors, request=request, limits=limits)
        for image, atoms, factors in zip(
            padded.numpy(), dictionary.numpy(), all_factors, strict=True
        )
    ]
    means, weights, updated, stale, patches = zip(*results, strict=True)
    cost = as_batch([found.cost.ravel() for found in patches])
    indices = None
    if request.keep_supports:
        indices = as_batch([found.indices for found in patches]).flatten(1, 2)
    return CodedImage(
        means=as_batch(means),
        weights=as_batch(weights),
        update=AtomUpdate(as_batch(updated), as_batch(stale), cost),
        counts=as_batch([found.counts.ravel() for found in patches]),
        indices=indices,
    )
