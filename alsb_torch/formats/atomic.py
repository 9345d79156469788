"""Writing files whole or not at all, and never over an input.

The content goes into a hidden draft beside the file, which is renamed over it once complete.
"""

import contextlib
import os
import secrets
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import BinaryIO

from .guards import FileError, cause_of

# The drafts that are being written, for `abandon_drafts` to remove from another thread.
_drafts: set[Path] = set()
_drafts_lock = threading.RLock()

_inputs: ContextVar[frozenset[object]] = ContextVar("inputs", default=frozenset())
# Within `together`: what keeps the finished drafts, and the steps that put them in place.
_Pending = tuple[contextlib.ExitStack, list[Callable[[], object]]]
_pending: ContextVar[_Pending | None] = ContextVar("pending", default=None)


def identity(path: Path) -> object:
    """Return a value that is equal for two names of one file, such as a link and its target."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


@contextlib.contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Inside the block, refuse to write over these files, or over the headers of BART's."""
    paths = list(inputs)
    paths += [path.with_suffix(".hdr") for path in paths if path.suffix.lower() == ".cfl"]
    token = _inputs.set(_inputs.get().union(identity(path) for path in paths if path.exists()))
    try:
        yield
    finally:
        _inputs.reset(token)


def refuse_input(path: Path) -> None:
    """Raise ``FileError`` if a file is protected."""
    if identity(path) in _inputs.get():
        raise FileError(path, "an input is never overwritten; choose another -o")


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a draft of ``path``, and remove it afterwards unless it has been renamed.

    It yields the draft's path and its open file. An ``OSError`` becomes a ``FileError``.
    """
    refuse_input(path)
    draft = path.with_name(f".alsb-{secrets.token_hex(6)}.part")
    try:
        if path.exists() and not path.is_file():
            raise FileError(path, "cannot write: it is not a regular file")
        if path.exists() and not os.access(path, os.W_OK):
            raise FileError(path, "cannot write: the file is read-only")
        with _drafts_lock:
            _drafts.add(draft)
            file = draft.open("xb+")
        with file:
            yield draft, file
    except OSError as error:
        lacks_folder = isinstance(error, FileNotFoundError) and not path.parent.exists()
        cause = "its folder does not exist" if lacks_folder else cause_of(error)
        raise FileError(path, f"cannot write: {cause}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        with _drafts_lock:
            _drafts.discard(draft)


def _link_target(path: Path) -> Path:
    """Return the file that a symbolic link names, so that it is replaced and the link stays."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


@contextlib.contextmanager
def together() -> Iterator[_Pending]:
    """Put the files that are written inside the block in place at its end: all of them, or none.

    Ctrl-C waits for that, so the files of two runs never mix.
    """
    outer = _pending.get()
    if outer is not None:
        yield outer
        return
    with contextlib.ExitStack() as drafts:
        steps: list[Callable[[], object]] = []
        drafts.callback(_pending.reset, _pending.set((drafts, steps)))
        yield drafts, steps
        with _drafts_lock:
            for step in steps:
                step()


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only if the block ends without an error.

    A file that is replaced passes on its permissions.
    """
    path = _link_target(path)
    with together() as (drafts, steps):
        draft, file = drafts.enter_context(_draft(path))
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if path.exists():
            shutil.copymode(path, draft)
        steps.append(partial(draft.replace, path))


def remove(path: Path) -> bool:
    """Remove a file as :func:`together` would replace it. Return False, if it is protected."""
    if identity(path) in _inputs.get() or not os.access(path, os.W_OK):
        return False
    with together() as (_, steps):
        steps.append(path.unlink)
    return True


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def check_writable(path: Path) -> None:
    """Raise ``FileError`` if :func:`atomic_write` would fail to start. Nothing is left behind."""
    with _draft(_link_target(path)):
        pass


def make_folder(path: Path) -> None:
    """Create an output folder, and check that it takes files."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise FileError(path, "cannot write: it is a file, not a folder") from error
    except OSError as error:
        raise FileError(path, f"cannot write: {cause_of(error)}") from error
    check_writable(path / "output")


def abandon_drafts() -> None:
    """Remove all drafts and block new ones, just before the process is ended."""
    _drafts_lock.acquire()  # and never release it
    for draft in _drafts:
        with contextlib.suppress(OSError):
            draft.unlink()
