"""The orthonormal opponent colours: (R+G+B)/√3, (R−B)/√2 and (R−2G+B)/√6."""

import torch
from torch import Tensor


def to_opponent(rgb: Tensor, axis: int) -> Tensor:
    """Turn the three colours along an axis."""
    red, green, blue = rgb.unbind(axis)
    ends = red + blue
    parts = (ends + green) * 3**-0.5, (red - blue) * 2**-0.5, ends.add(green, alpha=-2) * 6**-0.5
    return torch.stack(parts, axis)


def from_opponent(opponent: Tensor, axis: int) -> Tensor:
    """Undo :func:`to_opponent`."""
    light, warm, pink = opponent.unbind(axis)
    light = light * 3**-0.5
    ends = light.add(pink, alpha=6**-0.5)
    red, blue = (ends.add(warm, alpha=sign * 2**-0.5) for sign in (1, -1))
    return torch.stack([red, light.add(pink, alpha=-2 * 6**-0.5), blue], axis)


def scale_opponent(rgb: Tensor, axis: int, factors: tuple[float, ...]) -> Tensor:
    """Multiply each opponent colour by its factor."""
    parts = zip(to_opponent(rgb, axis).unbind(axis), factors, strict=True)
    return from_opponent(torch.stack([part * factor for part, factor in parts], axis), axis)
