"""The dictionary update of ``reference/learning.py``, from codes that stay sparse.

    dⱼ ← dⱼ + Σᵢ αᵢⱼ rᵢ / Σᵢ αᵢⱼ²,    scaled to unit norm.

The numerator is an atom's *pull*, and the denominator its *energy*. One kernel makes partial sums
of both, each over a *share* of the signals; a second adds those up and updates the atoms; a third
marks the stale ones. No sum is made by atomic additions, so the same input gives the same bits.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...runtime import memory
from ..contract import DUPLICATE_COSINE, AtomUpdate
from ..reference.learning import join_chunks
from . import pursuit
from .launching import block_size, blocks_for, kernel, launch

_LONGEST_ATOM = 256  # items: a program holds a whole atom, or several, in registers
_SIGNALS_PER_SHARE = 512  # or more, if that would give more than _MOST_SHARES
_MOST_SHARES = 128
# The blocks of the product (atoms × signals) @ (signals × items). tl.dot needs sides of 16 or more.
_ATOMS = tl.constexpr(32)
_SIGNALS = tl.constexpr(16)
_ITEMS = tl.constexpr(64)
_COMPARED = tl.constexpr(16)  # atoms that are compared with another at once


class Usage(NamedTuple):
    """The sums over some coded signals that the update needs.

    Attributes:
        sums: ``(batch, shares, atoms, d + 1)``: each atom's pull, and then its energy.
        cost: ``(batch, n)``, as in an ``AtomUpdate``.
    """

    sums: Tensor
    cost: Tensor


def learn(signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int) -> AtomUpdate:
    """Code ``(batch, n, d)`` signals, and update the ``(batch, atoms, d)`` dictionaries."""

    def usage_of_chunk(start: int, stop: int) -> Usage:
        fit = pursuit.fit_rows(signals[:, start:stop], dictionary, tol=tol, max_atoms=max_atoms)
        return measure_usage(fit)

    signal_bytes = pursuit.bytes_per_signal(dictionary, max_atoms)
    usages = memory.in_chunks(usage_of_chunk, signals.shape[1], signal_bytes, signals.device)
    return update_atoms(dictionary, list(usages))


def measure_usage(fit: pursuit.Fit) -> Usage:
    """Return each atom's pull and energy, summed over each share of these coded signals."""
    codes = fit.codes
    batch, n, length = fit.residuals.shape
    shares = min(blocks_for(n, _SIGNALS_PER_SHARE), _MOST_SHARES)
    sums = fit.cost.new_empty(batch, shares, codes.atoms, length + 1)
    atom_blocks = blocks_for(codes.atoms, _ATOMS.value)
    item_blocks = blocks_for(length, _ITEMS.value)
    launch(
        usage_kernel,
        grid=(batch * shares, atom_blocks, item_blocks),
        indices_ptr=codes.indices,
        values_ptr=codes.values,
        counts_ptr=codes.counts,
        residuals_ptr=fit.residuals,
        sums_ptr=sums,
        n=n,
        shares=shares,
        atoms=codes.atoms,
        max_atoms=codes.indices.shape[2],
        length=length,
    )
    return Usage(sums, fit.cost)


def update_atoms(dictionary: Tensor, usages: list[Usage]) -> AtomUpdate:
    """Update every atom from the usages of consecutive chunks of signals, and mark the stale."""
    batch, atoms, length = dictionary.shape
    sums = join_chunks([usage.sums for usage in usages])
    cost = join_chunks([usage.cost for usage in usages])
    updated = dictionary.new_empty(batch, atoms, length)
    energies = dictionary.new_empty(batch, atoms)
    stale = torch.empty_like(energies, dtype=torch.bool)
    launch(
        update_kernel,
        grid=(batch * atoms,),
        dictionary_ptr=dictionary.contiguous(),
        sums_ptr=sums,
        updated_ptr=updated,
        energies_ptr=energies,
        shares=sums.shape[1],
        atoms=atoms,
        length=length,
        ITEMS=atom_block(length),
    )
    launch(
        stale_kernel,
        grid=(batch * atoms,),
        updated_ptr=updated,
        energies_ptr=energies,
        stale_ptr=stale,
        atoms=atoms,
        length=length,
        duplicate=DUPLICATE_COSINE,
        ITEMS=atom_block(length),
    )
    return AtomUpdate(updated, stale, cost)


def atom_block(length: int) -> int:
    """Return the size of a block that holds a whole atom of so many items."""
    return block_size(length, least=64)


def learning_fits(atoms: int, length: int, max_atoms: int = 1) -> bool:
    """Tell whether the kernels that learn such a dictionary fit in registers."""
    return length <= _LONGEST_ATOM and pursuit.pursuit_fits(atoms, max_atoms)


