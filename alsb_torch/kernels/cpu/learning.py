"""The dictionary update of approximate K-SVD on the CPU, fused with the coding.

As soon as a signal is coded, with coefficients ``α`` and residual ``r``, it is added to two sums
for each atom ``j`` that it uses: the *pull* ``Σ αⱼ r`` and the *energy* ``Σ αⱼ²``. So the codes
are never stored. In the end each atom becomes ``dⱼ + pull / energy``, scaled to unit norm.

The sums are the *usage*, ``(k, w + LANES)`` in the sizes of ``pursuit.Tables``. An atom's row
starts with its pull, and its last entry is its energy. Each task has its own usage, and those are
added in order, so the result does not depend on the number of threads.
"""

import math

import numpy as np
from torch import Tensor

from ...runtime import threads
from ..contract import DUPLICATE_COSINE, AtomUpdate, PursuitLimits, pursuit_limits
from .arrays import Array, aligned_empty, as_batch
from .jit import Kernel, helper
from .linalg import add_to, clear, multiply
from .pursuit import (
    QUEUE_LENGTH,
    Pursuit,
    Queue,
    Tables,
    as_whole_vectors,
    code_signal,
    copy_signal,
    make_tables,
    working_memory,
)
from .simd import (
    LANES,
    absolute,
    at_least,
    fma,
    lane_sum,
    load,
    load_item,
    lowest_bit,
    splat,
    store,
)

# Each span of signals is a task, with a usage to clear and to add: so spans are long and few.
_SHORTEST_SPAN = 2048  # signals
_MOST_SPANS = 16

_COSINE_SLACK = 1e-4  # covers the rounding errors in a bound on the cosine of two atoms


def make_usages(tables: Tables, tasks: int) -> Array:
    """Return a usage for each task, ``(tasks, k, w + LANES)``. A task clears its own."""
    atoms, width = tables.atoms.shape
    return aligned_empty((tasks, atoms, width + LANES), tables.atoms.dtype)


@helper
def record_usage(
    signal: Array, atoms: Array, chosen: Array, values: Array, used: int, fit: Array, usage: Array
) -> float:
    """Add a coded signal to the usage, and return the energy ``‖signal − fit‖²`` of its residual.

    Args:
        signal: ``(w,)``.
        atoms: ``(k, w)``, the dictionary.
        chosen: the atoms of the signal's code.
        values: their coefficients.
        used: how many of those there are.
        fit: ``(w,)``, which receives the approximation ``values @ atoms[chosen]``.
        usage: ``(k, w + LANES)``.
    """
    width = atoms.shape[1]
    pitch = usage.shape[1]
    squares = splat(usage, 0)
    for at in range(0, width, LANES):
        approximation = splat(usage, 0)
        for k in range(used):
            entries = load(atoms, chosen[k] * width + at)
            approximation = fma(splat(usage, values[k]), entries, approximation)
        store(fit, at, approximation)
        residual = load(signal, at) - approximation
        squares = fma(residual, residual, squares)
        for k in range(used):
            pull_at = chosen[k] * pitch + at
            store(usage, pull_at, fma(splat(usage, values[k]), residual, load(usage, pull_at)))
    for k in range(used):
        energy_at = chosen[k] * pitch + pitch - 1
        value = values[k]
        store(usage, energy_at, load_item(usage, energy_at) + value * value)
    return lane_sum(squares)


