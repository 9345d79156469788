"""Matching many inputs to their outputs, so that nothing is overwritten by accident."""

import argparse
import gc
import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ...formats.atomic import check_writable, identity, make_folder, protecting, refuse_input
from ...formats.guards import FileError, cause_of
from . import console

_MOST_LISTED = 5  # names in one message


def add_arguments(parser: argparse.ArgumentParser, default_output: str) -> None:
    """Add the flags for outputs. ``default_output`` is only shown in the help."""
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help=f"a file, or a folder for several; default: {default_output}",
    )
    parser.add_argument(
        "--skip-existing", action="store_true", help="leave out inputs whose output exists"
    )


class Batch:
    """The inputs of one run. A fault with one of them is reported, and the others go on.

    Args:
        paths: files and folders, as the user gave them.
        suffixes: of the files to take from a folder.
        side_inputs: other files that the run reads, such as Φ's. They are not taken from a folder,
            and never overwritten.

    Attributes:
        inputs: the files, each once.
        is_many: whether there may be several, so that the outputs need a folder.
    """

    def __init__(
        self, paths: Sequence[Path], suffixes: Sequence[str], side_inputs: Iterable[Path]
    ) -> None:
        self.is_many = len(paths) > 1 or paths[0].is_dir()
        self._has_failed = False
        side_inputs = list(side_inputs)
        side_identities = {identity(path) for path in side_inputs}
        files = []
        for path in paths:
            if not path.is_dir():
                files.append(path)
                continue
            try:
                listed = list_folder(path, suffixes)
            except FileError as error:
                self.fail(error, path)
            else:
                files += [file for file in listed if identity(file) not in side_identities]
        by_absolute_path = {os.path.abspath(file): file for file in files}
        self.inputs = list(by_absolute_path.values())
        self._read = [*side_inputs, *self.inputs]
        self._owners: dict[str, Path] = {}  # of the outputs that are claimed so far

    def outputs(self, target: str, suffix: str, allowed: Sequence[str]) -> dict[Path, Path]:
        """Return the path of each input's output.

        Args:
            target: a file, for a single input; or a folder, which is made if need be.
            suffix: of the outputs in a folder.
            allowed: the suffixes that a file may have.
        """
        if not self.inputs:
            return {}
        path = Path(target)
        names_a_file = path.suffix.lower() in allowed and not path.is_dir()
        if self.is_many and names_a_file:
            raise FileError(path, "several inputs need a folder for their outputs, not a file")
        if self.is_many or path.is_dir() or target.endswith(("/", os.sep)):
            make_folder(path)
            stems = zip(self.inputs, _distinct_stems(self.inputs), strict=True)
            return {source: path / (stem + suffix) for source, stem in stems}
        if not names_a_file:
            raise FileError(path, f"cannot write this format; use {', '.join(allowed)}")
        return {self.inputs[0]: path}

    def run(self, work: Callable[[Path], None]) -> int:
        """Call ``work`` with each input, and return the exit status."""
        with protecting(self._read):
            for source in self.inputs:
                try:
                    work(source)
                except BrokenPipeError:  # nobody reads the results any more, so the whole run ends
                    raise
                except Exception as error:
                    self.fail(error, source)
                if self.is_many:
                    gc.collect(0)  # the command has all but switched off automatic collection
        return 1 if self._has_failed else 0

    def claim(self, source: Path, targets: Sequence[Path], skip_existing: bool) -> bool:
        """Check that an input's outputs can be written. Return False if it is to be skipped."""
        places = Counter(os.path.realpath(target) for target in targets)
        for target in targets:
            place = os.path.realpath(target)
            if self._owners.setdefault(place, source) != source or places[place] > 1:
                raise FileError(target, "two outputs would share this file")
            refuse_input(target)
        if skip_existing and all(target.is_file() for target in targets):
            console.say(f"{source}: skipped, {targets[0]} exists")
            return False
        for target in targets:
            check_writable(target)
        return True

    def fail(self, error: Exception, source: Path) -> None:
        """Report an error, and make the exit status 1."""
        console.report(error, source)
        self._has_failed = True


def list_folder(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Return the files directly in a folder that have one of the suffixes, sorted by name.

    Hidden files are ignored, and the others that are left out are named on stderr.
    """
    try:
        visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise FileError(folder, cause_of(error)) from error
    found = [path for path in visible if path.suffix.lower() in suffixes and not path.is_dir()]
    if not found:
        raise FileError(folder, f"the folder holds no input ({' '.join(suffixes)})")

    headers = {path.with_suffix(".hdr") for path in found if path.suffix == ".cfl"}
    others = sorted(path.name for path in set(visible) - set(found) - headers)
    if len(others) > _MOST_LISTED:
        others = [*others[:_MOST_LISTED], "..."]
    if others:
        console.say(f"{folder}: passed over, as not an input: {', '.join(others)}")
    return found


def _distinct_stems(paths: Sequence[Path]) -> list[str]:
    """Return a name for each path: its stem; if shared, with its suffix; if still, with a hash."""
    from ...formats.arrays import ARRAY_SUFFIXES

    suffixes = [path.suffix.removeprefix(".") for path in paths]
    hashes = [hashlib.sha256(os.fsencode(os.path.abspath(path))).hexdigest()[:8] for path in paths]
    names = [path.stem for path in paths]
    are_arrays = [path.suffix.lower() in ARRAY_SUFFIXES for path in paths]
    names = _extend_shared(names, suffixes, are_arrays)
    return _extend_shared(names, hashes, are_arrays)


def _extend_shared(names: list[str], endings: list[str], are_arrays: list[bool]) -> list[str]:
    """Add its ending to each name that could be confused with another, or with another's frame."""
    folded = [unicodedata.normalize("NFC", name).casefold() for name in names]
    uses = Counter(folded)
    may_have_frames = {key for key, flag in zip(folded, are_arrays, strict=True) if flag}
    extended = []
    for name, key, ending in zip(names, folded, endings, strict=True):
        frame = re.fullmatch(r"(.*)_frame\d+", key)
        is_shared = uses[key] > 1 or (frame is not None and frame[1] in may_have_frames)
        extended.append(f"{name}_{ending}" if is_shared else name)
    return extended
