"""Measurements and matrices from other programs: infer what is clear, refuse what is not."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import torch

from ..calibration.order import surprise
from ..operators.blocks import BlockCS
from .arranging import arrange, operator
from .arrays import ArrayFile, open_arrays
from .finding import PHI, Y, by_name, by_shape
from .guards import Limits, Note, describe, reading
from .hints import Hints
from .measurements import Capture, is_ours, read_measurements
from .shapes import block_shapes, fits, phi_axes

# What a file of our own states, or has no room for.
_STATED = ("phi", "phi_layout", "pairs", "block_order")


@contextlib.contextmanager
def _open_phi(path: Path, hints: Hints, limits: Limits, note: Note) -> Iterator[ArrayFile]:
    def named(message: str) -> None:
        note(f"{message} (in {path.name})")

    with open_arrays(path, limits.phi, named, hints.decimal) as file:
        yield file


def _missing_phi(file: ArrayFile) -> ValueError:
    return ValueError(f"found no Phi among {file.contents()}; name it with --phi-name")


def read_operator(path: Path, order: str, hints: Hints, limits: Limits, note: Note) -> BlockCS:
    """Read Φ from a file of its own, with no y to go by."""
    with _open_phi(path, hints, limits, note) as file:
        name = by_name(file, PHI, hints.phi_name)
        if name is None:
            name = by_shape(file, PHI, lambda name: bool(phi_axes(file.variables[name].shape)))
        if name is None:
            raise _missing_phi(file)
        phi = file.load(name, limits.phi)
        for axes in phi_axes(phi.shape):
            if hints.phi_layout not in (None, axes.layout):
                continue
            if len(axes.mask) == 2:
                height, width = axes.mask if order == "row" else axes.mask[::-1]
            elif shapes := block_shapes(math.prod(axes.mask), 1, None):
                height, width = shapes[0]
            else:
                continue
            if (axes.layout, phi.ndim) != ("first", 2):
                where = f"{axes.readings} masks along its {axes.layout} axis (--phi-layout)"
                file.note(f"inferred: Phi ({describe(phi.shape)}) holds {where}")
            limits.phi((axes.readings,) * 2)  # the solver factors Φ Φᵀ
            return operator(axes.arrange(phi), (height, width), order)
        raise ValueError(
            f"Phi is {describe(phi.shape)}, but must be a stack of masks, or M x B*B for square "
            "blocks of side B"
        )


def _find_pair(file: ArrayFile, source: ArrayFile, hints: Hints) -> tuple[str, str]:
    """Return the names of y in ``file`` and of Φ in ``source``, which may be the same file."""
    together = file is source
    y = by_name(file, Y, hints.y_name)
    phi = by_name(source, PHI, hints.phi_name, (y or "") * together)

    def match(y: str, phi: str) -> bool:
        y_shape, phi_shape = file.variables[y].shape, source.variables[phi].shape
        return fits(y_shape, phi_shape) and not (together and y == phi)

    if y is None:
        phis = list(source.variables) if phi is None else [phi]
        with reading(file.path):
            y = by_shape(file, Y, lambda name: any(match(name, p) for p in phis), [phi] * together)
            if y is None:
                raise ValueError(f"found no y among {file.contents()}; name it with --y-name")
    if phi is None:
        phi = by_shape(source, PHI, lambda name: match(y, name), [y] * together)
    if phi is None:
        if together:
            raise ValueError("it holds no Phi; give --phi FILE" + " or --phi-name" * bool(y))
        raise _missing_phi(source)
    return y, phi


def _without_bias(data: Capture, source: ArrayFile, weight: str, limits: Limits) -> Capture:
    """Take away the bias of the layer that measured, if the readings show that it was added."""
    name, count = weight.removesuffix("weight") + "bias", len(data.op.phi)
    if not weight.endswith("weight") or name not in source.variables:
        return data
    if source.variables[name].shape != (count,):
        return data
    y = data.y - torch.from_numpy(source.load(name, limits.phi))
    kept, removed = (surprise(readings.flatten(0, 2), data.op.masks) for readings in (data.y, y))
    if removed >= kept:
        return data
    source.note(f"inferred: y includes the bias {name!r}, which is removed")
    return dataclasses.replace(data, y=y)


def _read_foreign(file: ArrayFile, source: ArrayFile, hints: Hints, limits: Limits) -> Capture:
    y_name, phi_name = _find_pair(file, source, hints)
    phi = source.load(phi_name, limits.phi)
    y, columns = file.load(y_name, limits.samples), file.variables[y_name].columns
    convention = "column" if file.is_matlab else "row"
    with reading(file.path):
        if hints.size:
            limits.image(hints.size)
        data = arrange(y, phi, columns, hints, convention, limits, file.note)
    return _without_bias(data, source, phi_name, limits)


def read_any(path: Path, hints: Hints, limits: Limits, note: Note) -> Capture:
    """Read measurements in any format. Only our own gives ``Measurements``, with their units."""
    with open_arrays(path, limits.samples, note, hints.decimal, hints.column) as file:
        if is_ours(file):
            data = read_measurements(file, limits)
            stated = {
                "size": data.size,
                "block_shape": data.op.block_shape,
                "channels": len(data.y),
            }
            stated |= {"order": data.op.order, "pixel_order": data.op.order}
            for name, value in (dict.fromkeys(_STATED) | stated).items():
                if getattr(hints, name) not in (None, value):
                    flag = name.replace("_", "-")
                    raise ValueError(f"the file states its own {flag}; leave out --{flag}")
            return data
        if hints.phi is None:
            return _read_foreign(file, file, hints, limits)
        with _open_phi(hints.phi, hints, limits, note) as source:
            return _read_foreign(file, source, hints, limits)
