"""Argument checks whose errors name the argument and its value."""

import math
import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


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


def tensor(name: str, value: Any, layout: str) -> None:
    """Require a floating-point tensor with the axes of ``layout``, such as ``"..., H, W"``."""
    import torch

    if not isinstance(value, torch.Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if not value.is_floating_point():
        raise TypeError(f"{name} must have a floating-point dtype, got {value.dtype}")
    axes = layout.split(", ")
    if not (value.ndim >= len(axes) - 1 if axes[0] == "..." else value.ndim == len(axes)):
        raise ValueError(f"{name} must have shape ({layout}), got {tuple(value.shape)}")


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
