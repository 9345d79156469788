"""The dictionary update on the CPU, straight from the sparse codes. ``update`` is the reference."""

import math

import numpy as np
import torch
from torch import Tensor

from ..cpu.jit import Array, aligned_empty, helper, kernel, stack
from ..cpu.linalg import add_to, clear
from ..cpu.simd import LANES, fma, keep_first, lane_max, lane_sum, load, max_abs, splat, store
from ..cpu.threads import parallel_map, split
from .codes import Codes
from .omp_numba import Tables, fill_tables, make_tables
from .update import DUPLICATE, Proposal


@helper
def synthesise(atoms: Array, chosen: Array, values: Array, used: int, out: Array) -> None:
    """``out = values[:used] @ atoms[chosen[:used]]``."""
    width = atoms.shape[1]
    for at in range(0, width, LANES):
        total = splat(atoms, 0)
        for k in range(used):
            total = fma(splat(atoms, values[k]), load(atoms, chosen[k] * width + at), total)
        store(out, at, total)


@helper
def add_usage(
    signal: Array, approximation: Array, chosen: Array, values: Array, used: int, sums: Array
) -> float:
    """Add one signal to ``sums``, whose rows hold an atom's pull and, last, its energy.

    Returns the energy of the residual.
    """
    width = sums.shape[1]
    squares = splat(sums, 0)
    for at in range(0, width - LANES, LANES):
        residual = load(signal, at) - load(approximation, at)
        squares = fma(residual, residual, squares)
        for k in range(used):
            row = chosen[k] * width + at
            store(sums, row, fma(splat(sums, values[k]), residual, load(sums, row)))
    for k in range(used):
        sums[chosen[k], width - 1] += values[k] * values[k]
    return lane_sum(squares)


def make_sums(atoms: Array, tasks: int) -> Array:
    """Allocate each task's sums, not yet cleared, for a dictionary padded to whole vectors."""
    return aligned_empty((tasks, atoms.shape[0], atoms.shape[1] + LANES), atoms.dtype)


@kernel
def _update_atoms(atoms: Array, sums: Array, stale: Array) -> None:
    total, width = sums[0], atoms.shape[1]
    for task in range(1, len(sums)):
        add_to(total, sums[task])
    for atom in range(len(stale)):
        energy = total[atom, total.shape[1] - 1]
        stale[atom] = energy == 0
        if energy == 0:
            continue
        row, squares = atoms[atom], splat(atoms, 0)
        for at in range(0, width, LANES):
            lanes = fma(splat(atoms, 1 / energy), load(total[atom], at), load(row, at))
            store(row, at, lanes)
            squares = fma(lanes, lanes, squares)
        scale = splat(atoms, 1 / math.sqrt(lane_sum(squares)))
        for at in range(0, width, LANES):
            store(row, at, load(row, at) * scale)


@kernel
def _mark_duplicates(gram: Array, stale: Array) -> None:
    for atom in range(len(stale)):
        peaks = splat(gram, 0)
        for at in range(0, atom, LANES):
            peaks = max_abs(peaks, keep_first(load(gram[atom], at), atom - at))
        stale[atom] |= lane_max(peaks) > DUPLICATE


def conclude(tables: Tables, sums: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the updated atoms and which are stale. Both arguments are used up."""
    stale = np.empty(shape[0], bool)
    _update_atoms(tables.atoms, sums, stale)
    fill_tables(tables)
    _mark_duplicates(tables.gram, stale)
    return tables.atoms[: shape[0], : shape[1]], stale


@kernel
def _measure_span(
    signals: Array,
    atoms: Array,
    indices: Array,
    values: Array,
    counts: Array,
    tol: float,
    approximation: Array,
    sums: Array,
    cost: Array,
) -> None:
    clear(sums)
    for i in range(len(signals)):
        synthesise(atoms, indices[i], values[i], counts[i], approximation)
        error = add_usage(signals[i], approximation, indices[i], values[i], counts[i], sums)
        total = error + tol * counts[i]
        cost[i] = total if total > tol else 0


def propose(signals: Tensor, dictionary: Tensor, codes: Codes, tol: float) -> Proposal:
    """Update ``(batch, atoms, d)`` dictionaries from the codes of ``(batch, n, d)`` signals."""
    if signals.shape[2] % LANES:
        signals = torch.nn.functional.pad(signals, (0, -signals.shape[2] % LANES))
    rows = signals.contiguous().numpy()
    found = [tensor.numpy() for tensor in (codes.indices, codes.values, codes.counts)]
    cost = np.empty(rows.shape[:2], rows.dtype)
    spans = [slice(*span) for span in split(rows.shape[1], 4096, 16)]

    def one_image(image: int) -> tuple[Array, Array]:
        tables = make_tables(dictionary[image].numpy(), tol)
        sums = make_sums(tables.atoms, len(spans))

        def measure(task: int) -> None:
            at, fit = (image, spans[task]), np.empty(rows.shape[2], rows.dtype)
            parts = (array[at] for array in found)
            _measure_span(rows[at], tables.atoms, *parts, tol, fit, sums[task], cost[at])

        parallel_map(measure, range(len(spans)))
        return conclude(tables, sums, dictionary.shape[1:])

    updated, stale = map(stack, zip(*map(one_image, range(len(rows))), strict=True))
    return Proposal(updated, stale, torch.from_numpy(cost))
