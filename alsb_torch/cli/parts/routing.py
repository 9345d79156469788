"""Which of ``alsb recover``'s recoveries an input needs."""

import argparse
from pathlib import Path

from ...io.arrays import open_arrays
from ...io.formats import cfl
from ...io.guards import FileError, ignore
from ...io.inference.selection import holds_kspace
from ...io.measurements import is_measurement_file
from . import operator_flags, options
from .batch import Batch
from .file_recovery import FileRecovery
from .kspace_recovery import KSpaceRecovery

# Formats whose variables are listed without reading their values.
_BINARY_SUFFIXES = (cfl.SUFFIX, ".h5", ".hdf5", ".mat", ".npy", ".npz", ".pt", ".pth")


class Router:
    """Hands each input to the recovery for its kind."""

    def __init__(self, args: argparse.Namespace, files: Batch) -> None:
        self._args = args
        self._pictures = FileRecovery(args, files)
        self._kspace = KSpaceRecovery(args, files)

    def run(self, source: Path, output: Path, figure: Path | None) -> None:
        """Recover one file."""
        if self._holds_kspace(source):
            self._kspace.run(source, output, figure)
        elif output.suffix.lower() == cfl.SUFFIX:
            raise FileError(output, "only a recovery from k-space is written as .cfl")
        else:
            self._pictures.run(source, output, figure)

    def _holds_kspace(self, source: Path) -> bool:
        """Tell whether an input is a scanner's k-space. With an operator named, none is."""
        args = self._args
        if args.operator or args.phi or source.suffix.lower() not in _BINARY_SUFFIXES:
            return False
        hints = operator_flags.hints(args)
        limits = options.limits(args)
        with open_arrays(source, limits.samples, ignore, decimal=hints.decimal) as file:
            return not is_measurement_file(file) and holds_kspace(file, hints)
