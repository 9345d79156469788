"""Checks of the arguments of public functions.

A check takes the argument's ``name`` and its ``value``, and returns the value in a standard type.
Its error names both. Torch is imported only by the checks of tensors, so that the command's
``--help``, which needs the settings and their checks, does not wait for it.
"""

import math
import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from .notes import warn

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return ``value`` if it is a whole number in ``[low, high]``, and not a bool."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and low <= value <= high:
        return int(value)
    bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {bounds}, got {value!r}")


def number(name: str, value: Any, *, positive: bool = False, high: float = math.inf) -> float:
    """Return ``value`` if it is a finite number in ``[0, high]``; ``positive`` refuses 0 too.

    A tensor or an array with no axes counts as a number, and a bool does not.
    """
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    if is_scalar and not isinstance(value, bool):
        result = float(value)
        is_large_enough = result > 0 if positive else result >= 0
        if math.isfinite(result) and is_large_enough and result <= high:
            return result
    opening = "(" if positive else "["
    closing = ")" if high == math.inf else "]"
    raise ValueError(f"{name} must be a number in {opening}0, {high:g}{closing}, got {value!r}")


def number_or_auto(name: str, value: Any, *, positive: bool = False) -> float | None:
    """Return None for ``"auto"``, and otherwise what :func:`number` returns."""
    if not isinstance(value, str):
        return number(name, value, positive=positive)
    if value != "auto":
        raise ValueError(f'{name} must be a number or "auto", got {value!r}')
    return None


def real(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite number of either sign, and not a bool."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return ``value`` if it is one of the ``allowed`` names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def channels(value: Any) -> int:
    """Return the argument ``channels`` if it is 1 (grey) or 3 (colour)."""
    if isinstance(value, bool) or value not in (1, 3):
        raise ValueError(f"channels must be 1 or 3, got {value!r}")
    return int(value)


def seed(value: Any) -> int:
    """Return the argument ``seed`` if NumPy's ``RandomState`` takes it."""
    return integer("seed", value, low=0, high=2**32 - 1)


def image_size(value: Any) -> tuple[int, int]:
    """Return the argument ``size`` as (height, width), if it is two positive integers."""
    try:
        height, width = value
        return integer("height", height, low=1), integer("width", width, low=1)
    except (TypeError, ValueError):
        raise ValueError(
            f"size must be (height, width), two positive integers, got {value!r}"
        ) from None


def as_tensor(name: str, value: Any, complex_too: bool = False) -> "Tensor":
    """Return a tensor as it is, and a NumPy array as a floating-point tensor with its own memory.

    A complex array is refused unless ``complex_too`` is set.
    """
    import numpy as np
    import torch

    if isinstance(value, torch.Tensor):
        return value
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(value).__name__}")
    # NumPy's letters for bool, signed and unsigned integer, float and complex.
    allowed_kinds = "biufc" if complex_too else "biuf"
    if value.dtype.kind not in allowed_kinds:
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries, which a tensor cannot hold")
    copy = np.array(value, dtype=_floating_dtype(value.dtype), order="C")
    return torch.from_numpy(copy)


def _floating_dtype(dtype: "np.dtype[Any]") -> str:
    """Return NumPy's code of the floating-point dtype in which torch is to hold ``dtype``.

    Floats keep their precision, up to double, which is the most that torch has. Integers of up to
    16 bits are exact in single precision, and wider ones get double.
    """
    if dtype.kind == "f":
        return f"f{min(dtype.itemsize, 8)}"
    if dtype.kind == "c":
        return f"c{min(dtype.itemsize, 16)}"
    return "f4" if dtype.itemsize <= 2 else "f8"


def tensor(name: str, value: Any, layout: str) -> "Tensor":
    """Return ``value`` as a real floating-point tensor, if it has the axes that ``layout`` names.

    ``"H, W"`` asks for exactly two axes, and ``"..., H, W"`` for at least two.
    """
    value = as_tensor(name, value)
    if not value.is_floating_point():
        raise TypeError(f"{name} must have a floating-point dtype, got {value.dtype}")
    axes = layout.split(", ")
    fits = value.ndim >= len(axes) - 1 if axes[0] == "..." else value.ndim == len(axes)
    if not fits:
        raise ValueError(f"{name} must have shape ({layout}), got {tuple(value.shape)}")
    return value


def finite(name: str, value: "Tensor") -> float:
    """Return the largest magnitude in a real tensor, if it holds no NaN and no infinity."""
    if value.numel() == 0 or value.is_meta:
        return 0.0
    low, high = value.detach().aminmax()  # one pass and no copy; a NaN shows in both
    largest = float(high.maximum(-low))
    if math.isfinite(largest):
        return largest
    bad_indices = (~value.isfinite()).nonzero()
    first = tuple(bad_indices[0].tolist())
    raise ValueError(
        f"{name} must be finite, got {value[first].item()} at {first}: "
        "NaN and infinity are not allowed"
    )


def channels_first(name: str, images: "Tensor") -> None:
    """Warn if ``(..., H, W)`` looks like ``(..., H, W, 3)`` or ``(..., H, W, 4)``: colour last."""
    if images.ndim < 3:
        return
    height, width, last_axis = images.shape[-3:]
    if last_axis in (3, 4) and min(height, width) > 4:
        warn(
            f"{name} has shape {tuple(images.shape)}, which is taken as {height} images of "
            f"{width}x{last_axis} pixels. If the last axis is colour, move it first: "
            f"{name}.movedim(-1, -3), or np.moveaxis({name}, -1, -3)"
        )
