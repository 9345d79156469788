"""Argument checks whose errors name the argument and its value."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

_INNER = ("alsb_torch", "torch")


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return ``value`` if it is a whole number in ``[low, high]``."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {bounds}, got {value!r}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, high: float = math.inf) -> float:
    """Return ``value`` if it is finite, at most ``high``, and positive or else not negative."""
    scalar = isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
    result = float(value) if scalar and not isinstance(value, bool) else math.nan
    if not (math.isfinite(result) and 0 <= result <= high) or (positive and result == 0):
        bounds = f"{'(' if positive else '['}0, {high:g}{')' if high == math.inf else ']'}"
        raise ValueError(f"{name} must be a number in {bounds}, got {value!r}")
    return result


def number_or_auto(name: str, value: Any, *, positive: bool = False) -> float | None:
    """Return :func:`number`, or None for ``"auto"``."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{name} must be a number or "auto", got {value!r}')
    return None if isinstance(value, str) else number(name, value, positive=positive)


def channels(value: Any) -> int:
    """Return ``value`` if it is 1 or 3."""
    if isinstance(value, bool) or value not in (1, 3):
        raise ValueError(f"channels must be 1 or 3, got {value!r}")
    return int(value)


def seed(value: Any) -> int:
    """Return ``value`` if NumPy's ``RandomState`` takes it."""
    return integer("seed", value, 0, 2**32 - 1)


def real(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite number of either sign."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return ``value`` if it is one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def image_size(value: Any) -> tuple[int, int]:
    """Return ``value`` as (height, width)."""
    try:
        height, width = value
        return integer("height", height, 1), integer("width", width, 1)
    except (TypeError, ValueError):
        raise ValueError(
            f"size must be (height, width), two positive integers, got {value!r}"
        ) from None


def as_tensor(name: str, value: Any, complex_too: bool = False) -> "Tensor":
    """Return a tensor as it is, and a NumPy array as a floating-point tensor of its own."""
    import numpy as np
    import torch

    if isinstance(value, torch.Tensor):
        return value
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(value).__name__}")
    if value.dtype.kind not in "biuf" + "c" * complex_too:
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries, which a tensor cannot hold")
    width = value.dtype.itemsize
    kinds = {"f": f"f{min(width, 8)}", "c": f"c{min(width, 16)}"}
    dtype = kinds.get(value.dtype.kind, "f4" if width <= 2 else "f8")
    return torch.from_numpy(np.array(value, dtype, order="C"))


def tensor(name: str, value: Any, layout: str) -> "Tensor":
    """Return a floating-point tensor with the axes of ``layout``, such as ``"..., H, W"``."""
    value = as_tensor(name, value)
    if not value.is_floating_point():
        raise TypeError(f"{name} must have a floating-point dtype, got {value.dtype}")
    axes = layout.split(", ")
    if not (value.ndim >= len(axes) - 1 if axes[0] == "..." else value.ndim == len(axes)):
        raise ValueError(f"{name} must have shape ({layout}), got {tuple(value.shape)}")
    return value


def channels_first(name: str, images: "Tensor") -> None:
    """Warn of a shape that looks like colour on the last axis."""
    if images.ndim > 2 and images.shape[-1] in (3, 4) and min(images.shape[-3:-1]) > 4:
        height, width, channels = images.shape[-3:]
        warn(
            f"{name} has shape {tuple(images.shape)}, which is taken as {height} images of "
            f"{width}x{channels} pixels. If the last axis is colour, move it first: "
            f"{name}.movedim(-1, -3), or np.moveaxis({name}, -1, -3)"
        )


def warn(message: str) -> None:
    """Warn at the nearest line that is neither ours nor torch's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def finite(name: str, value: "Tensor") -> float:
    """Refuse NaN and infinity, and return the largest magnitude."""
    if value.numel() == 0 or value.is_meta:
        return 0.0
    low, high = value.detach().aminmax()
    peak = float(high.maximum(-low))
    if not math.isfinite(peak):
        where = tuple((~value.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be finite, got {value[where].item()} at {where}: "
            "NaN and infinity are not allowed"
        )
    return peak
