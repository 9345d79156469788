"""Another program's readings of blocks through a matrix Φ, as an ``Acquisition``."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...calibration.order import surprise
from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Limits, Note, describe, reading
from ...operators.blocks import BlockCS
from ...solvers.repair import is_nearly
from ..acquisition import Acquisition
from ..hints import Hints
from ..selection import select_y, select_y_and_phi
from .arrangements import Arrangement, list_arrangements
from .axes import is_joint_colour, list_phi_axes
from .channels import ask_for_column, infer_block_channels, may_be_unrelated_signals
from .explanations import note_choice, note_tie, why_no_arrangement
from .frames import count_mask_frames, note_frames, split_frames
from .pairs import merge_mask_pairs
from .phi import check_mask_count, grey_operator, joint_operator
from .ranking import best_arrangements


def infer_with_stored_phi(
    y_file: ArrayFile, phi_file: ArrayFile, hints: Hints, limits: Limits
) -> Acquisition:
    """Return the acquisition whose y is in one file, and whose Φ is in the same or in another."""
    y_name, phi_name = select_y_and_phi(y_file, phi_file, hints)
    phi = phi_file.load(phi_name, limits.phi)
    _check_magnitude("Phi", phi)
    acquisition = _infer(y_file, y_name, phi, hints=hints, limits=limits)
    return _without_bias(acquisition, phi_file, weight_name=phi_name, limits=limits)


def infer_with_known_phi(file: ArrayFile, phi: Array, hints: Hints, limits: Limits) -> Acquisition:
    """Return the acquisition whose y is in a file, and was measured through this Φ."""
    y_name = select_y(file, hints, phi.shape)
    return _infer(file, y_name, phi, hints=hints, limits=limits)


def _infer(file: ArrayFile, y_name: str, phi: Array, hints: Hints, limits: Limits) -> Acquisition:
    """Load y, and find what its axes and those of Φ mean."""
    y = file.load(y_name, limits.samples)
    with reading(file.path):  # or an error would name Φ's file, which was opened last
        _check_magnitude("y", y)
        if hints.size is not None:
            limits.image(hints.size)
        if is_joint_colour(phi.shape):
            return _infer_joint(y, phi, hints=hints, limits=limits, note=file.note)
        return _infer_channelwise(
            y,
            phi,
            columns=file.variables[y_name].columns,
            convention="column" if file.is_matlab else "row",
            hints=hints,
            limits=limits,
            note=file.note,
        )


def _check_magnitude(name: str, array: Array) -> None:
    """Refuse an array that would overflow, or vanish, in the float32 in which it is recovered."""
    peak = max(float(array.max()), -float(array.min()))
    float32 = np.finfo(np.float32)
    if peak > float(float32.max) or 0 < peak < float(float32.smallest_subnormal):
        raise ValueError(f"{name} reaches {peak:.2g}, which float32 cannot hold; rescale it")


def _infer_channelwise(
    y: Array,
    phi: Array,
    *,
    columns: Sequence[str],
    convention: str,
    hints: Hints,
    limits: Limits,
    note: Note,
) -> Acquisition:
    """Return the acquisition of a grey Φ, which measured one channel or each of three.

    Args:
        y, phi: the arrays as they are stored.
        columns: the headers, if y is a table.
        convention: the order in which the program that wrote y usually flattens an array.
    """
    if not phi.any():
        raise ValueError("Phi is all zeros")

    def list_candidates(y: Array, columns: Sequence[str]) -> list[Arrangement]:
        one_frame = split_frames(y, hints.frame_count)[0]
        settled = _with_channels(hints, y=one_frame, phi=phi, columns=columns)
        return list_arrangements(one_frame.shape, phi.shape, settled, convention=convention)

    candidates = list_candidates(y, columns)
    most_noise = math.inf
    if hints.demands_pairs or _leave_room_for_pairs(candidates):
        merged = merge_mask_pairs(y, phi, hints=hints, limits=limits, note=note)
        if merged is not None:
            y, most_noise = merged
            columns = columns[: y.size // len(y)]  # two columns may have become one
            candidates = list_candidates(y, columns)
    if not candidates and hints.frames is None:
        frame_count = count_mask_frames(y, phi, columns=columns, hints=hints)
        if frame_count is not None:
            note_frames(frame_count, note)
            hints = replace(hints, frames=frame_count)
            candidates = list_candidates(y, columns)

    frames = split_frames(y, hints.frame_count)
    one_frame = frames[0] if len(frames) == 1 else frames.mean(0)  # which decides the arrangement
    mask_count = None if candidates else _mask_count_of_uneven_run(one_frame, phi, hints)
    if mask_count is not None:  # arrange it as if it had a reading for each mask
        one_frame = np.resize(one_frame, mask_count)
        settled = _with_channels(hints, y=one_frame, phi=phi, columns=columns)
        candidates = list_arrangements(one_frame.shape, phi.shape, settled, convention=convention)
    if not candidates:
        raise _refusal(one_frame, phi, columns=columns, hints=hints)

    limits.image(candidates[0].size)
    check_mask_count(candidates[0].phi_axes.mask_count, limits)
    chosen, *tied = best_arrangements(one_frame, phi, candidates)
    note_choice(chosen, y_shape=one_frame.shape, phi_shape=phi.shape, hints=hints, note=note)
    note_tie(chosen, tied, note)

    op = grey_operator(chosen.phi_axes.as_matrix(phi), chosen.block_shape, chosen.pixel_order)
    if mask_count is None:
        block_list = np.concatenate([chosen.y_axes.as_block_list(frame) for frame in frames])
        y_on_grid = chosen.on_grid(torch.from_numpy(block_list)).contiguous()
    else:
        y_on_grid = torch.from_numpy(frames.reshape(len(frames), 1, 1, -1))
    has_frames = len(frames) > 1
    return Acquisition(y_on_grid, op, chosen.size, most_noise=most_noise, has_frames=has_frames)


def _mask_count_of_uneven_run(y: Array, phi: Array, hints: Hints) -> int | None:
    """Return the masks of Φ, if y is one list with somewhat more or fewer readings than that."""
    if y.size not in y.shape:
        return None
    for axes in list_phi_axes(phi.shape):
        if hints.phi_layout in (None, axes.layout) and is_nearly(y.size, axes.mask_count):
            return axes.mask_count
    return None


def _with_channels(hints: Hints, y: Array, phi: Array, columns: Sequence[str]) -> Hints:
    """Return the hints with the number of channels filled in, if the shapes cannot tell it."""
    if hints.frame_count > 1:
        return replace(hints, channels=1)
    return replace(hints, channels=infer_block_channels(y, phi, columns=columns, hints=hints))


def _leave_room_for_pairs(candidates: Sequence[Arrangement]) -> bool:
    """Tell whether no candidate explains y well, so that it may hold two readings for each mask.

    Where one mask has the pixels of the whole picture, several blocks that overhang the picture
    are a poor explanation.
    """
    for arrangement in candidates:
        could_cover = math.prod(arrangement.block_shape) == math.prod(arrangement.size)
        if not could_cover or arrangement.block_shape == arrangement.size:
            return False
    return True


def _refusal(y: Array, phi: Array, columns: Sequence[str], hints: Hints) -> ValueError:
    """Return the error for arrays that allow no arrangement."""
    if may_be_unrelated_signals(columns, hints) and hints.frames is None:
        one_column_fits = any(len(y) % axes.mask_count == 0 for axes in list_phi_axes(phi.shape))
        if one_column_fits:
            advice = "If they are blocks, give the --size that they fill"
            return ValueError(f"{ask_for_column(columns)}. {advice}")
    settled = _with_channels(hints, y=y, phi=phi, columns=columns)
    return ValueError(why_no_arrangement(y.shape, phi.shape, settled))


def _infer_joint(y: Array, phi: Array, hints: Hints, limits: Limits, note: Note) -> Acquisition:
    """Return the acquisition of a convolution ``(M, 3, h, w)`` over three channels.

    y is its output for one picture: ``(M, rows, cols)`` or ``(rows, cols, M)``, maybe in a batch.
    """
    if hints.frame_count > 1:
        raise ValueError("--frames is for grey pictures, but Phi measures colours together")
    op = joint_operator(phi, limits)
    mask_count = len(phi)
    if y.ndim == 4 and len(y) == 1:
        y = y[0]
    reading_axes = []
    for layout, axis in (("rows", -1), ("columns", 0)):
        if y.ndim == 3 and y.shape[axis] == mask_count and hints.y_layout in (None, layout):
            reading_axes.append(axis)
    if len(reading_axes) != 1:
        raise ValueError(
            f"Phi ({describe(phi.shape)}) measures colours together, so y must be one image's "
            f"{mask_count} x rows x cols or rows x cols x {mask_count} (--y-layout); got "
            f"{describe(y.shape)}"
        )
    note(f"inferred: Phi ({describe(phi.shape)}) measures three channels together")
    y_on_grid = torch.from_numpy(y).movedim(reading_axes[0], -1).contiguous()
    y_on_grid, size = op.check(y_on_grid, hints.size)
    limits.image(size)
    return Acquisition(y_on_grid, op, size)


def _without_bias(
    acquisition: Acquisition, phi_file: ArrayFile, weight_name: str, limits: Limits
) -> Acquisition:
    """Subtract the bias of a network's sampling layer from y, if that makes y more likely.

    Such a layer computes Φx + b, and its checkpoint has ``NAME.weight`` beside ``NAME.bias``. The
    y that was saved may or may not include b.
    """
    op = acquisition.op
    assert isinstance(op, BlockCS)
    if not weight_name.endswith("weight"):
        return acquisition
    bias_name = weight_name.removesuffix("weight") + "bias"
    bias = phi_file.variables.get(bias_name)
    if bias is None or bias.shape != (len(op.phi),):
        return acquisition

    unbiased = acquisition.y - torch.from_numpy(phi_file.load(bias_name, limits.phi))
    surprise_with_bias = surprise(acquisition.y.flatten(0, -2), op.masks)
    surprise_without = surprise(unbiased.flatten(0, -2), op.masks)
    if surprise_without >= surprise_with_bias:
        return acquisition
    phi_file.note(f"inferred: y includes the bias {bias_name!r}, which is removed")
    return replace(acquisition, y=unbiased)
