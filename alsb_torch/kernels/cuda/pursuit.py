"""Orthogonal matching pursuit as a Triton kernel, in the form that ``reference/pursuit.py`` gives.

One program codes one signal, with its ``SLOTS × atoms`` directions in registers. A block's size is
a power of two, so the atoms are split into a *head* and a short *tail*: 320 are 256 and 64. Most
signals need few atoms, and a program with few slots is much cheaper. So there are two passes:

1. One program for each signal, with 8 slots. A signal that needs more is put in a queue.
2. A fixed number of programs with room for ``max_atoms``, which share out the queue. The host
   never reads the queue's length, and so never waits for the device.
"""

import functools
from typing import NamedTuple

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from ...runtime.precision import matmul
from ..contract import Codes, pursuit_limits
from ..patches import Signals
from .launching import block_size, kernel, launch
from .reading import item_offsets, signal_arguments, signal_offset

_FIRST_PASS_SLOTS = 8
_SECOND_PASS_PROGRAMS = 256
# The largest blocks that compile with no register spills.
_MOST_ATOMS = 1024
_MOST_SLOTS = 64
_LARGEST_STATE = 16384  # SLOTS × HEAD
_STATE_PER_WARP = 2048  # 64 registers in each of its 32 threads
_HEAD_WITH_TAIL = 256
_TAIL = 64
_LONGEST_IN_KERNEL = 128  # items; longer signals are correlated with the atoms by a matrix product
# The items of a signal that a program reads at once. The zeros of a code are also stored in one
# such block, so it is no less than _MOST_SLOTS.
_ITEMS = tl.constexpr(64)


class Fit(NamedTuple):
    """Coded signals.

    Attributes:
        codes: ``(batch, n, max_atoms)``.
        residuals: ``(batch, n, d)``, each signal less its fit.
        cost: ``(batch, n)``, as in an ``AtomUpdate``.
    """

    codes: Codes
    residuals: Tensor
    cost: Tensor


def pursue(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, cautious: bool = False
) -> Codes:
    """Code ``(batch, n, d)`` signals over ``(batch, atoms, d)`` unit atoms, by OMP."""
    return fit_rows(signals, dictionary, tol=tol, max_atoms=max_atoms, cautious=cautious).codes


def fit_rows(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, cautious: bool = False
) -> Fit:
    """Return :func:`fit_signals` for ``(batch, n, d)`` signals that share one tolerance."""
    tol = min(tol, torch.finfo(signals.dtype).max)
    ones = signals.new_ones(signals.shape[:2])
    listed = Signals.listed(signals)
    return fit_signals(listed, dictionary, tol, ones, max_atoms=max_atoms, cautious=cautious)


def fit_signals(
    signals: Signals,
    dictionary: Tensor,
    tol: float,
    factors: Tensor,
    max_atoms: int,
    cautious: bool,
) -> Fit:
    """Code float32 signals over ``(batch, atoms, d)`` unit atoms, each to ``tol · its factor``."""
    batch, atoms, length = dictionary.shape
    n = factors.numel() // batch
    dictionary = dictionary.contiguous()
    factors = factors.contiguous()
    passes = plan_passes(atoms, max_atoms)
    # Atoms of zeros fill the blocks. They are never chosen, and spare every load its mask.
    spare = passes[0]["HEAD"] + passes[0]["TAIL"] - atoms if passes else 0
    table = F.pad(dictionary.mT, (0, spare)) if spare else dictionary.mT
    table = table.contiguous()
    gram = matmul(table.mT, table)
    has_correlations = length > _LONGEST_IN_KERNEL and not signals.centred
    if has_correlations:
        table = matmul(signals.view.flatten(4).flatten(1, 3), table)

    values = factors.new_empty(batch, n, max_atoms)
    indices = torch.empty_like(values, dtype=torch.int32)
    counts = indices.new_empty(batch, n)
    residuals = factors.new_empty(batch, n, length)
    cost = factors.new_empty(batch, n)
    queue = indices.new_zeros(1 + batch * n) if len(passes) > 1 else counts  # one pass has none

    where_signals_lie = signal_arguments(signals)
    limits = pursuit_limits(factors.dtype, tol=0.0, cautious=cautious)
    for settings in passes:
        programs = batch * n
        if settings["SECOND_PASS"]:
            programs = min(programs, _SECOND_PASS_PROGRAMS)
        launch(
            pursuit_kernel,
            grid=(programs,),
            **where_signals_lie,
            usual_tol=float(tol),
            factors_ptr=factors,
            dictionary_ptr=dictionary,
            gram_ptr=gram,
            table_ptr=table,
            has_correlations=int(has_correlations),
            queue_ptr=queue,
            indices_ptr=indices,
            values_ptr=values,
            counts_ptr=counts,
            residuals_ptr=residuals,
            cost_ptr=cost,
            atoms=atoms,
            max_atoms=max_atoms,
            noise_floor=limits.noise_floor,
            min_pivot=limits.min_pivot,
            least_gain=limits.least_gain,
            damping=limits.damping,
            **settings,
        )
    codes = Codes(indices=indices, values=values, counts=counts, atoms=atoms)
    return Fit(codes, residuals, cost)


