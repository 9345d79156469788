"""Which of ``alsb recover``'s recoveries an input needs."""

import argparse
from pathlib import Path

from ...formats import cfl
from ...formats.arrays import open_arrays
from ...formats.guards import FileError, ignore
from ...instruments.measurements import is_measurement_file
from ...instruments.selection import holds_kspace
from ...instruments.video.shots import holds_shots
from . import operator_flags, options
from .batch import Batch
from .file_recovery import FileRecovery
from .kspace_recovery import KSpaceRecovery
from .video_recovery import VideoRecovery

# Formats whose variables are listed without reading their values.
_BINARY_SUFFIXES = (cfl.SUFFIX, ".h5", ".hdf5", ".mat", ".npy", ".npz", ".pt", ".pth")
_OWN_SUFFIXES = {cfl.SUFFIX: "k-space", ".gif": "snapshots"}  # outputs that only one kind has


class Router:
    """Hands each input to the recovery for its kind."""

    def __init__(self, args: argparse.Namespace, files: Batch) -> None:
        self._args = args
        self._pictures = FileRecovery(args, files)
        self._kspace = KSpaceRecovery(args, files)
        self._video = VideoRecovery(args, files)

    def run(self, source: Path, output: Path, figure: Path | None) -> None:
        """Recover one file."""
        kind = self._kind(source)
        if _OWN_SUFFIXES.get(output.suffix.lower(), kind) != kind:
            owner = _OWN_SUFFIXES[output.suffix.lower()]
            raise FileError(output, f"only a recovery from {owner} is written as {output.suffix}")
        if kind == "k-space":
            self._kspace.run(source, output, figure)
        elif kind == "snapshots":
            self._video.run(source, output)
        else:
            self._pictures.run(source, output, figure)

    def _kind(self, source: Path) -> str:
        """Return what an input holds: ``"k-space"``, ``"snapshots"`` or ``"pictures"``."""
        args = self._args
        if args.operator == "snapshot":
            return "snapshots"
        if args.operator or args.phi or source.suffix.lower() not in _BINARY_SUFFIXES:
            return "pictures"
        hints = operator_flags.hints(args)
        limits = options.limits(args)
        with open_arrays(source, limits.samples, ignore, decimal=hints.decimal) as file:
            if not is_measurement_file(file) and holds_kspace(file, hints):
                return "k-space"
            return "snapshots" if holds_shots(file, hints) else "pictures"
