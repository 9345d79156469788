"""Telling what was found, guessed or doubted, without printing.

A *note* is one sentence, whose first word says how sure it is: ``inferred``, ``undecided``,
``checked``, ``dropped`` or ``warning``. Code at any depth calls :func:`note`, and whoever wants the
notes of some work does that work inside :func:`recording`.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

_WARNING = "warning: "


@dataclass
class Record:
    """The notes of some work, each once.

    Attributes:
        lines: in the order in which they came.
        show: is called with each new one, unless a record within this one shows it.
    """

    lines: list[str] = field(default_factory=list)
    show: Callable[[str], None] | None = None

    @property
    def findings(self) -> list[str]:
        """All notes but the warnings."""
        return [line for line in self.lines if not line.startswith(_WARNING)]

    @property
    def warnings(self) -> list[str]:
        """The warnings, without that word."""
        return [line.removeprefix(_WARNING) for line in self.lines if line.startswith(_WARNING)]


_records: ContextVar[tuple[Record, ...]] = ContextVar("records", default=())  # innermost first


@contextlib.contextmanager
def recording(show: Callable[[str], None] | None = None) -> Iterator[Record]:
    """Record the notes that this thread makes inside the block."""
    record = Record(show=show)
    token = _records.set((record, *_records.get()))
    try:
        yield record
    finally:
        _records.reset(token)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop the notes of some work on data that are not the user's own."""
    token = _records.set((Record(show=lambda line: None),))
    try:
        yield
    finally:
        _records.reset(token)


def note(line: str) -> None:
    """Add a note to the open records. A warning that none of them shows is a ``UserWarning``."""
    records = _records.get()
    lacking = [record for record in records if line not in record.lines]
    for record in lacking:
        record.lines.append(line)
    teller = next((record for record in records if record.show), None)
    if teller is not None and teller.show is not None:
        if any(record is teller for record in lacking):
            teller.show(line)
    elif line.startswith(_WARNING) and len(lacking) == len(records):
        _warn_the_caller(line.removeprefix(_WARNING))


def warn(message: str) -> None:
    """Make a note that is a warning."""
    note(_WARNING + message)


def _warn_the_caller(message: str) -> None:
    """Raise a warning that points at the user's line: the nearest caller outside us and torch."""
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back:
        package, _, _ = frame.f_globals.get("__name__", "").partition(".")
        if package not in ("alsb_torch", "torch"):
            break
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)