@functools.cache
def plan_passes(atoms: int, max_atoms: int) -> list[dict[str, int]]:
    """Return the launch settings of each pass; none if the state would not fit in registers."""
    atom_block = block_size(atoms, least=128)
    slots = block_size(max_atoms, least=min(32, _LARGEST_STATE // atom_block))
    if atom_block > _MOST_ATOMS or slots > _MOST_SLOTS or atom_block * slots > _LARGEST_STATE:
        return []
    head, tail = atom_block, 0
    if 0 < atoms - _HEAD_WITH_TAIL <= _TAIL:
        head, tail = _HEAD_WITH_TAIL, _TAIL
    passes = [_settings(head, tail, _FIRST_PASS_SLOTS, is_second_pass=False)]
    if max_atoms > _FIRST_PASS_SLOTS:
        passes.append(_settings(head, tail, slots, is_second_pass=True))
    return passes


def _settings(head: int, tail: int, slots: int, is_second_pass: bool) -> dict[str, int]:
    """Return the kernel's constants, and enough warps to hold its directions."""
    warps = max(1, head * slots // _STATE_PER_WARP)
    return {
        "HEAD": head,
        "TAIL": tail,
        "SLOTS": slots,
        "SECOND_PASS": is_second_pass,
        "num_warps": warps,
    }


def pursuit_fits(atoms: int, max_atoms: int) -> bool:
    """Tell whether choosing ``max_atoms`` of so many atoms fits in registers."""
    return bool(plan_passes(atoms, max_atoms))


def bytes_per_signal(dictionary: Tensor, max_atoms: int) -> int:
    """Estimate the memory for coding one more signal of each image, and for using its code."""
    batch, atoms, length = dictionary.shape
    numbers = 2 * length + 4 * max_atoms + atoms  # signal and residual; code; correlations
    return batch * numbers * dictionary.element_size()


@kernel
def pursuit_kernel(
    signals_ptr: tl.tensor,  # this and the next twelve: see reading.py
    n: tl.int32,
    layers: tl.int32,
    columns: tl.int32,
    length: tl.int32,
    height: tl.int32,
    width: tl.int32,
    image_step: tl.int64,
    row_step: tl.int64,
    frame_step: tl.int32,
    column_step: tl.int64,
    pitch: tl.int32,
    mean_share: tl.float32,
    usual_tol: tl.float32,
    factors_ptr: tl.tensor,  # (batch, n): on that tolerance
    dictionary_ptr: tl.tensor,  # (batch, atoms, length)
    gram_ptr: tl.tensor,  # (batch, k, k), for k = HEAD + TAIL
    table_ptr: tl.tensor,  # the (batch, n, k) correlations, or else Dᵀ: (batch, length, k)
    has_correlations: tl.int32,  # which of those two it is
    queue_ptr: tl.tensor,  # (1 + batch · n,): the queue's length, and then its signals
    indices_ptr: tl.tensor,  # out: (batch, n, max_atoms)
    values_ptr: tl.tensor,  # out: (batch, n, max_atoms)
    counts_ptr: tl.tensor,  # out: (batch, n)
    residuals_ptr: tl.tensor,  # out: (batch, n, length)
    cost_ptr: tl.tensor,  # out: (batch, n)
    atoms: tl.int32,
    max_atoms: tl.int32,
    noise_floor: tl.float32,  # this and the next three: see PursuitLimits
    min_pivot: tl.float32,
    least_gain: tl.float32,
    damping: tl.float32,
    HEAD: tl.constexpr,
    TAIL: tl.constexpr,
    SLOTS: tl.constexpr,
    SECOND_PASS: tl.constexpr,
) -> None:
    """Code signals, and store the code, the residual and the cost of each.

    Grid: in the first pass, program i takes signal i of the whole batch. In the second, program i
    of P takes the entries i, i + P, i + 2P, … of the queue.
    """
    task = tl.program_id(0)
    task_count = tl.load(queue_ptr) if SECOND_PASS else task + 1
    while task < task_count:
        signal = tl.load(queue_ptr + 1 + task) if SECOND_PASS else task
        image = (signal // n).to(tl.int64)
        signal_ptr = signals_ptr + image * image_step
        signal_ptr += signal_offset(signal % n, layers, columns, row_step, frame_step, column_step)
        signal = signal.to(tl.int64)
        tol = usual_tol * tl.load(factors_ptr + signal)
        mean, energy = _mean_and_energy(
            signal_ptr, length, height, width, frame_step, pitch, mean_share
        )

        # a = D x. A signal that is within its tolerance takes no atom, and does not need them.
        head = tl.zeros((HEAD,), tl.float32)
        tail = tl.zeros((TAIL if TAIL else 1,), tl.float32)
        if has_correlations:
            head, tail = _load_row(table_ptr + signal * (HEAD + TAIL), HEAD, TAIL)
        elif energy > tol:
            row_ptr = table_ptr + image * length * (HEAD + TAIL)
            for line in range(length // width):
                line_ptr = signal_ptr + line // height * frame_step + line % height * pitch
                for x in range(width):
                    item = tl.load(line_ptr + x) - mean
                    items_of_head, items_of_tail = _load_row(row_ptr, HEAD, TAIL)
                    head += item * items_of_head
                    tail += item * items_of_tail
                    row_ptr += HEAD + TAIL

        chosen, values, used = _choose_atoms(
            head=head,
            tail=tail,
            energy=energy,
            tol=tol,
            gram_ptr=gram_ptr + image * (HEAD + TAIL) * (HEAD + TAIL),
            atoms=atoms,
            max_atoms=max_atoms,
            noise_floor=noise_floor,
            min_pivot=min_pivot,
            least_gain=least_gain,
            damping=damping,
            HEAD=HEAD,
            TAIL=TAIL,
            SLOTS=SLOTS,
        )
        if used < 0:  # out of slots, which happens only in the first pass
            place = tl.atomic_add(queue_ptr, 1)
            tl.store(queue_ptr + 1 + place, task)
        else:
            # r = x − Dᵀα, one block of items at a time.
            slots = tl.arange(0, SLOTS)
            cost = used * tol
            for first in range(0, length, _ITEMS):
                items = first + tl.arange(0, _ITEMS)
                is_item = items < length
                offsets = item_offsets(items, height, width, frame_step, pitch)
                residual = tl.load(signal_ptr + offsets, mask=is_item, other=0.0)
                residual = tl.where(is_item, residual - mean, 0.0)
                for slot in range(used):
                    atom = image * atoms + _entry(chosen, slots == slot)
                    value = _entry(values, slots == slot)
                    atom_ptr = dictionary_ptr + atom * length
                    residual -= value * tl.load(atom_ptr + items, mask=is_item, other=0.0)
                tl.store(residuals_ptr + signal * length + items, residual, mask=is_item)
                cost += tl.sum(residual * residual, 0)
            tl.store(cost_ptr + signal, tl.where(cost <= tol, 0.0, cost))

            # The code, with zeros in its unused slots.
            code = signal * max_atoms
            tl.store(counts_ptr + signal, used)
            tl.store(indices_ptr + code + slots, chosen, mask=slots < used)
            tl.store(values_ptr + code + slots, values, mask=slots < used)
            all_slots = tl.arange(0, _ITEMS)
            is_unused = (all_slots >= used) & (all_slots < max_atoms)
            tl.store(indices_ptr + code + all_slots, 0, mask=is_unused)
            tl.store(values_ptr + code + all_slots, 0.0, mask=is_unused)
        task += tl.num_programs(0)


@triton.jit
def _entry(block: tl.tensor, is_wanted: tl.tensor) -> tl.tensor:
    """Return the one entry of a 1-D block at which the mask is true: blocks cannot be indexed."""
    return tl.sum(tl.where(is_wanted, block, 0), 0)


@triton.jit
def _load_row(
    row_ptr: tl.tensor, HEAD: tl.constexpr, TAIL: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return a number for each atom of the head, and of the tail. No tail is a single zero."""
    head = tl.load(row_ptr + tl.arange(0, HEAD))
    tail = tl.load(row_ptr + HEAD + tl.arange(0, TAIL)) if TAIL else tl.zeros((1,), tl.float32)
    return head, tail


@triton.jit
def _largest(correlations: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the first place of the largest magnitude in a 1-D block, and the value there."""
    size: tl.constexpr = correlations.shape[0]
    magnitudes = tl.abs(correlations)
    largest = tl.max(magnitudes, 0)
    # The lowest bit of a key carries the sign. With NaN, the last place is taken.
    keys = 2 * tl.arange(0, size) + (correlations < 0)
    key = tl.min(tl.where(magnitudes == largest, keys, 2 * size - 1), 0)
    return key // 2, tl.where(key % 2 == 1, -largest, largest)


@triton.jit
def _column(head: tl.tensor, tail: tl.tensor, atom: tl.tensor, TAIL: tl.constexpr) -> tl.tensor:
    """Return one atom's column of the ``(SLOTS, HEAD)`` and ``(SLOTS, TAIL)`` directions."""
    size: tl.constexpr = head.shape[1]
    if TAIL == 0 or atom < size:
        column = tl.sum(tl.where(tl.arange(0, size)[None, :] == atom, head, 0.0), 1)
    else:
        is_atom = tl.arange(0, tail.shape[1]) == atom - size
        column = tl.sum(tl.where(is_atom[None, :], tail, 0.0), 1)
    return column


@triton.jit
def _advance(
    correlations: tl.tensor,
    directions: tl.tensor,
    gram_row: tl.tensor,
    overlaps: tl.tensor,
    scale: tl.tensor,
    step: tl.tensor,
    best: tl.tensor,
    is_next_slot: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the head's or the tail's correlations and directions, once the best atom is taken."""
    direction = (gram_row - tl.sum(overlaps[:, None] * directions, 0)) * scale
    is_best = tl.arange(0, correlations.shape[0]) == best
    correlations = tl.where(is_best, 0.0, correlations - step * direction)
    return correlations, tl.where(is_next_slot[:, None], direction[None, :], directions)


@triton.jit
def _mean_and_energy(
    signal_ptr: tl.tensor,
    length: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    frame_step: tl.tensor,
    pitch: tl.tensor,
    mean_share: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return a signal's mean m, or zero if it is to keep its mean, and ‖x − m‖²."""
    mean = tl.zeros((), tl.float32)
    for first in range(0, length, _ITEMS):
        items = first + tl.arange(0, _ITEMS)
        offsets = item_offsets(items, height, width, frame_step, pitch)
        part = tl.load(signal_ptr + offsets, mask=items < length, other=0.0)
        mean += tl.sum(part, 0) * mean_share
    energy = tl.zeros((), tl.float32)
    for first in range(0, length, _ITEMS):
        items = first + tl.arange(0, _ITEMS)
        offsets = item_offsets(items, height, width, frame_step, pitch)
        part = tl.load(signal_ptr + offsets, mask=items < length, other=0.0)
        part -= mean
        energy += tl.sum(tl.where(items < length, part * part, 0.0), 0)
    return mean, energy


@triton.jit
def _choose_atoms(
    head: tl.tensor,
    tail: tl.tensor,
    energy: tl.tensor,
    tol: tl.tensor,
    gram_ptr: tl.tensor,
    atoms: tl.tensor,
    max_atoms: tl.tensor,
    noise_floor: tl.tensor,
    min_pivot: tl.tensor,
    least_gain: tl.tensor,
    damping: tl.tensor,
    HEAD: tl.constexpr,
    TAIL: tl.constexpr,
    SLOTS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Run the pursuit from a signal's correlations with the head and the tail, and its energy.

    Returns the ``(SLOTS,)`` chosen atoms, their coefficients, and their number. That number is −1
    if the signal needs more than ``SLOTS``.
    """
    slots = tl.arange(0, SLOTS)
    floor = energy * noise_floor
    head_directions = tl.zeros((SLOTS, HEAD), tl.float32)
    tail_directions = tl.zeros((SLOTS, tail.shape[0]), tl.float32)
    steps = tl.zeros((SLOTS,), tl.float32)
    chosen = tl.zeros((SLOTS,), tl.int32)
    used = tl.zeros((), tl.int32)
    goes_on = energy > tol
    while goes_on & (used < SLOTS):
        best, peak = _largest(head)
        if TAIL:
            best_of_tail, peak_of_tail = _largest(tail)
            is_in_tail = tl.abs(peak_of_tail) > tl.abs(peak)
            best = tl.where(is_in_tail, HEAD + best_of_tail, best)
            peak = tl.where(is_in_tail, peak_of_tail, peak)
        best = tl.minimum(best, atoms - 1)  # even if a correlation is NaN
        overlaps = _column(head_directions, tail_directions, best, TAIL)
        pivot = 1.0 - tl.sum(overlaps * overlaps, 0)
        goes_on = (peak * peak > floor) & (pivot > min_pivot)
        goes_on &= peak * peak >= least_gain * tol * pivot
        if goes_on:
            scale = 1.0 / tl.sqrt(pivot)
            step = peak * scale
            is_next_slot = slots == used
            head_row, tail_row = _load_row(gram_ptr + best * (HEAD + TAIL), HEAD, TAIL)
            head, head_directions = _advance(
                head, head_directions, head_row, overlaps, scale, step, best, is_next_slot
            )
            if TAIL:
                tail, tail_directions = _advance(
                    tail,
                    tail_directions,
                    tail_row,
                    overlaps,
                    scale,
                    step,
                    best - HEAD,
                    is_next_slot,
                )
            energy -= step * step
            damped_step = step * (step * step / (step * step + damping * tol))  # contract.damp
            steps = tl.where(is_next_slot, damped_step, steps)
            chosen = tl.where(is_next_slot, best, chosen)
            used += 1
            # The energy can reach zero early by rounding, so tol = 0 does not look at it.
            goes_on = ((energy > tol) | (tol == 0)) & (used < max_atoms)
    used = tl.where(goes_on, -1, used)

    # Back-substitution, U α = s, in place: from the last slot down, steps become coefficients.
    values = steps
    slot = used - 1
    while slot >= 0:
        is_slot = slots == slot
        factor_column = _column(head_directions, tail_directions, _entry(chosen, is_slot), TAIL)
        value = _entry(values, is_slot) / _entry(factor_column, is_slot)
        values = tl.where(slots < slot, values - value * factor_column, values)
        values = tl.where(is_slot, value, values)
        slot -= 1
    return chosen, values, used
