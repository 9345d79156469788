"""The fixed sampling matrices for 33×33 blocks, with which papers on deep CS compare methods."""

from pathlib import Path

from ..formats.guards import FileError, describe, ignore
from ..instruments.operators import read_block_operator
from ..instruments.options import Options
from ..operators.blocks import BlockCS

_BLOCK_PIXELS = 33 * 33
# The rows of each subrate's matrix. Rounding subrate · 1089 does not always give them.
ROWS = {0.01: 10, 0.04: 43, 0.1: 109, 0.25: 272, 0.3: 327, 0.4: 436, 0.5: 545}


def matrix_name(subrate: float) -> str:
    """Return the name of the file that holds this subrate's matrix."""
    return f"phi_0_{round(100 * subrate)}_{_BLOCK_PIXELS}.mat"


def read_standard_operator(folder: Path, subrate: float) -> BlockCS:
    """Return the operator of this subrate, in float32, from the folder of the matrices."""
    if subrate not in ROWS:
        raise ValueError(f"the standard subrates are {', '.join(map(str, ROWS))}; got {subrate:g}")
    path = folder / matrix_name(subrate)
    op = read_block_operator(path, Options(), note=ignore)
    expected = (ROWS[subrate], _BLOCK_PIXELS)
    if op.phi.shape != expected:
        raise FileError(path, f"Phi must be {describe(expected)}, got {describe(op.phi.shape)}")
    return op.float()
