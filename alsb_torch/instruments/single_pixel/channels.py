"""Whether several series of readings in y are colour channels, blocks, or unrelated signals.

``columns`` are a table's headers, as ``--column`` takes them. Other kinds of file have none.
"""

from collections.abc import Sequence

import numpy as np

from ...formats.arrays import Array
from ..hints import Hints
from .axes import list_phi_axes, list_y_axes

# Series show one scene, as colours or frames do, if the correlation of their detail is above this.
ALIKE_CORRELATION = 0.5
# An instrument's table has at most so many signals. One with more columns is a matrix.
_MOST_SIGNALS = 8


def are_named_rgb(columns: Sequence[str]) -> bool:
    """Tell whether there are three headers, which start with R, G and B."""
    return [header[:1].upper() for header in columns] == ["R", "G", "B"]


def may_be_unrelated_signals(columns: Sequence[str], hints: Hints) -> bool:
    """Tell whether a table's columns may be different signals, of which only one is y."""
    is_few = 1 < len(columns) <= _MOST_SIGNALS
    return is_few and not are_named_rgb(columns) and hints.channels is None


def ask_for_column(columns: Sequence[str]) -> str:
    """Return the message that refuses a table in which any of several columns may be y."""
    listed = " or ".join(repr(header) for header in columns[:_MOST_SIGNALS])
    return (
        f"the signal may be column {listed}; choose with --column, or give --channels 3 if they "
        f"are colours, or --frames {len(columns)} if each is a picture's"
    )


def infer_block_channels(y: Array, phi: Array, columns: Sequence[str], hints: Hints) -> int | None:
    """Return the channels of a y that was measured in blocks, or None if the shapes will tell.

    An axis of length 3 may count channels or blocks. A size settles that; without one, only the
    readings can.
    """
    if may_be_unrelated_signals(columns, hints):
        return 1
    if hints.channels is not None or hints.size is not None:
        return hints.channels
    for phi_axes in list_phi_axes(phi.shape):
        by_channels = {axes.channels: axes for axes in list_y_axes(y.shape, phi_axes.mask_count)}
        if 1 in by_channels and 3 in by_channels:
            series = by_channels[3].as_block_list(y)
            correlation = detail_correlation(series, phi_axes.as_matrix(phi))
            return 3 if correlation > ALIKE_CORRELATION else 1
        if by_channels:
            return None
    return None


def detail_correlation(y: Array, matrix: Array) -> float:
    """Return the mean correlation of each block's detail with that in the next channel.

    The detail is y less its least-squares fit by Φ·1 and by 1: what a block's brightness and a
    detector's offset explain would make any two blocks look alike.

    Args:
        y: ``(channels or frames, blocks, M)``.
        matrix: Φ, as ``(M, pixels)``.
    """
    basis = np.stack([matrix.sum(1, dtype=float), np.ones(len(matrix))], 1)
    detail = y - y @ np.linalg.pinv(basis, 1e-6).T @ basis.T
    detail /= np.maximum(np.linalg.norm(detail, axis=2, keepdims=True), np.finfo(float).tiny)
    return float((detail[:-1] * detail[1:]).sum(2).mean())
