"""Orthogonal matching pursuit (OMP) on the CPU, one signal at a time with the atoms in the lanes.

The algorithm is the reference's: it keeps the correlations ``c = D r`` of the atoms with the
residual, and the energy ``‖r‖²``, but never ``r``. Here the directions are not normalised, which
saves a square root and a product a step. With ``G = D Dᵀ``, step ``n`` computes::

    j     = argmax |c|                     the atom
    Lₙₘ   = uₘ[j] / pₘ, for each m < n     a row of L in G[chosen, chosen] = L diag(p) Lᵀ
    pₙ    = 1 − Σₘ Lₙₘ uₘ[j]               the pivot: the atom's squared distance from the others
    uₙ    = G[j] − Σₘ Lₙₘ uₘ               the direction
    sₙ    = c[j] / pₙ                      the step
    c    −= sₙ uₙ,  ‖r‖² −= sₙ c[j]

At the end the coefficients solve ``Lᵀ α = s``.

Signals wait in a short queue, so that one matrix product gives the first correlations of all of
them while those still fit in the cache. ``learning.py`` and ``coding.py`` use the same queue.
"""

import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime import threads
from ..contract import Codes, PursuitLimits, pursuit_limits
from .arrays import Array, aligned_empty, aligned_zeros, round_up
from .jit import Kernel, helper
from .linalg import bind_product, multiply
from .simd import (
    LANES,
    WIDE,
    absolute,
    at_least,
    fma,
    lane_max,
    lane_sum,
    load,
    load_item,
    lowest_bit,
    max_abs,
    splat,
    store,
)

QUEUE_LENGTH = 36  # signals; six of the product's tall tiles

# The atoms are handled in runs of four vectors: enough to hide the latency of a multiply-add, and
# as many lanes as a bit mask has bits.
_RUN_VECTORS = 4
_RUN = _RUN_VECTORS * LANES

# Signals are shared between threads in spans. A thread gets several, as their costs differ.
_SHORTEST_SPAN = 1024  # signals
_LONGEST_SPAN = 65536
_SPANS_PER_THREAD = 8

_this_thread = threading.local()


class Tables(NamedTuple):
    """A dictionary ``D`` of atoms of length ``d``, laid out for the kernels.

    Zeros pad the number of atoms to ``k``, which is whole runs, and their length to ``w``, which
    is whole vectors.
    """

    atoms: Array  # (k, w): D
    panels: Array  # (k / WIDE, d, WIDE): Dᵀ, as the right-hand factor of a product
    gram: Array  # (k, k): D Dᵀ


class Queue(NamedTuple):
    """The signals that wait to be coded. Each has a *slot*: its row in all four arrays."""

    signals: Array  # (QUEUE_LENGTH + 1, w); the spare row takes stores that run past a signal's end
    energies: Array  # (QUEUE_LENGTH,): ‖signal‖²
    numbers: Array  # (QUEUE_LENGTH,): which of the caller's signals it is
    correlations: Array  # (QUEUE_LENGTH, k): c


class Pursuit(NamedTuple):
    """The state of one signal's pursuit, and in the end its code."""

    directions: Array  # (max_atoms, k + LANES): u
    peaks: Array  # (k / _RUN_VECTORS,): a vector for each run, the largest |c| in each lane
    factor: Array  # (max_atoms, max_atoms): L, with 1 / p on the diagonal
    chosen: Array  # (max_atoms,): the atoms
    values: Array  # (max_atoms,): the steps s, and in the end the coefficients α


