"""Another program's readings through an operator that the flags describe, as an ``Acquisition``.

These operators measure the whole image and have no matrix: scrambled, Hadamard, Fourier and pixels.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Note, describe, ignore
from ...names import ORDERINGS
from ...operators.adaptive import AdaptiveCS
from ...operators.contract import Operator, budget
from ...solvers.repair import is_nearly
from ..acquisition import Acquisition
from ..operators import make_hadamard_operator, make_masked_operator, make_operator, read_mask
from ..options import Options, flag
from ..selection import select_y
from .fringes import infer_from_fringes
from .lists import infer_lists
from .ordering import settle_ordering
from .scans import infer_scan
from .series import as_planes, holds_frames
from .walsh_table import infer_from_table, may_be_walsh_table

BLOCK_OPTIONS = ("phi_layout", "y_layout", "block_shape", "pixel_order", "block_order")


def infer_acquisition(file: ArrayFile, options: Options) -> Acquisition:
    """Return the acquisition whose y is in the file, and whose operator the options name."""
    for name in BLOCK_OPTIONS:
        if getattr(options, name) is not None:
            raise ValueError(f"{flag(name)} does not apply to --operator {options.operator}")
    if options.operator == "pixels":
        return infer_scan(file, options)
    y_name = select_y(file, options)
    if options.operator == "fourier":
        return _infer_fourier(file, y_name, options=options)
    if options.operator == AdaptiveCS.kind:
        return _replayed(file.load(y_name, options.limits.samples), options)
    if may_be_walsh_table(file.variables[y_name].shape, options):
        return infer_from_table(file, y_name, options=options)
    return _infer_from_lists(file, y_name, options=options)


def _replayed(readings: Array, options: Options) -> Acquisition:
    """Return one picture's adaptive readings, with the operator that they chose."""
    size = options.required_size()
    options.limits.image(size)
    y = torch.from_numpy(readings).squeeze()
    op = AdaptiveCS.from_readings(y, size, options.subrate, 3 if options.joint_colour else None)
    return Acquisition(y if op.joint else y[None], op, size)


def _infer_fourier(file: ArrayFile, y_name: str, options: Options) -> Acquisition:
    """Read real readings of listed fringes, or complex spectra ``(H, W)``, maybe stacked."""
    mask = read_mask(options, file.note)
    y = file.load(y_name, options.limits.samples, complex_too=True, missing_too=True)
    if not np.iscomplexobj(y) and mask.ndim == 2 and 2 in mask.shape:
        options.limits.image(options.required_size())
        frequencies = mask if mask.shape[1] == 2 else mask.T
        columns = file.variables[y_name].columns
        return infer_from_fringes(y, frequencies, columns=columns, options=options, note=file.note)

    op = make_masked_operator(mask, options)
    spectra = as_planes(y, op.size)
    if spectra is None:
        raise ValueError(
            f"y is {describe(y.shape)}, but must be complex spectra of the mask's shape, "
            f"{describe(op.size)}"
        )
    has_frames = holds_frames(len(spectra), options, file.note)
    return Acquisition(torch.from_numpy(spectra), op, op.size, has_frames=has_frames)


def _infer_from_lists(file: ArrayFile, y_name: str, options: Options) -> Acquisition:
    """Read a y that lists one reading after another. Their number gives the subrate."""
    size = options.required_size()
    unknowns = math.prod(size) * (3 if options.joint_colour else 1)
    patterns = _most_patterns(unknowns, options)
    (y, most_noise), has_frames = infer_lists(
        file.load(y_name, options.limits.samples, missing_too=True),
        columns=file.variables[y_name].columns,
        patterns=patterns,
        options=options,
        note=file.note,
    )
    subrate = _infer_subrate(y.shape[1], patterns, unknowns, options=options, note=file.note)
    options = replace(options, subrate=subrate)
    op: Operator
    if options.operator == "hadamard":
        op = settle_ordering(
            y,
            lambda name: make_hadamard_operator(replace(options, ordering=name), file.note),
            names=ORDERINGS,
            given=options.ordering,
            note=file.note,
        )
    else:
        op = make_operator(options, file.note)
    if op.joint:
        if len(y) != 1:
            raise ValueError(
                f"--joint-colour gives one list of readings, but y holds {len(y)}; leave it out "
                "if the channels were measured one by one"
            )
        y = y[0]
    readings = torch.from_numpy(np.ascontiguousarray(y))
    return Acquisition(readings, op, size, most_noise=most_noise, has_frames=has_frames)


def _most_patterns(unknowns: int, options: Options) -> int:
    """Return the patterns of a complete run: by the subrate, a file of rows, or the size."""
    if options.subrate is not None:
        return budget(options.subrate, unknowns)
    if options.ordering not in (None, *ORDERINGS):
        return min(make_hadamard_operator(options, ignore).count, unknowns)
    return unknowns


def _infer_subrate(
    count: int, patterns: int, unknowns: int, *, options: Options, note: Note
) -> float:
    """Return the subrate at which the operator gives so many readings. An option must agree.

    A complete run of Hadamard ``patterns`` may have surplus readings, which calibration sorts out.
    """
    if options.operator == "hadamard" and count > patterns and is_nearly(count, patterns):
        return patterns / unknowns
    if count > unknowns:
        raise ValueError(
            f"y holds {count} readings, more than --size has pixels; are they --pairs or --frames?"
        )
    subrate = count / unknowns
    if options.subrate is None:
        note(f"inferred: {count} readings make a subrate of {subrate:.4g} (--subrate)")
    elif count != patterns:
        raise ValueError(
            f"--subrate {options.subrate:g} gives {patterns} readings, but y holds {count}"
        )
    return subrate
