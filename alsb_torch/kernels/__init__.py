"""The numerical kernels, in one folder for each back end.

A *kernel* is one heavy step of a recovery. ``reference/`` defines each of them in plain torch:

==============  ====================================================================
pursuit         codes signals over a dictionary, by orthogonal matching pursuit
learning        codes signals, and updates the dictionary from their codes
coding          does both for the patches of an image, and adds the patches up again
replacement     restarts the atoms that an update left unused or repeated
matching        finds the patches that are nearest to each patch
low_rank        lowers the rank of each group of matched patches
products        multiplies by one matrix many times
==============  ====================================================================

A *back end* is a module that implements some of these for one type of device. The reference does
the rest, and callers reach them all through ``choice.Backend``. The module has:

- ``KERNELS``: by each kernel's name, a function that takes and returns what the reference's does.
  Every back end has a ``"pursuit"``.
- ``bytes_per_signal(dictionary, max_atoms)``: the memory that its pursuit takes.

A guarded one also has:

- ``FITS``: by each kernel's name, a function that tells whether it takes some sizes.
  ``self_checks.py`` names each kernel's sizes.
- ``folder_of_records(device)``: where passed self-checks are kept for later processes, or None.

``alsb --help`` imports this module, so it imports neither torch, Numba nor Triton.
"""

import functools
import hashlib
from pathlib import Path
from typing import NamedTuple


class Declaration(NamedTuple):
    """What is known of a back end before its libraries are imported.

    Attributes:
        module: its full name.
        device: the type of device that it needs, and on which it is the default. None for any.
        takes_float64: if not, the reference does all work in that dtype.
        is_guarded: whether each kernel must pass a self-check before its first use, and is given
            up on any error. Otherwise only a ``BuildError`` leads to the reference.
        interpreter_switch: an environment variable which, at 1, lets it take any device's tensors.
    """

    module: str
    device: str | None = None
    takes_float64: bool = True
    is_guarded: bool = False
    interpreter_switch: str = ""


# By the names that users give as ``backend``.
BACKENDS = {
    "torch": Declaration(f"{__name__}.reference"),
    "numba": Declaration(f"{__name__}.cpu", device="cpu"),
    "triton": Declaration(
        f"{__name__}.cuda",
        device="cuda",
        takes_float64=False,
        is_guarded=True,
        interpreter_switch="TRITON_INTERPRET",
    ),
}


class BuildError(RuntimeError):
    """A kernel could not be compiled."""


def names() -> tuple[str, ...]:
    """Return the values that a ``backend`` argument may take."""
    return "auto", *sorted(BACKENDS)


@functools.cache
def source_digest() -> str:
    """Return a hash of this folder's code, by which no cache on disk outlives an edit."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