def make_tables(dictionary: Array) -> Tables:
    """Lay out a dictionary of ``(atoms, d)`` with rows of unit norm."""
    count, length = dictionary.shape
    padded_count = round_up(count, _RUN)
    atoms = aligned_zeros((padded_count, round_up(length, LANES)), dictionary.dtype)
    atoms[:count, :length] = dictionary
    panels = aligned_empty((padded_count // WIDE, length, WIDE), dictionary.dtype)
    by_panel = atoms.reshape(len(panels), WIDE, -1)
    panels[:] = by_panel.transpose(0, 2, 1)[:, :length]
    gram = aligned_empty((padded_count, padded_count), dictionary.dtype)
    compute_gram = bind_product(atoms, panels, gram)
    compute_gram()
    return Tables(atoms, panels, gram)


def working_memory(tables: Tables, max_atoms: int) -> tuple[Queue, Pursuit]:
    """Return an empty queue and room for a pursuit. A thread keeps its own while they fit."""
    atoms, width = tables.atoms.shape
    dtype = tables.atoms.dtype
    sizes = (atoms, width, tables.panels.shape[1], max_atoms, dtype)
    if getattr(_this_thread, "sizes", None) != sizes:
        _this_thread.queue = Queue(
            signals=aligned_empty((QUEUE_LENGTH + 1, width), dtype),
            energies=aligned_empty((QUEUE_LENGTH,), np.float64),
            numbers=aligned_empty((QUEUE_LENGTH,), np.int64),
            correlations=aligned_empty((QUEUE_LENGTH, atoms), dtype),
        )
        _this_thread.pursuit = Pursuit(
            directions=aligned_empty((max_atoms, atoms + LANES), dtype),
            peaks=aligned_empty((atoms // _RUN_VECTORS,), dtype),
            factor=aligned_empty((max_atoms, max_atoms), dtype),
            chosen=aligned_empty((max_atoms,), np.int64),
            values=aligned_empty((max_atoms,), dtype),
        )
        _this_thread.sizes = sizes
    _this_thread.queue.signals.fill(0)
    return _this_thread.queue, _this_thread.pursuit


def as_whole_vectors(signals: Tensor) -> Array:
    """Return ``(..., d)`` signals as a contiguous ``(..., w)`` array, padded with zeros."""
    length = signals.shape[-1]
    missing = round_up(length, LANES) - length
    if missing:
        signals = torch.nn.functional.pad(signals, (0, missing))
    return signals.contiguous().numpy()


@helper
def copy_signal(signals: Array, number: int, waiting: Array, slot: int) -> float:
    """Copy ``signals[number]`` to ``waiting[slot]``, both ``(w,)``, and return its energy."""
    width = signals.shape[1]
    squares = splat(signals, 0)
    for at in range(0, width, LANES):
        entries = load(signals, number * width + at)
        store(waiting, slot * width + at, entries)
        squares = fma(entries, entries, squares)
    return lane_sum(squares)


@helper
def code_signal(
    correlations: Array,
    energy: float,
    tol: float,
    gram: Array,
    limits: PursuitLimits,
    pursuit: Pursuit,
) -> int:
    """Code one signal into ``pursuit.chosen`` and ``pursuit.values``; return the atoms used.

    The module's docstring has the equations. The steps are not functions of their own, because
    each level of helpers adds to the time to compile.

    Args:
        correlations: ``(k,)``, of the signal with the atoms. They are overwritten.
        energy: the signal's, which is above ``tol``.
        tol: the residual energy at which the signal is done.
        gram: ``(k, k)``, of the atoms.
        limits: the other reasons to stop.
        pursuit: working memory, and the result.
    """
    directions, peaks, factor, chosen, values = pursuit
    atoms = len(gram)
    max_atoms = len(values)
    pitch = directions.shape[1]
    noise_floor = limits.noise_floor * energy
    least_gain = limits.least_gain * tol
    damping = limits.damping * tol
    zero = splat(gram, 0)

    # Note the largest |c| in each lane, within each run and over all runs.
    overall_peaks = zero
    for run in range(0, atoms, _RUN):
        run_peaks = zero
        for at in range(0, _RUN, LANES):
            run_peaks = max_abs(run_peaks, load(correlations, run + at))
        store(peaks, run // _RUN_VECTORS, run_peaks)
        overall_peaks = max_abs(overall_peaks, run_peaks)

    used = 0
    while True:
        # Find the first run that holds the largest |c|, and the first such atom in it. No loop
        # ends early, since the processor could not predict where.
        largest = splat(gram, lane_max(overall_peaks))
        best_run = 0
        for run in range(atoms - _RUN, -1, -_RUN):
            if at_least(load(peaks, run // _RUN_VECTORS), largest):
                best_run = run
        mask = 0
        for at in range(0, _RUN, LANES):
            mask |= at_least(absolute(load(correlations, best_run + at)), largest) << at
        best = best_run + lowest_bit(mask) % _RUN  # with NaN the mask is empty: stay in the run
        correlation = load_item(correlations, best)

        # Extend L by a row, and stop if the atom would add too little.
        factor_row = used * max_atoms
        pivot = 1.0
        for earlier in range(used):
            overlap = load_item(directions, earlier * pitch + best)
            share = overlap * factor[earlier, earlier]
            store(factor, factor_row + earlier, share)
            pivot -= overlap * share
        square = correlation * correlation
        if not (square > noise_floor and pivot > limits.min_pivot and square >= least_gain * pivot):
            break

        # Take the atom.
        step = correlation / pivot
        gain = step * correlation
        store(factor, factor_row + used, 1 / pivot)
        store(chosen, used, best)
        store(values, used, step * (gain / (gain + damping)))
        energy -= gain
        if energy <= tol or used + 1 == max_atoms:
            used += 1
            break  # the last direction is never needed

        # Run by run: make its direction, take that out of the correlations, and note their peaks.
        minus_step = splat(gram, -step)
        overall_peaks = zero
        for run in range(0, atoms, _RUN):
            at = best * atoms + run
            direction0 = load(gram, at)
            direction1 = load(gram, at + LANES)
            direction2 = load(gram, at + 2 * LANES)
            direction3 = load(gram, at + 3 * LANES)
            for earlier in range(used):
                minus_share = splat(gram, -load_item(factor, factor_row + earlier))
                at = earlier * pitch + run
                direction0 = fma(minus_share, load(directions, at), direction0)
                direction1 = fma(minus_share, load(directions, at + LANES), direction1)
                direction2 = fma(minus_share, load(directions, at + 2 * LANES), direction2)
                direction3 = fma(minus_share, load(directions, at + 3 * LANES), direction3)
            at = run
            run_peaks = zero
            for direction in (direction0, direction1, direction2, direction3):
                store(directions, used * pitch + at, direction)
                remaining = fma(minus_step, direction, load(correlations, at))
                store(correlations, at, remaining)
                run_peaks = max_abs(run_peaks, remaining)
                at += LANES
            store(peaks, run // _RUN_VECTORS, run_peaks)
            overall_peaks = max_abs(overall_peaks, run_peaks)
        used += 1

    # Solve Lᵀ α = s by back-substitution.
    for last in range(used - 1, 0, -1):
        value = load_item(values, last)
        for earlier in range(last):
            values[earlier] -= value * factor[last, earlier]
    return used


@Kernel
def _code_span(
    signals: Array,
    start: int,
    stop: int,
    tables: Tables,
    limits: PursuitLimits,
    queue: Queue,
    pursuit: Pursuit,
    indices: Array,
    values: Array,
    counts: Array,
) -> None:
    """Code the rows ``start:stop`` of the ``(n, w)`` signals.

    The codes go into ``indices`` and ``values``, both ``(max_atoms, n)``, and ``counts``, ``(n,)``.
    Those hold zeros, which stay for a signal that is within the tolerance with no atom.
    """
    queued = 0
    for number in range(start, stop):
        energy = copy_signal(signals, number, waiting=queue.signals, slot=queued)
        store(queue.energies, queued, energy)
        store(queue.numbers, queued, number)
        if energy > limits.tol:
            queued += 1
        if queued < QUEUE_LENGTH and number < stop - 1:
            continue

        multiply(queue.signals, tables.panels, queue.correlations, rows=queued)
        for slot in range(queued):
            used = code_signal(
                correlations=queue.correlations[slot],
                energy=queue.energies[slot],
                tol=limits.tol,
                gram=tables.gram,
                limits=limits,
                pursuit=pursuit,
            )
            coded = queue.numbers[slot]
            counts[coded] = used
            for k in range(used):
                indices[k, coded] = pursuit.chosen[k]
                values[k, coded] = pursuit.values[k]
        queued = 0


def pursue(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, cautious: bool = False
) -> Codes:
    """Code ``(batch, n, d)`` signals over ``(batch, atoms, d)`` dictionaries of unit-norm atoms.

    A signal is done when its squared residual is at most ``tol``, or when it has ``max_atoms``.
    A ``cautious`` pursuit also stops at an atom that gains little, and damps the others.
    """
    batch, count, _ = signals.shape
    rows = as_whole_vectors(signals)
    tables = [make_tables(atoms) for atoms in dictionary.numpy()]
    limits = pursuit_limits(dictionary.dtype, tol, cautious)
    # The signals are the last axis. Few use many atoms, so most of this memory is never touched.
    indices = np.zeros((batch, max_atoms, count), np.int32)
    values = np.zeros((batch, max_atoms, count), rows.dtype)
    counts = np.zeros((batch, count), np.int32)

    def code(task: tuple[int, int, int]) -> None:
        image, start, stop = task
        queue, pursuit = working_memory(tables[image], max_atoms)
        _code_span(
            signals=rows[image],
            start=start,
            stop=stop,
            tables=tables[image],
            limits=limits,
            queue=queue,
            pursuit=pursuit,
            indices=indices[image],
            values=values[image],
            counts=counts[image],
        )

    most_spans = max(_SPANS_PER_THREAD * threads.count(), count // _LONGEST_SPAN)
    spans = threads.split(count, smallest=_SHORTEST_SPAN, most=most_spans)
    tasks = [(image, start, stop) for image in range(batch) for start, stop in spans]
    threads.parallel_map(code, tasks)
    return Codes(
        indices=torch.from_numpy(indices).mT,
        values=torch.from_numpy(values).mT,
        counts=torch.from_numpy(counts),
        atoms=dictionary.shape[1],
    )


def bytes_per_signal(dictionary: Tensor, max_atoms: int) -> int:
    """Return the working memory for one more signal: none, as the queue has a fixed length."""
    return 0
