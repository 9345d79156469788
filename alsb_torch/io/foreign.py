"""Measurements and matrices from other programs: infer what is clear, refuse what is not."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..sensing import BlockCS, block_grid
from .arrays import Array, ArrayFile, open_arrays
from .guards import Limits, Note, describe
from .images import FLOAT_DEPTH
from .measurements import Measurements, is_ours, make_operator, read_measurements

_Y_NAMES, _PHI_NAMES = ("Y", "y"), ("Phi", "phi", "A")
# A usual range, and between which values the brightest block's mean points to it.
_RANGES = ((1.0, 0.0, 1.25), (255.0, 16.0, 320.0), (65535.0, 5200.0, 82000.0))


@dataclass(frozen=True)
class Hints:
    """What the user said about a file. None means "infer it"."""

    phi: Path | None = None
    y_name: str | None = None
    phi_name: str | None = None
    size: tuple[int, int] | None = None
    order: str | None = None
    y_layout: str | None = None
    data_range: float | None = None
    noise_std: float | None = None
    decimal: str | None = None


def _is_square(number: int) -> bool:
    return math.isqrt(number) ** 2 == number


def _as_matrix(phi: Array, note: Note) -> Array:
    """Return Φ with one measurement a row."""
    shape = phi.shape
    if phi.ndim in (3, 4) and shape[-1] == shape[-2] and math.prod(shape[1:-2]) == 1:
        note(f"inferred: Phi ({describe(shape)}) holds {shape[0]} masks")
        return phi.reshape(len(phi), -1)
    if phi.ndim == 2 and shape[0] > shape[1] and _is_square(shape[0]):
        note(f"inferred: Phi ({describe(shape)}) is transposed, with one measurement a column")
        return phi.T
    if phi.ndim != 2 or not _is_square(shape[1]):
        raise ValueError(
            f"Phi is {describe(shape)}, but must be M x B*B for square blocks of side B"
        )
    return phi


def read_operator(path: Path, order: str, hints: Hints, limits: Limits, note: Note) -> BlockCS:
    """Read Φ from a file of its own."""

    def named(message: str) -> None:
        note(f"{message} (in {path.name})")

    with open_arrays(path, limits.phi, named, hints.decimal) as file:
        name = file.find("Phi", _PHI_NAMES, hints.phi_name, "--phi-name")
        name = file.only("Phi", "--phi-name") if name is None else name
        return make_operator(_as_matrix(file.load(name, limits.phi), named), order, limits)


def _measurement_axis(shape: tuple[int, ...], count: int, hints: Hints, note: Note) -> int | None:
    """Find the axis of length M: the last, or the one before the blocks."""
    axes = {"rows": len(shape) - 1, "columns": max(len(shape) - 3, 0)}
    fits = [name for name, at in axes.items() if shape[at] == count]
    fits = [name for name in fits if hints.y_layout in (None, name)]
    if len(fits) == 2 and math.prod(shape) > 1 and len(shape) > 1:
        raise ValueError(
            f"y is {describe(shape)}, so a block may be a row or a column of it; give "
            "--y-layout rows or --y-layout columns"
        )
    if fits and hints.y_layout is None and len(shape) > 1:
        note(f"inferred: the blocks' measurements are the {fits[0]} of y ({describe(shape)})")
    return axes[fits[0]] if fits else None


def _arrange(y: Array, op: BlockCS, hints: Hints, note: Note) -> tuple[Array, tuple[int, int]]:
    """Return y as ``(channels, rows, cols, M)``, and the image's size."""
    count, side = len(op.phi), op.block_size
    axis = _measurement_axis(y.shape, count, hints, note) if 1 <= y.ndim <= 4 else None
    if axis is not None:
        y = np.moveaxis(y, axis, -1)
    elif y.size in y.shape and y.size % count == 0:
        note("inferred: y lists the measurements block after block")
    else:
        raise ValueError(
            f"y ({describe(y.shape)}) does not fit Phi ({describe(op.phi.shape)}), which gives "
            f"{count} measurements a block"
        )
    if axis is not None and y.ndim > 2:
        y, size = y.reshape(-1, *y.shape[-3:]), hints.size
    elif (blocks := y.size // count) == 1 or hints.size:
        size = hints.size
        rows, columns = block_grid(size or (side, side), op.block_shape)
        if rows * columns != blocks:
            raise ValueError(
                f"--size {describe(size or ())} takes {rows * columns} blocks of {side}x{side}, "
                f"but y holds {blocks}"
            )
        by_row = op.order == "row"
        y = y.reshape(1, *((rows, columns) if by_row else (columns, rows)), count)
        y = y if by_row else y.swapaxes(1, 2)
    else:
        guess = f" (if square, {describe([math.isqrt(blocks) * side] * 2)})" * _is_square(blocks)
        raise ValueError(
            f"y holds {blocks} blocks of {side}x{side}; give --size HEIGHTxWIDTH{guess}"
        )
    if size is None:
        size = y.shape[1] * side, y.shape[2] * side
        note(f"inferred: the size is {describe(size)}, the whole block grid (--size)")
    return y, size


def _infer_range(y: Tensor, op: BlockCS, note: Note) -> float:
    """Judge the range by the block means, fitted to Φ's response to a flat block."""
    response = op.phi.double().sum(1)
    sees_mean = response.square().sum() > 1e-6 * op.phi.square().sum()
    means = y.double() @ response / response.square().sum()
    low, high = float(means.min()), float(means.max())
    for white, least, most in _RANGES:
        if sees_mean and low >= -0.25 * white and least <= max(high, 0) <= most:
            note(f"inferred: pixels run from 0 to {white:g} (--data-range)")
            return white
    seen = f"block means run from {low:.3g} to {high:.3g}" if sees_mean else "Phi is blind to means"
    raise ValueError(f"the value of white is unclear ({seen}); give --data-range")


def _read_foreign(file: ArrayFile, hints: Hints, limits: Limits) -> Measurements:
    note = file.note
    name = file.find("y", _Y_NAMES, hints.y_name, "--y-name")
    if name is None and set(file.variables) & set(_PHI_NAMES):
        raise ValueError(f"found no y among {file.contents()}; name it with --y-name")
    name = file.only("y", "--y-name") if name is None else name
    order = hints.order or ("column" if file.is_matlab else "row")
    if hints.order is None:
        reason = ", as in MATLAB" if file.is_matlab else ""
        note(f"inferred: {order}-major pixels and blocks{reason} (--order)")
    if hints.phi is not None:
        op = read_operator(hints.phi, order, hints, limits, note)
    elif (phi_name := file.find("Phi", _PHI_NAMES, hints.phi_name, "--phi-name")) is not None:
        op = make_operator(_as_matrix(file.load(phi_name, limits.phi), note), order, limits)
    else:
        raise ValueError("it holds no Phi; give --phi FILE" + " or --phi-name" * bool(name))
    if hints.size:
        limits.image(hints.size)
    arranged, size = _arrange(file.load(name, limits.samples), op, hints, note)
    limits.image(size)
    y = torch.from_numpy(np.ascontiguousarray(arranged))
    white = hints.data_range or _infer_range(y, op, note)
    depth = next((bits for bits in range(9, 17) if white == 2**bits - 1), 8)
    depth = FLOAT_DEPTH if depth == 8 and white > 256 else depth
    return Measurements(y, op, size, white, depth, hints.noise_std or 0.0)


def read_any(path: Path, hints: Hints, limits: Limits, note: Note) -> Measurements:
    """Read measurements in our format or any other."""
    with open_arrays(path, limits.samples, note, hints.decimal) as file:
        if not is_ours(file):
            return _read_foreign(file, hints, limits)
        data = read_measurements(file, limits)
        stored = {"phi": None, "size": data.size, "order": data.op.order}
        for name, value in stored.items():
            if getattr(hints, name) not in (None, value):
                raise ValueError(f"the file states its own {name}; leave out --{name}")
        return dataclasses.replace(
            data,
            data_range=hints.data_range or data.data_range,
            noise_std=data.noise_std if hints.noise_std is None else hints.noise_std,
        )
