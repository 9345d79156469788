"""The restart of stale atoms of ``reference/replacement.py``, in one kernel and with no sort."""

import torch
import torch.nn.functional as F
import triton.language as tl
from torch import Tensor

from ..contract import AtomUpdate
from ..patches import Signals
from .launching import blocks_for, kernel, launch
from .learning import atom_block, to_unit_norm
from .reading import item_offsets, signal_arguments, signal_offset

_ATOMS = tl.constexpr(1024)  # a block with an entry for each atom of the largest dictionary


def replace_stale(update: AtomUpdate, signals: Signals) -> Tensor:
    """Return the update's ``(batch, atoms, d)`` dictionaries, with their stale atoms replaced."""
    batch, atoms, length = update.dictionary.shape
    dictionary = update.dictionary.contiguous()
    run_length = blocks_for(update.cost.shape[1], atoms)
    costs, numbers = F.max_pool1d_with_indices(update.cost, [run_length], ceil_mode=True)
    result = torch.empty_like(dictionary)
    launch(
        replacement_kernel,
        grid=(batch * atoms,),
        **signal_arguments(signals),
        dictionary_ptr=dictionary,
        stale_ptr=update.stale.contiguous(),
        costs_ptr=costs.contiguous(),
        numbers_ptr=numbers.contiguous(),
        result_ptr=result,
        atoms=atoms,
        runs=costs.shape[1],
        ITEMS=atom_block(length),
    )
    return result


@kernel
def replacement_kernel(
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
    dictionary_ptr: tl.tensor,  # (batch, atoms, length)
    stale_ptr: tl.tensor,  # (batch, atoms)
    costs_ptr: tl.tensor,  # (batch, runs): of the candidates
    numbers_ptr: tl.tensor,  # (batch, runs): of the candidates, among the signals
    result_ptr: tl.tensor,  # out: (batch, atoms, length)
    atoms: tl.int32,
    runs: tl.int32,
    ITEMS: tl.constexpr,
) -> None:
    """Copy an atom; but for the k-th stale one, store the k-th costliest candidate at unit norm.

    Grid: one program for each atom of the batch.
    """
    task = tl.program_id(0).to(tl.int64)
    image = task // atoms
    first_of_image = image * atoms
    each = tl.arange(0, _ATOMS)  # atom, or run: there are no more runs than atoms
    items = tl.arange(0, ITEMS)
    is_item = items < length

    atom = tl.load(dictionary_ptr + task * length + items, mask=is_item, other=0.0)
    if tl.load(stale_ptr + task):
        # Strike out one candidate, the costliest left, for each stale atom before this one.
        is_earlier = each < task % atoms
        earlier_stale = tl.load(stale_ptr + first_of_image + each, mask=is_earlier, other=0)
        costs = tl.load(costs_ptr + image * runs + each, mask=each < runs, other=-1.0)
        for _ in range(tl.sum(earlier_stale.to(tl.int32), 0)):
            costs = tl.where(each == tl.argmax(costs, 0), -1.0, costs)
        if tl.max(costs, 0) > 0:
            # The two bounds keep the loads inside their arrays even if a cost is NaN.
            run = tl.minimum(tl.argmax(costs, 0), runs - 1)
            number = tl.minimum(tl.load(numbers_ptr + image * runs + run), n - 1).to(tl.int32)
            signal_ptr = signals_ptr + image * image_step
            signal_ptr += signal_offset(number, layers, columns, row_step, frame_step, column_step)
            offsets = item_offsets(items, height, width, frame_step, pitch)
            signal = tl.load(signal_ptr + offsets, mask=is_item, other=0.0)
            mean = tl.sum(signal, 0) * mean_share
            atom = to_unit_norm(tl.where(is_item, signal - mean, 0.0))
    tl.store(result_ptr + task * length + items, atom, mask=is_item)
