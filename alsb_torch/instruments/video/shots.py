"""Shots and their masks from a file: the field's ``meas``, ``mask`` and ``orig``, or our own."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...formats.arrays import Array, ArrayFile, open_arrays
from ...formats.guards import Limits, describe, reading
from ...notes import note
from ...operators.snapshot import SnapshotCS
from ..acquisition import Acquisition
from ..measurements import is_measurement_file, read_measurement_file
from ..operators import open_operator_file
from ..options import FOREIGN, MASK, VIDEO, Options
from ..selection import select_masks, select_shots

_TRUTH = "orig"
_LEAST_SIDE = 8  # pixels; smaller arrays may have the shapes of shots and masks by chance


def holds_shots(file: ArrayFile, options: Options) -> bool:
    """Tell whether a file, for which no operator is named, holds snapshots.

    It does if it has a stack that is named like masks, and pictures of their size, or if ``--mask``
    is given. A scan that skips pixels has one mask, and a single-pixel camera a reading for each.
    """
    if is_measurement_file(file):
        kind = file.variables.get("operator")
        return kind is not None and not kind.shape and kind.load().tolist() == SnapshotCS.kind
    if options.mask is not None:
        return True
    shapes = {name: each.shape for name, each in file.variables.items() if not each.is_complex}
    stacks = [name for name, shape in shapes.items() if len(shape) == 3 and min(shape) > 1]
    masks = [name for name in stacks if re.search("mask", name, re.IGNORECASE)]
    if len(masks) != 1:
        return False
    mask_shape = shapes.pop(masks[0])
    size = max(mask_shape[:2], mask_shape[1:], key=min)
    (count,) = set(mask_shape) - set(size) or set(size[:1])
    pictures = [shape for shape in shapes.values() if len(shape) in (2, 3)]
    if min(size) >= _LEAST_SIDE and any(size in (each[:2], each[-2:]) for each in pictures):
        return "meas" in shapes or count < min(size)
    # A `meas` with no reading for each mask is a shot of the wrong size, and is refused as that.
    meas = shapes.get("meas", ())
    is_picture = len(meas) in (2, 3) and min(meas[:2]) >= _LEAST_SIDE
    return is_picture and count < min(size) and count not in meas and 2 * count not in meas


def read_shots(path: Path, options: Options) -> Acquisition:
    """Read the ``(shots, H, W)`` of a file. The masks lie beside them, or in ``options.mask``."""
    limits = options.limits
    with open_arrays(path, limits.samples, note, decimal=options.decimal) as file:
        if is_measurement_file(file):
            return _read_own(file, options)
        y_name = select_shots(file, options)
        y = file.load(y_name, limits.samples, missing_too=True)
        if options.mask is None:
            masks = file.load(select_masks(file, options, shots=y_name), limits.samples)
        else:
            masks = _read_masks(options)
        shots, masks = _with_stacks_first(y, masks, prefers_last=file.is_matlab)
        limits.image(masks.shape[1:])
        limits.samples((len(shots), *masks.shape))  # the result
        op = SnapshotCS(torch.from_numpy(masks))
        count = "1 shot" if len(shots) == 1 else f"{len(shots)} shots"
        note(f"inferred: {count} of {describe(op.size)}, each of {len(masks)} frames (--operator)")
        truth = _read_truth(file, op, most_frames=len(shots) * len(masks), limits=limits)
        options.warn_of_unused([VIDEO, FOREIGN, MASK], path)
        return Acquisition(torch.from_numpy(shots), op, op.size, truth=truth, options=options)


def read_frame_masks(options: Options, size: tuple[int, int]) -> Tensor:
    """Return the ``(T, H, W)`` masks of the file ``options.mask``, for frames of this size."""
    assert options.mask is not None
    masks = _read_masks(options)
    with reading(options.mask):
        return torch.from_numpy(_with_stacks_first(np.empty(size), masks, prefers_last=False)[1])


def _read_masks(options: Options) -> Array:
    """Return the stack in the file ``options.mask``."""
    assert options.mask is not None
    with open_operator_file(options.mask, options, note=note) as file:
        return file.load(select_masks(file, options), options.limits.samples)


def _read_own(file: ArrayFile, options: Options) -> Acquisition:
    """Read our own file, which leaves nothing to infer."""
    if options.mask is not None:
        raise ValueError("the file states its own masks; leave out --mask")
    contents = read_measurement_file(file, options.limits)
    if not isinstance(contents.op, SnapshotCS):
        raise ValueError("the file states its own operator; leave out --operator")
    options.warn_of_unused([VIDEO])
    return replace(contents, options=options)


def _stack_first(array: Array, size: tuple[int, ...], prefers_last: bool) -> Array | None:
    """Return ``(H, W)``, ``(n, H, W)`` or ``(H, W, n)`` as ``(n, H, W)``; None for other shapes."""
    if array.shape == size:
        return array[None]
    is_first = array.ndim == 3 and array.shape[1:] == size
    if array.ndim == 3 and array.shape[:2] == size and (prefers_last or not is_first):
        return np.ascontiguousarray(np.moveaxis(array, -1, 0))
    return array if is_first else None


def _with_stacks_first(y: Array, masks: Array, prefers_last: bool) -> tuple[Array, Array]:
    """Return ``(shots, H, W)`` and ``(T, H, W)``. The size is the larger that the two can share."""
    if masks.ndim != 3:
        raise ValueError(
            f"the masks are {describe(masks.shape)}, but a snapshot needs one for each frame. For "
            "a single mask, give --operator pixels or fourier"
        )
    for size in sorted([masks.shape[:2], masks.shape[1:]], key=min, reverse=True):
        shots = _stack_first(y, size, prefers_last)
        stack = _stack_first(masks, size, prefers_last)
        if shots is not None and stack is not None:
            return shots, stack
    raise ValueError(
        f"the masks ({describe(masks.shape)}) do not fit the pictures ({describe(y.shape)}): both "
        "must have the same height and width"
    )


def _read_truth(file: ArrayFile, op: SnapshotCS, most_frames: int, limits: Limits) -> Tensor | None:
    """Return the frames of ``orig``, if the file has it and it fits the shots."""
    if len(getattr(file.variables.get(_TRUTH), "shape", ())) != 3:
        return None
    stored = file.load(_TRUTH, limits.samples)
    frames = _stack_first(stored, op.size, prefers_last=file.is_matlab)
    if frames is None:
        file.note(
            f"passed over: {_TRUTH!r} is {describe(stored.shape)}, and not of the shots' size"
        )
        return None
    return torch.from_numpy(frames[:most_frames])
