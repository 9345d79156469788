"""The linear start: the best linear estimate under a model of natural images."""

import functools

import torch
from torch import Tensor

from ..precision import convert, to_double
from .data import PRIOR_ERROR, DataTerm, Region
from .products import Multiplier

# Two pixels have the covariance _VARIANCE · (_CORRELATION ** distance + 1).
_CORRELATION, _VARIANCE = 0.95, 0.04
_SMALL = 2048  # pixels in a block up to which the covariance is built as a matrix


def _taps(height: int, width: int, dtype: torch.dtype) -> Tensor:
    """The covariance at every offset within a block, with offset zero in the middle."""
    down, across = (torch.arange(1 - n, n, dtype=dtype, device="cpu") for n in (height, width))
    return _VARIANCE * (_CORRELATION ** torch.hypot(down[:, None], across) + 1)


def _matrix(height: int, width: int, dtype: torch.dtype) -> Tensor:
    windows = _taps(height, width, dtype).unfold(0, height, 1).unfold(1, width, 1)
    return windows.flip(0, 1).reshape(height * width, -1)


@functools.lru_cache(maxsize=4)  # an image has up to four regions
@torch.inference_mode(False)  # or autograd could not use what is cached
def _packed(height: int, width: int, dtype: torch.dtype) -> Multiplier:
    return Multiplier(_matrix(height, width, dtype), packed=True)


def times_covariance(rows: Tensor, height: int, width: int, packed: bool) -> Tensor:
    """Multiply ``(M, height * width)`` by the pixel covariance, which is a convolution."""
    if height * width <= _SMALL:
        if packed:
            return _packed(height, width, rows.dtype)(rows)
        return Multiplier(_matrix(height, width, rows.dtype).to(rows.device), packed)(rows)
    shape = 2 * height, 2 * width
    spectrum = torch.fft.rfft2(_taps(height, width, rows.dtype).to(rows.device), shape)
    product = torch.empty_like(rows).unflatten(1, (height, width))
    for first in range(0, len(rows), 16):
        part = rows[first : first + 16].unflatten(1, (height, width))
        full = torch.fft.irfft2(torch.fft.rfft2(part, shape) * spectrum, shape)
        product[first : first + 16] = full[:, height - 1 : -1, width - 1 : -1]
    return product.flatten(1)


def _estimate(region: Region) -> Tensor:
    """Return ``C Qᵀ (Q C Qᵀ + N)⁻¹ z``; ``N = PRIOR_ERROR² (I − Q Qᵀ)`` is the noise in z."""
    found = region.measurements

    def covary(rows: Tensor) -> Tensor:
        return times_covariance(rows, *region.cut.shape, region.packed)

    parts = (covary(rows).add(rows, alpha=-(PRIOR_ERROR**2)) for rows in region.basis.split(512))
    system = to_double(torch.cat([region.measure(part) for part in parts]))
    factor = torch.linalg.cholesky(system.diagonal_scatter(system.diagonal() + PRIOR_ERROR**2))
    weights = torch.cholesky_solve(to_double(found.flatten(0, 2)).T, factor).T
    return covary(region.spread(convert(weights, found))).unflatten(0, found.shape[:3])


def linear_start(data: DataTerm) -> Tensor:
    """Return the ``(batch, H, W)`` estimate."""
    return data.assemble([_estimate(region) for region in data.regions])