@Kernel
def _update_atoms(atoms: Array, gram: Array, usages: Array, moves: Array, stale: Array) -> None:
    """Update the atoms in place, and mark those that are unused or repeat an earlier one.

    Args:
        atoms: ``(k, w)``.
        gram: ``(k, k)``, of the atoms before the update.
        usages: ``(tasks, k, w + LANES)``, which are overwritten.
        moves: ``(k,)`` zeros, which receive the distance that each atom moves.
        stale: receives a mark for each atom of the dictionary, without the padding.
    """
    usage = usages[0]
    for task in range(1, len(usages)):
        add_to(usage, usages[task])

    width = atoms.shape[1]
    pitch = usage.shape[1]
    zero = splat(atoms, 0)
    for atom in range(len(stale)):
        atom_at = atom * width
        pull_at = atom * pitch
        energy = load_item(usage, pull_at + pitch - 1)
        is_stale = energy == 0
        if not is_stale:
            # Put atom + pull / energy in the pull's place, and then copy it back with unit norm.
            squares = zero
            for at in range(0, width, LANES):
                pull = load(usage, pull_at + at)
                pulled = fma(splat(atoms, 1 / energy), pull, load(atoms, atom_at + at))
                store(usage, pull_at + at, pulled)
                squares = fma(pulled, pulled, squares)
            scale = splat(atoms, 1 / math.sqrt(lane_sum(squares)))
            squares = zero
            for at in range(0, width, LANES):
                updated = load(usage, pull_at + at) * scale
                change = updated - load(atoms, atom_at + at)
                squares = fma(change, change, squares)
                store(atoms, atom_at + at, updated)
            moves[atom] = math.sqrt(lane_sum(squares))

        # The cosine of two atoms changes by at most the sum of their moves. That rules out nearly
        # all pairs, and only the rest are compared.
        limit = splat(atoms, DUPLICATE_COSINE - _COSINE_SLACK - moves[atom])
        for first in range(0, atom, LANES):
            old_cosines = absolute(load(gram, atom * len(gram) + first))
            suspects = at_least(old_cosines + load(moves, first), limit)
            while suspects:
                other = first + lowest_bit(suspects)
                suspects &= suspects - 1  # clears that bit
                terms = zero
                for at in range(0, width, LANES):
                    terms = fma(load(atoms, atom_at + at), load(atoms, other * width + at), terms)
                if other < atom and abs(lane_sum(terms)) > DUPLICATE_COSINE:
                    is_stale = True
        stale[atom] = is_stale


def update_dictionary(tables: Tables, usages: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the updated dictionary, of ``shape = (atoms, d)``, and which atoms are stale.

    ``tables`` and ``usages`` are overwritten.
    """
    count, length = shape
    moves = np.zeros(len(tables.atoms), tables.atoms.dtype)
    stale = np.empty(count, bool)
    _update_atoms(atoms=tables.atoms, gram=tables.gram, usages=usages, moves=moves, stale=stale)
    return tables.atoms[:count, :length], stale


@Kernel
def _learn_span(
    signals: Array,
    tables: Tables,
    limits: PursuitLimits,
    queue: Queue,
    pursuit: Pursuit,
    fit: Array,
    usage: Array,
    cost: Array,
) -> None:
    """Code ``(n, w)`` signals, and fill ``usage`` from them.

    ``cost``, ``(n,)`` zeros, receives ``‖r‖² + tol × atoms used`` for each signal that is not
    within the tolerance with no atom. ``fit``, ``(w,)``, is working memory.
    """
    clear(usage)
    queued = 0
    for number in range(len(signals)):
        energy = copy_signal(signals, number, waiting=queue.signals, slot=queued)
        store(queue.energies, queued, energy)
        store(queue.numbers, queued, number)
        if energy > limits.tol:
            queued += 1
        if queued < QUEUE_LENGTH and number < len(signals) - 1:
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
            error = record_usage(
                signal=queue.signals[slot],
                atoms=tables.atoms,
                chosen=pursuit.chosen,
                values=pursuit.values,
                used=used,
                fit=fit,
                usage=usage,
            )
            cost[queue.numbers[slot]] = error + max(limits.tol, 0) * used
        queued = 0


def _learn_image(
    signals: Array, dictionary: Array, limits: PursuitLimits, max_atoms: int
) -> tuple[Array, Array, Array]:
    """Return the fields of an ``AtomUpdate`` for one image's ``(n, w)`` signals."""
    spans = threads.split(len(signals), smallest=_SHORTEST_SPAN, most=_MOST_SPANS)
    tables = make_tables(dictionary)
    usages = make_usages(tables, len(spans))
    cost = np.zeros(len(signals), signals.dtype)

    def learn_span(task: int) -> None:
        start, stop = spans[task]
        queue, pursuit = working_memory(tables, max_atoms)
        _learn_span(
            signals=signals[start:stop],
            tables=tables,
            limits=limits,
            queue=queue,
            pursuit=pursuit,
            fit=np.empty(signals.shape[1], signals.dtype),
            usage=usages[task],
            cost=cost[start:stop],
        )

    threads.parallel_map(learn_span, range(len(spans)))
    updated, stale = update_dictionary(tables, usages, dictionary.shape)
    return updated, stale, cost


def learn(signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int) -> AtomUpdate:
    """Code ``(batch, n, d)`` signals, and update the ``(batch, atoms, d)`` dictionaries."""
    limits = pursuit_limits(dictionary.dtype, tol, cautious=False)
    results = [
        _learn_image(rows, atoms, limits=limits, max_atoms=max_atoms)
        for rows, atoms in zip(as_whole_vectors(signals), dictionary.numpy(), strict=True)
    ]
    updated, stale, cost = zip(*results, strict=True)
    return AtomUpdate(as_batch(updated), as_batch(stale), as_batch(cost))
