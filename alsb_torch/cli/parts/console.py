"""How the command prints: results on stdout, everything else on stderr, a line at a time."""

import contextlib
import io
import json
import logging
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...formats.guards import FileError, Note, cause_of
from ...kernels import BuildError
from ...notes import recording, warn
from ...runtime.allocation import is_out_of_memory

# The errors whose cause lies with the input or the machine. Any other is a bug of this package.
_EXPECTED_ERRORS = (ValueError, OSError, MemoryError, ImportError, BuildError)


def say(message: str) -> None:
    """Print a line to stderr, above any progress bar."""
    tqdm = sys.modules.get("tqdm")  # there can be a bar only if that is loaded
    if tqdm is None:
        print(message, file=sys.stderr)
    else:
        tqdm.tqdm.write(message, file=sys.stderr)


def notes_on(path: Path) -> Note:
    """Return a function that says a line about this file, after its name."""
    return lambda message: say(f"{path}: {message}")


def is_watched() -> bool:
    """Tell whether stderr is a terminal or a notebook's cell, and not a log or a pipe."""
    if sys.stderr is None:
        return False
    ancestry = type(sys.stderr).__mro__
    is_notebook = any(kind.__module__.startswith("ipykernel.") for kind in ancestry)
    return is_notebook or sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(label: str, is_shown: bool) -> Iterator[Callable[[Any], None]]:
    """Yield a callback for a recovery, which moves a bar."""
    from tqdm import tqdm

    # With any delay at all, the bar is first drawn at an update, when its total is known.
    with tqdm(desc=label, leave=False, disable=not is_shown, delay=1e-9) as bar:

        def move(progress: Any) -> None:
            bar.total = progress.iterations
            bar.update(progress.iteration - bar.n)

        yield move


def report(error: Exception, source: Path | None = None, after: str = "") -> None:
    """Print an error as one line. With ``ALSB_DEBUG=1``, raise it instead.

    ``source`` is the input that was being worked on, if any, and ``after`` ends the line.
    """
    if os.environ.get("ALSB_DEBUG") == "1":
        raise error
    say(f"error: {_describe_error(error, source)}{after}")


def _describe_error(error: Exception, source: Path | None) -> str:
    """Return the cause of an error, after the file that it concerns; or admit to a bug."""
    if isinstance(error, FileError):  # it names its own file, which may be Φ's or an output
        names_source = source is None or error.path == source
        return str(error) if names_source else f"{source}: {error}"

    cause = cause_of(error)
    if isinstance(error, _EXPECTED_ERRORS) or is_out_of_memory(error):
        subject = getattr(error, "filename", None) or source
        return f"{subject}: {cause}" if subject else cause

    when = "" if source is None else f" while working on {source}"
    return (
        f"internal error{when} ({type(error).__name__}: {cause}). This is a bug in alsb_torch; "
        "ALSB_DEBUG=1 shows the traceback for a report"
    )


def print_json(record: dict[str, Any]) -> None:
    """Print a record to stdout as one line of strict JSON, in which infinity is null."""
    strict = dict(record)
    for key, value in record.items():
        if isinstance(value, float) and not math.isfinite(value):
            strict[key] = None
    print(json.dumps(strict), flush=True)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show each note and each library's warning as one line, and silence the decoders' logs."""

    recording_thread = threading.current_thread()

    def show_warning(message: Warning | str, *location: Any, **more: Any) -> None:
        if threading.current_thread() is recording_thread:
            warn(str(message))
        else:
            say(f"warning: {message}")

    for library in ("tifffile", "imagecodecs", "PIL"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    with warnings.catch_warnings(), recording(say):
        warnings.showwarning = show_warning
        yield


def escape_unprintable_names() -> None:
    """Make stdout escape the letters of a file name that its encoding lacks, as stderr does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
