"""From a file of measurements, our own or another program's, to an ``Acquisition``."""

from dataclasses import replace
from pathlib import Path

from ...formats.arrays import ArrayFile, open_arrays
from ...formats.guards import Note, describe
from ...notes import note
from ..acquisition import Acquisition
from ..measurements import MeasurementFile, is_measurement_file, read_measurement_file
from ..operators import make_block_operator, open_operator_file
from ..options import (
    BLOCKS,
    FOREIGN,
    MASK,
    MATRIX,
    PICTURE,
    PIXELS,
    READINGS,
    SEEDED,
    SERIES,
    Options,
    flag,
)
from . import blocks, scans, whole_image

# Options about how a foreign file was measured or laid out. Our own file leaves none of that open.
_FOREIGN_ONLY = (
    "operator",
    "ordering",
    "mask",
    "joint_colour",
    "phi",
    "phi_layout",
    "pairs",
    "frames",
    "block_order",
)
# The kinds of input that another program's readings are, by their operator.
_KINDS = {
    "adaptive": (SEEDED,),
    "blocks": (SERIES, BLOCKS),
    "fourier": (MASK,),
    "pixels": (PIXELS, MASK),
}


def read_readings(path: Path, options: Options) -> Acquisition:
    """Read a file of measurements, and warn of the options that do not apply to it."""
    data = read_acquisition(path, options, note)
    if isinstance(data, MeasurementFile):  # whose reader has checked these against it
        unchecked = replace(options, size=None, channels=None, block_shape=None, pixel_order=None)
        unchecked.warn_of_unused([PICTURE])
    else:
        kinds = [PICTURE, FOREIGN, READINGS, *_KINDS.get(str(data.op.kind), (SERIES, SEEDED))]
        if BLOCKS in kinds:
            kinds.append(SEEDED if options.operator and not options.phi else MATRIX)
        options.warn_of_unused(kinds, path)
    return replace(data, options=options)


def read_acquisition(path: Path, options: Options, note: Note) -> Acquisition:
    """Read the measurements of one picture, or of many frames, from a file in any format.

    Our own file gives a ``MeasurementFile``, which also states the units.

    Args:
        path: the file that holds y.
        options: what the user said about it. The rest is inferred.
        note: is called with one line for each thing that was inferred.

    Raises:
        FileError: if the file is damaged, too large, ambiguous or at odds with the options.
    """
    with open_arrays(
        path, options.limits.samples, note, decimal=options.decimal, column=options.column
    ) as file:
        if is_measurement_file(file):
            contents = read_measurement_file(file, options.limits)
            _refuse_contradictions(contents, options)
            return contents
        acquisition = _read_foreign(file, options)
        leading_axes = acquisition.inputs.leading
        if acquisition.has_frames:
            options.limits.samples((*leading_axes, *acquisition.size))
        elif leading_axes not in ((1,), (3,)):
            raise ValueError(f"y must have 1 or 3 channels, got {describe(acquisition.y.shape)}")
        return acquisition


def _read_foreign(file: ArrayFile, options: Options) -> Acquisition:
    """Read another program's file, by where its operator comes from."""
    options.check_operator()
    if not options.is_blockwise:
        return whole_image.infer_acquisition(file, options)
    if options.joint_colour:
        raise ValueError("--joint-colour is for sampling; give --phi, whose shape shows it")
    if options.phi is not None:
        with open_operator_file(options.phi, options, note=file.note) as phi_file:
            return blocks.infer_with_stored_phi(file, phi_file, options=options)
    if options.operator is not None:
        op = make_block_operator(options, file.note)
        return blocks.infer_with_known_phi(file, op.phi.numpy(), options=options)
    describes_blocks = any(getattr(options, name) is not None for name in whole_image.BLOCK_OPTIONS)
    scan = None if describes_blocks else scans.find_scan(file, options)
    return scan or blocks.infer_with_stored_phi(file, file, options=options)


def _refuse_contradictions(contents: MeasurementFile, options: Options) -> None:
    """Refuse an option unless it repeats what our own file states."""
    order = getattr(contents.op, "order", None)
    stated: dict[str, object] = dict.fromkeys(_FOREIGN_ONLY)
    stated["size"] = contents.size
    stated["channels"] = contents.channels
    stated["block_shape"] = getattr(contents.op, "block_shape", None)
    stated["order"] = order
    stated["pixel_order"] = order
    for name, value in stated.items():
        if getattr(options, name) not in (None, value):
            subject = flag(name).removeprefix("--")
            raise ValueError(f"the file states its own {subject}; leave out {flag(name)}")