@kernel
def usage_kernel(
    indices_ptr: tl.tensor,  # (batch, n, max_atoms)
    values_ptr: tl.tensor,  # (batch, n, max_atoms)
    counts_ptr: tl.tensor,  # (batch, n)
    residuals_ptr: tl.tensor,  # (batch, n, length)
    sums_ptr: tl.tensor,  # out: (batch, shares, atoms, length + 1)
    n: tl.int32,
    shares: tl.int32,
    atoms: tl.int32,
    max_atoms: tl.int32,
    length: tl.int32,
) -> None:
    """Sum αᵢⱼ rᵢ and αᵢⱼ² over one share of an image's signals i.

    Grid: ``(batch · shares, blocks of atoms, blocks of items)``. Blocks of signals are dealt to the
    shares in turn. For each, a program makes its own atoms' codes dense, and multiplies.
    """
    task = tl.program_id(0).to(tl.int64)
    image = task // shares
    share = tl.program_id(0) % shares
    own_atoms = tl.program_id(1) * _ATOMS + tl.arange(0, _ATOMS)
    items = tl.program_id(2) * _ITEMS + tl.arange(0, _ITEMS)
    is_item = items < length

    pull = tl.zeros((_ATOMS, _ITEMS), tl.float32)
    energy = tl.zeros((_ATOMS,), tl.float32)
    for first in range(share * _SIGNALS, n, shares * _SIGNALS):
        numbers = first + tl.arange(0, _SIGNALS)
        signals = image * n + numbers
        counts = tl.load(counts_ptr + signals, mask=numbers < n, other=0)
        longest_code = tl.max(counts, 0)
        if longest_code > 0:
            dense = tl.zeros((_ATOMS, _SIGNALS), tl.float32)
            for slot in range(longest_code):
                entries = signals * max_atoms + slot
                chosen = tl.load(indices_ptr + entries, mask=slot < counts, other=-1)
                values = tl.load(values_ptr + entries, mask=slot < counts, other=0.0)
                dense += tl.where(own_atoms[:, None] == chosen[None, :], values[None, :], 0.0)
            offsets = signals[:, None] * length + items[None, :]
            is_needed = (counts > 0)[:, None] & is_item[None, :]
            residuals = tl.load(residuals_ptr + offsets, mask=is_needed, other=0.0)
            pull = tl.dot(dense, residuals, pull, input_precision="ieee")
            energy += tl.sum(dense * dense, 1)

    row_ptrs = sums_ptr + (task * atoms + own_atoms) * (length + 1)
    is_atom = own_atoms < atoms
    tl.store(row_ptrs[:, None] + items[None, :], pull, mask=is_atom[:, None] & is_item[None, :])
    # Every block of items has the same energies, so only the first stores them.
    tl.store(row_ptrs + length, energy, mask=is_atom & (tl.program_id(2) == 0))


@kernel
def update_kernel(
    dictionary_ptr: tl.tensor,  # (batch, atoms, length)
    sums_ptr: tl.tensor,  # (batch, shares, atoms, length + 1)
    updated_ptr: tl.tensor,  # out: (batch, atoms, length)
    energies_ptr: tl.tensor,  # out: (batch, atoms)
    shares: tl.int32,
    atoms: tl.int32,
    length: tl.int32,
    ITEMS: tl.constexpr,
) -> None:
    """Add up an atom's shares, and store atom + pull / energy at unit norm, and the energy.

    Grid: one program for each atom of the batch.
    """
    task = tl.program_id(0).to(tl.int64)
    image = task // atoms
    atom = task % atoms
    items = tl.arange(0, ITEMS)
    is_item = items < length

    pull = tl.zeros((ITEMS,), tl.float32)
    energy = tl.zeros((), tl.float32)
    for share in range(shares):
        row_ptr = sums_ptr + ((image * shares + share) * atoms + atom) * (length + 1)
        pull += tl.load(row_ptr + items, mask=is_item, other=0.0)
        energy += tl.load(row_ptr + length)

    before = tl.load(dictionary_ptr + task * length + items, mask=is_item, other=0.0)
    after = to_unit_norm(before + pull / tl.where(energy == 0, 1.0, energy))
    tl.store(updated_ptr + task * length + items, after, mask=is_item)
    tl.store(energies_ptr + task, energy)


@kernel
def stale_kernel(
    updated_ptr: tl.tensor,  # (batch, atoms, length)
    energies_ptr: tl.tensor,  # (batch, atoms)
    stale_ptr: tl.tensor,  # out: (batch, atoms)
    atoms: tl.int32,
    length: tl.int32,
    duplicate: tl.float32,
    ITEMS: tl.constexpr,
) -> None:
    """Mark an atom whose energy is zero, or whose |cosine| with an earlier one is too high.

    Grid: one program for each atom of the batch.
    """
    task = tl.program_id(0).to(tl.int64)
    earlier_count = tl.program_id(0) % atoms
    first_of_image = task - earlier_count
    items = tl.arange(0, ITEMS)
    is_item = items < length
    atom = tl.load(updated_ptr + task * length + items, mask=is_item, other=0.0)

    largest_cosines = tl.zeros((_COMPARED,), tl.float32)
    for first in range(0, earlier_count, _COMPARED):
        others = first_of_image + first + tl.arange(0, _COMPARED)
        offsets = others[:, None] * length + items[None, :]
        is_needed = (others < task)[:, None] & is_item[None, :]
        earlier = tl.load(updated_ptr + offsets, mask=is_needed, other=0.0)
        cosines = tl.sum(earlier * atom[None, :], 1)
        largest_cosines = tl.maximum(largest_cosines, tl.abs(cosines))

    is_unused = tl.load(energies_ptr + task) == 0
    is_duplicate = tl.max(largest_cosines, 0) > duplicate
    tl.store(stale_ptr + task, is_unused | is_duplicate)


@triton.jit
def to_unit_norm(atom: tl.tensor) -> tl.tensor:
    """Return a 1-D block divided by its norm. A block of zeros stays."""
    norm = tl.sqrt(tl.sum(atom * atom, 0))
    return atom / tl.where(norm == 0, 1.0, norm)
