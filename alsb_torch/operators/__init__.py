"""The linear operators A that measure images, and the means to fit an image to ``y = A x``.

- ``contract.py`` says what the rest of the package may ask of an operator. Read it first.
- ``whole.py`` meets that contract for any pair of functions A and Aᵀ, by way of ``matrix_free/``.
  ``scrambled.py``, ``hadamard.py``, ``fourier.py``, ``pixels.py``, ``snapshot.py``, ``linear.py``
  and ``adaptive/`` each give such a pair. ``masks.py`` is the base of those that take a mask.
- ``kspace.py`` and ``noncartesian.py`` are MRI's, on the base ``coils.py``. ``espirit.py`` finds
  their maps, ``virtual_coils.py`` whitens and compresses, and ``nufft.py`` samples off the grid.
- ``per_image.py`` joins an operator for each image of a batch.
- ``holography.py`` lets any real operator take complex images.
- ``blocks/`` meets it for one matrix on every block, which it factors.

To add an operator, subclass ``WholeImage`` in a new file; its docstring has an example. If
measurement files are to hold the operator, also list it below.
"""

from .adaptive import AdaptiveCS
from .blocks import BlockCS
from .contract import Operator
from .fourier import FourierCS
from .hadamard import HadamardCS
from .pixels import PixelCS
from .scrambled import ScrambledCS
from .snapshot import SnapshotCS

# The operators that a measurement file can hold. Each has a ``kind`` and a ``describe``.
STORABLE: tuple[type[Operator], ...] = (
    AdaptiveCS,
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
