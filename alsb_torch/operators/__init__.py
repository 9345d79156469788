"""The linear operators A that measure images, and the means to fit an image to ``y = A x``.

- ``contract.py`` says what the rest of the package may ask of an operator. Read it first.
- ``whole.py`` meets that contract for any pair of functions A and Aᵀ, by way of ``matrix_free/``.
  ``scrambled.py``, ``hadamard.py``, ``fourier.py``, ``kspace.py``, ``pixels.py``, ``snapshot.py``
  and ``linear.py`` each give such a pair. ``masks.py`` is the base of those that take a mask, and
  ``coils.py`` finds the maps for ``kspace.py``.
- ``holography.py`` lets any real operator take complex images.
- ``blocks/`` meets it for one matrix on every block, which it factors.

To add an operator, subclass ``WholeImage`` in a new file; its docstring has an example. If
measurement files are to hold the operator, also list it below.
"""

from .blocks import BlockCS
from .contract import Operator
from .fourier import FourierCS
from .hadamard import HadamardCS
from .pixels import PixelCS
from .scrambled import ScrambledCS
from .snapshot import SnapshotCS

# The operators that a measurement file can hold. Each has a ``kind`` and a ``describe``.
STORABLE: tuple[type[Operator], ...] = (
    BlockCS,
    FourierCS,
    HadamardCS,
    PixelCS,
    ScrambledCS,
    SnapshotCS,
)


def built_in(kind: str) -> type[Operator]:
    """Return the class that a measurement file names by ``kind``."""
    for operator in STORABLE:
        if operator.kind == kind:
            return operator
    raise ValueError(f"the operator {kind!r} is unknown; it may need a newer alsb_torch")
