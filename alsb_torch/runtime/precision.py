"""Keeping full precision whatever the caller has set, without touching the caller's settings."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

_PANEL = 640  # rows up to which a Gram matrix is computed whole, and not from its halves


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return float64 for such a tensor, and else float32: half is too coarse for the pursuit."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def convert(tensor: Tensor, like: Tensor) -> Tensor:
    """Return ``tensor`` with the dtype and on the device of ``like``.

    MPS has no float64, so the dtype is changed on the side of the move that is not MPS.
    """
    if tensor.device.type == "mps":
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)


def to_double(tensor: Tensor) -> Tensor:
    """Return ``tensor`` in float64 or complex128, on the CPU if its own device has neither."""
    if tensor.device.type == "mps":
        tensor = tensor.cpu()
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which autocast is off for this type of device, in this thread."""
    if device.type == "meta" or not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    if not torch.is_autocast_enabled(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


@functools.cache
def _has_tf32(device: torch.device) -> bool:
    """Tell whether a CUDA device can multiply in TF32, as those from Ampere on can."""
    return torch.cuda.get_device_capability(device) >= (8, 0)


def reduces_precision(device: torch.device) -> bool:
    """Tell whether the caller has float32 products run as TF32 or bfloat16 on this device."""
    if device.type not in ("cpu", "cuda"):
        return False
    library: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        is_allowed = library.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # before torch 2.9
        is_allowed = torch.get_float32_matmul_precision() != "highest"
    return is_allowed and (device.type == "cpu" or _has_tf32(device))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right`` at full precision, even if the caller allows TF32 or bfloat16.

    That setting is shared by all threads. So it is left alone, and the product is done in float64.
    """
    if left.dtype == torch.float32 and reduces_precision(left.device):
        return (left.double() @ right.double()).float()
    return left @ right


def less_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return ``matrix − left @ right`` for 2-D tensors, with the precision of :func:`matmul`."""
    if reduces_precision(left.device):
        return matrix - matmul(left, right)
    return torch.addmm(matrix, left, right, alpha=-1)


def double_gram(matrix: Tensor) -> Tensor:
    """Return the ``(n, n)`` Gram matrix ``matrix @ matrix.T`` of ``(n, d)`` rows, in float64.

    A large matrix is cut into halves ``A`` and ``B``. The result is ``[[A Aᵀ, Cᵀ], [C, B Bᵀ]]``
    with ``C = B Aᵀ``, which computes the two corners once.
    """
    if len(matrix) <= _PANEL:
        rows = to_double(matrix)
        return rows @ rows.T
    half = len(matrix) // 2
    corner = to_double(matrix[half:]) @ to_double(matrix[:half]).T
    upper_rows = torch.cat([double_gram(matrix[:half]), corner.T], dim=1)
    lower_rows = torch.cat([corner, double_gram(matrix[half:])], dim=1)
    return torch.cat([upper_rows, lower_rows])
