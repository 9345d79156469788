"""``load``: from any file that the command takes to an ``Acquisition``."""

import os
from pathlib import Path
from typing import Any

from .formats import cfl
from .formats.arrays import open_arrays
from .formats.detection import HDF5_SUFFIXES
from .formats.guards import ignore, reading
from .formats.vendors import refuse_raw_scan
from .instruments.acquisition import Acquisition
from .instruments.contract import Instrument
from .instruments.mri.instrument import Scanner
from .instruments.options import TABLE, Options, parse
from .instruments.pictures.instrument import Camera
from .instruments.values import values_file
from .instruments.video.instrument import SnapshotCamera
from .notes import recording

# Each is offered a file, or an acquisition, in turn. The last takes any.
INSTRUMENTS: tuple[type[Instrument], ...] = (Scanner, SnapshotCamera, Camera)
# Formats whose variables are listed without reading their values. Only these are offered.
_BINARY_SUFFIXES = (cfl.SUFFIX, *HDF5_SUFFIXES, ".mat", ".npy", ".npz", ".pt", ".pth")


def load(path: str | os.PathLike[str], **options: Any) -> Acquisition:
    """Read measurements and their operator from a file; or sample an image file.

    Whatever the options leave open is inferred, and ``solve`` reports it. An option that does not
    apply to the file gives a warning. A file that is damaged, too large or ambiguous raises a
    ``ValueError`` with the cause. The options are the command's flags, with ``_`` for ``-``:
    """
    return read(Path(path), Options(**parse(options)))


if load.__doc__:  # Python's -OO removes it
    load.__doc__ += "".join(f"\n    - {name}: {row.help}" for name, row in TABLE.items())


def read(path: Path, options: Options) -> Acquisition:
    """Do what :func:`load` does, with options that are parsed already."""
    path = values_file(str(path))
    with reading(path):
        refuse_raw_scan(path)
    with recording() as record:
        data = _instrument_for(path, options).read(path, options)
    data.files = tuple(file.absolute() for file in (path, *options.files, *data.files))
    data.notes = tuple(record.lines)
    if data.family != "kspace":
        data.y = data.without_first_axis()
    return data


def _instrument_for(path: Path, options: Options) -> type[Instrument]:
    """Return the instrument that the options name, or else the first that the file suits."""
    if options.operator == "snapshot":
        return SnapshotCamera
    if options.operator or options.phi or path.suffix.lower() not in _BINARY_SUFFIXES:
        return Camera
    with open_arrays(path, options.limits.samples, ignore, decimal=options.decimal) as file:
        return next(each for each in INSTRUMENTS if each.holds(file, options))
