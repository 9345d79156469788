"""Stand-ins for missing readings, which are NaN, while a file's layout is inferred.

The y that is handed on keeps its NaN.
"""

import numpy as np

from ...formats.arrays import Array

_RIDGE = 1e-6  # of the variance of Φ·1, in case the only masks that show brightness are missing


def fill_missing(y: Array, matrix: Array | None = None) -> Array:
    """Return ``(..., M)`` readings with each NaN replaced from the others of its series.

    That is their median; or, given Φ as ``(M, pixels)``, their least-squares fit by Φ·1 and by 1,
    which is what a flat picture would give. A series without any reading becomes zero.
    """
    if not np.isnan(y).any():
        return y
    present = np.ma.masked_invalid(y)
    if matrix is None:
        fit = np.ma.median(present, -1, keepdims=True)
    else:
        flat = matrix.sum(1, dtype=float)
        flat_where_present = np.ma.array(np.broadcast_to(flat, y.shape), mask=present.mask)
        deviations = flat - flat_where_present.mean(-1, keepdims=True)
        covariance = (deviations * present).mean(-1, keepdims=True)
        variance = flat_where_present.var(-1, keepdims=True) + _RIDGE * flat.var()
        brightness = (covariance / variance).filled(0)
        fit = present.mean(-1, keepdims=True) + brightness * deviations
    return np.where(present.mask, fit.filled(0), y).astype(y.dtype)


def centred(y: Array) -> Array:
    """Return ``(..., M)`` readings less the median of their series, and 0 for the missing ones."""
    y = fill_missing(y).astype(float)
    return y - np.median(y, -1, keepdims=True)
