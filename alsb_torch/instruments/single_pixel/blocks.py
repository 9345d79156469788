"""Another program's readings of blocks through a matrix Φ, as an ``Acquisition``."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...calibration.order import surprise
from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Limits, Note, describe, reading
from ...operators.blocks import BlockCS
from ..acquisition import Acquisition
from ..options import Options
from ..selection import select_y, select_y_and_phi
from .arrangements import Arrangement, list_arrangements
from .axes import is_joint_colour, list_phi_axes
from .explanations import note_choice, note_tie, why_no_arrangement
from .missing import fill_missing
from .pairs import merge_mask_pairs
from .phi import check_mask_count, grey_operator, joint_operator, load_phi
from .ranking import best_arrangements
from .series import (
    ask_for_column,
    count_block_channels,
    count_mask_frames,
    masks_of_uneven_run,
    may_be_unrelated_signals,
    note_frames,
    split_frames,
)


def infer_with_stored_phi(y_file: ArrayFile, phi_file: ArrayFile, options: Options) -> Acquisition:
    """Return the acquisition whose y is in one file, and whose Φ is in the same or in another."""
    y_name, phi_name = select_y_and_phi(y_file, phi_file, options)
    phi = load_phi(phi_file, phi_name, options)
    _check_magnitude("Phi", phi)
    acquisition = _infer(y_file, y_name, phi, options=options)
    return _without_bias(acquisition, phi_file, weight_name=phi_name, limits=options.limits)


def infer_with_known_phi(file: ArrayFile, phi: Array, options: Options) -> Acquisition:
    """Return the acquisition whose y is in a file, and was measured through this Φ."""
    y_name = select_y(file, options, phi.shape)
    return _infer(file, y_name, phi, options=options)


def _infer(file: ArrayFile, y_name: str, phi: Array, options: Options) -> Acquisition:
    """Load y, and find what its axes and those of Φ mean."""
    y = file.load(y_name, options.limits.samples, missing_too=True)
    with reading(file.path):  # or an error would name Φ's file, which was opened last
        _check_magnitude("y", y)
        if options.size is not None:
            options.limits.image(options.size)
        if is_joint_colour(phi.shape):
            return _infer_joint(y, phi, options=options, note=file.note)
        return _infer_channelwise(y, phi, file, file.variables[y_name].columns, options)


def _check_magnitude(name: str, array: Array) -> None:
    """Refuse an array that would overflow, or vanish, in the float32 in which it is recovered."""
    peak = max(float(np.nanmax(array)), -float(np.nanmin(array)))
    float32 = np.finfo(np.float32)
    if peak > float(float32.max) or 0 < peak < float(float32.smallest_subnormal):
        raise ValueError(f"{name} reaches {peak:.2g}, which float32 cannot hold; rescale it")


def _infer_channelwise(
    y: Array, phi: Array, file: ArrayFile, columns: Sequence[str], options: Options
) -> Acquisition:
    """Return the acquisition of a grey Φ, which measured one channel or each of three.

    y is tried as one reading for each mask, as pairs, as frames, and as a run that was cut short or
    ran on. ``columns`` are its headers, if it is a table.
    """
    if not phi.any():
        raise ValueError("Phi is all zeros")
    convention = "column" if file.is_matlab else "row"

    def arrange(frame: Array) -> list[Arrangement]:
        settled = replace(options, channels=count_block_channels(frame, phi, columns, options))
        return list_arrangements(frame.shape, phi.shape, settled, convention)

    candidates = arrange(split_frames(y, options.frame_count)[0])
    most_noise = math.inf
    if options.demands_pairs or all(map(_overhangs, candidates)):
        merged = merge_mask_pairs(y, phi, options=options, note=file.note)
        if merged is not None:
            y, most_noise = merged
            columns = columns[: y.size // len(y)]  # two columns may have become one
            candidates = arrange(split_frames(y, options.frame_count)[0])
    if not candidates and options.frames is None:
        frame_count = count_mask_frames(y, phi, columns, options)
        if frame_count > 1:
            note_frames(frame_count, file.note)
            options = replace(options, frames=frame_count)
            candidates = arrange(split_frames(y, frame_count)[0])

    frames = split_frames(y, options.frame_count)
    mean_frame = frames.mean(0)  # which decides the arrangement
    if np.isnan(mean_frame).any():  # it lacks every reading that any frame does
        mean_frame = min(frames, key=lambda frame: np.isnan(frame).sum())
    if not candidates and (mask_count := masks_of_uneven_run(mean_frame, phi, options)):
        even_shape = [mask_count if length > 1 else 1 for length in mean_frame.shape]
        mean_frame = np.resize(mean_frame, even_shape)
        candidates = arrange(mean_frame)
    if not candidates:
        raise _refusal(mean_frame, phi, columns=columns, options=options)

    options.limits.image(candidates[0].size)
    check_mask_count(candidates[0].phi_axes.mask_count, options.limits)
    chosen, *tied = best_arrangements(mean_frame, phi, candidates)
    note_choice(
        chosen, y_shape=mean_frame.shape, phi_shape=phi.shape, options=options, note=file.note
    )
    note_tie(chosen, tied, file.note)

    op = grey_operator(chosen.phi_axes.as_matrix(phi), chosen.block_shape, chosen.pixel_order)
    block_list = np.concatenate([chosen.y_axes.as_block_list(frame) for frame in frames])
    y_on_grid = chosen.on_grid(torch.from_numpy(block_list)).contiguous()
    has_frames = len(frames) > 1
    return Acquisition(y_on_grid, op, chosen.size, most_noise=most_noise, has_frames=has_frames)


def _overhangs(arrangement: Arrangement) -> bool:
    """Tell whether it takes several blocks, although one has the pixels of the whole picture.

    That explains y poorly: it more likely holds two readings for each mask.
    """
    could_cover = math.prod(arrangement.block_shape) == math.prod(arrangement.size)
    return could_cover and arrangement.block_shape != arrangement.size


def _refusal(y: Array, phi: Array, columns: Sequence[str], options: Options) -> ValueError:
    """Return the error for arrays that allow no arrangement."""
    is_open = may_be_unrelated_signals(columns, options) and options.frames is None
    if is_open and any(len(y) % axes.mask_count == 0 for axes in list_phi_axes(phi.shape)):
        advice = "If they are blocks, give the --size that they fill"
        return ValueError(f"{ask_for_column(columns)}. {advice}")
    settled = replace(options, channels=count_block_channels(y, phi, columns, options))
    return ValueError(why_no_arrangement(y.shape, phi.shape, settled))


def _infer_joint(y: Array, phi: Array, options: Options, note: Note) -> Acquisition:
    """Return the acquisition of a convolution ``(M, 3, h, w)`` over three channels.

    y is its output for one picture: ``(M, rows, cols)`` or ``(rows, cols, M)``, maybe in a batch.
    """
    if options.frame_count > 1:
        raise ValueError("--frames is for grey pictures, but Phi measures colours together")
    op = joint_operator(phi, options.limits)
    mask_count = len(phi)
    if y.ndim == 4 and len(y) == 1:
        y = y[0]
    reading_axes = [
        axis
        for layout, axis in (("rows", -1), ("columns", 0))
        if y.ndim == 3 and y.shape[axis] == mask_count and options.y_layout in (None, layout)
    ]
    if len(reading_axes) != 1:
        raise ValueError(
            f"Phi ({describe(phi.shape)}) measures colours together, so y must be one image's "
            f"{mask_count} x rows x cols or rows x cols x {mask_count} (--y-layout); got "
            f"{describe(y.shape)}"
        )
    note(f"inferred: Phi ({describe(phi.shape)}) measures three channels together")
    y_on_grid = torch.from_numpy(y).movedim(reading_axes[0], -1).contiguous()
    _, size = op.check(y_on_grid.nan_to_num(), options.size)
    options.limits.image(size)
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
    bias_name = weight_name.removesuffix("weight") + "bias"
    bias = phi_file.variables.get(bias_name) if weight_name.endswith("weight") else None
    if bias is None or bias.shape != (len(op.phi),):
        return acquisition

    def surprise_of(y: Tensor) -> float:
        blocks = fill_missing(y.flatten(0, -2).numpy(), op.masks.flatten(1).numpy())
        return surprise(torch.from_numpy(blocks), op.masks)

    unbiased = acquisition.y - torch.from_numpy(phi_file.load(bias_name, limits.phi))
    if surprise_of(unbiased) >= surprise_of(acquisition.y):
        return acquisition
    phi_file.note(f"inferred: y includes the bias {bias_name!r}, which is removed")
    return replace(acquisition, y=unbiased)
