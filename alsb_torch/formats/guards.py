"""What all readers share: their errors, and the limits that are checked before allocating.

A reader refuses a file by raising ``ValueError`` with the cause, and :func:`reading` adds the path.
Another library's decoder may raise anything on a damaged file, so each call into one stands in a
:func:`decoding` block. Any other exception is a bug of this package, and is left as it is.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..runtime.allocation import is_out_of_memory
from ..runtime.packages import missing

# Takes a line for the user about what was inferred, dropped or passed over.
Note = Callable[[str], None]
# Takes an array's shape, and raises ValueError if that is too large to load.
ShapeCheck = Callable[[Sequence[int]], None]

DAMAGED = "the file is damaged or truncated"
_MOST_LISTED = 12  # items in a message
_LONGEST_DETAIL = 100  # characters of a decoder's own message, which may quote the whole file


class FileError(ValueError):
    """A file cannot be read or written. The message is one line, with the file and the cause."""

    def __init__(self, path: object, cause: object) -> None:
        super().__init__(f"{path}: {_one_line(cause)}")
        self.path = path


class DecoderError(ValueError):
    """Another library could not decode a file. Its own exception is the ``__cause__``."""


def require(condition: bool, cause: str = DAMAGED) -> None:
    """Refuse the file unless ``condition`` holds."""
    if not condition:
        raise ValueError(cause)


def ignore(message: str) -> None:
    """A ``Note`` that tells nobody."""


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def cause_of(error: BaseException) -> str:
    """Describe an error in one line, such as "permission denied"."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror[0].lower() + error.strerror[1:]
    if is_out_of_memory(error):
        return "out of memory"
    return missing(error) or _one_line(error) or type(error).__name__


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that ``path`` is a file with content, and name it in the errors of reading it.

    A refusal (``ValueError``), an ``OSError``, a lack of memory and a missing package become a
    :class:`FileError`. Every other exception passes through.
    """
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise ValueError("not a regular file")
        if size == 0:
            raise ValueError("the file is empty")
        yield
    except FileError:
        raise
    except (ValueError, OSError, MemoryError) as error:
        raise FileError(path, cause_of(error)) from error
    except ImportError as error:
        if not missing(error):
            raise
        raise FileError(path, cause_of(error)) from error


@contextlib.contextmanager
def decoding(fault: str = DAMAGED) -> Iterator[None]:
    """Turn whatever another library's decoder raises into a :class:`DecoderError`.

    The message is ``fault``, with the decoder's own words in brackets. Keep the block to the call
    itself: a bug of ours inside it would be blamed on the file.
    """
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        detail = cause_of(error)[:_LONGEST_DETAIL]
        raise DecoderError(missing(error) or f"{fault} ({detail})") from error


def describe(shape: Sequence[int]) -> str:
    """Write a shape as ``3x4``."""
    return "x".join(map(str, shape)) or "a scalar"


def abridge(items: Iterable[str]) -> str:
    """List the first few of some items for a message."""
    listed = list(items)
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = ["..."]
    return ", ".join(listed)


@dataclass(frozen=True)
class Limits:
    """The largest input that is accepted. Each method is a ``ShapeCheck``.

    Attributes:
        megapixels: The pixels of an image, in millions.
        phi_millions: The entries of a matrix, in millions. The default holds a 128×128 block at a
            subrate of 50 %.
    """

    megapixels: float = 64
    phi_millions: float = 135

    def image(self, shape: Sequence[int]) -> None:
        """Check an image's height and width."""
        if math.prod(shape) > self.megapixels * 1e6:
            raise ValueError(
                f"{describe(shape)} pixels is past the limit of {self.megapixels:g} megapixels; "
                "--max-megapixels raises it"
            )

    def samples(self, shape: Sequence[int]) -> None:
        """Check an array that may hold up to four values a pixel: measurements or channels."""
        if math.prod(shape) > 4 * self.megapixels * 1e6:
            raise ValueError(
                f"{describe(shape)} values is past the limit of four for each of "
                f"{self.megapixels:g} megapixels; --max-megapixels raises it"
            )

    def phi(self, shape: Sequence[int]) -> None:
        """Check a sampling matrix, or a dictionary."""
        if math.prod(shape) > self.phi_millions * 1e6:
            raise ValueError(
                f"a matrix of {describe(shape)} is past the limit of {self.phi_millions:g} million "
                "entries; --max-phi raises it"
            )
