"""Writing a file whole or not at all.

The content goes into a hidden draft beside the file, which is renamed over it once complete.
"""

import contextlib
import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .guards import FileError, cause_of

# The drafts that are being written, for `abandon_drafts` to remove from another thread.
_drafts: set[Path] = set()
_drafts_lock = threading.RLock()


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a draft of ``path``, and remove it afterwards unless it has been renamed.

    It yields the draft's path and its open file. An ``OSError`` becomes a ``FileError``.
    """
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
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only if the block ends without an error.

    A file that is replaced passes on its permissions.
    """
    path = _link_target(path)
    with _draft(path) as (draft, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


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
