"""Hadamard readings as an ``(H, W)`` table, in which a zero or NaN marks what was not measured.

Cell ``[r, c]`` belongs to the product of pattern r down and pattern c across. Along each axis they
are numbered by their sequency (``walsh``), or as in Sylvester's matrix (``natural``).
"""

import numpy as np
import torch

from ...formats.arrays import ArrayFile
from ...formats.guards import describe
from ...operators.hadamard import HadamardCS
from ...operators.orderings import ordered_rows
from ..acquisition import Acquisition
from ..options import Options
from .axes import Shape
from .ordering import settle_ordering
from .series import ALIKE, resemblance

_TABLE_ORDERINGS = ("walsh", "natural")
_SHORTEST_SIDE = 4  # two or three lists are pairs or colours


def may_be_walsh_table(shape: Shape, options: Options) -> bool:
    """Tell whether y has a cell for each Hadamard pattern, and no option says otherwise."""
    if options.operator != "hadamard" or options.frame_count > 1 or options.demands_pairs:
        return False
    if len(shape) != 2 or options.size not in (None, shape):
        return False
    return all(side >= _SHORTEST_SIDE and side.bit_count() == 1 for side in shape)


def infer_from_table(file: ArrayFile, y_name: str, options: Options) -> Acquisition:
    """Return the acquisition of the measured cells of a table."""
    table = np.nan_to_num(file.load(y_name, options.limits.image, missing_too=True))
    height, width = table.shape
    lists = table.T if height > width else table
    if options.size is None and height != width and resemblance(lists) > ALIKE:
        raise ValueError(f"y ({describe(table.shape)}) looks like frames; give --size HEIGHTxWIDTH")
    if options.ordering not in (None, *_TABLE_ORDERINGS) or options.subrate is not None:
        raise ValueError(
            f"y ({describe(table.shape)}) is a table with a cell for each pattern, so it takes no "
            f"--subrate, and its --ordering is {' or '.join(_TABLE_ORDERINGS)}"
        )
    cells = np.flatnonzero(table)
    if not len(cells):
        raise ValueError("the table holds only zeros, which stand for what was not measured")
    file.note(
        f"inferred: y is a {describe(table.shape)} table with a cell for each pattern, and the "
        f"{len(cells)} that are not zero were measured (--size, --frames)"
    )

    def make(ordering: str) -> HadamardCS:
        rows = ordered_rows((height, width), ordering, table.size)[cells]
        return HadamardCS((height, width), ordering=torch.from_numpy(rows))

    y = table.reshape(1, -1)[:, cells]
    op = settle_ordering(y, make, names=_TABLE_ORDERINGS, given=options.ordering, note=file.note)
    return Acquisition(torch.from_numpy(y), op, op.size)
