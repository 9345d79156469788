"""Colour pictures whose red, green and blue were measured together.

Their planes are the orthonormal opponent colours (R+G+B)/√3, (R−B)/√2 and (R−2G+B)/√6. Nearly all
detail lies in the first, so the other two need few measurements.
"""

import torch
from torch import Tensor

from .contract import Signal

# The variance of each opponent colour, as a multiple of a grey picture's. The linear start and the
# search for the noise take the colours to be correlated in this way. At 10 % it earns 0.2 dB with
# TV, and 0.7 dB with "auto" on clean readings.
OPPONENT_VARIANCES = (2.7, 0.2, 0.1)
# How much the roughness of each counts in the start of an operator without a matrix. That start is
# what tells the colours apart behind a Bayer filter.
_ROUGHNESS_WEIGHTS = (1.0, 10.0, 10.0)


def to_opponent(rgb: Tensor, axis: int) -> Tensor:
    """Turn the red, green and blue along an axis into the opponent colours."""
    red, green, blue = rgb.unbind(axis)
    red_and_blue = red + blue
    brightness = (red_and_blue + green) * 3**-0.5
    red_against_blue = (red - blue) * 2**-0.5
    purple_against_green = red_and_blue.add(green, alpha=-2) * 6**-0.5
    return torch.stack([brightness, red_against_blue, purple_against_green], axis)


def from_opponent(opponent: Tensor, axis: int) -> Tensor:
    """Undo :func:`to_opponent`."""
    brightness, red_against_blue, purple_against_green = opponent.unbind(axis)
    grey = brightness * 3**-0.5
    purple = grey.add(purple_against_green, alpha=6**-0.5)
    red = purple.add(red_against_blue, alpha=2**-0.5)
    green = grey.add(purple_against_green, alpha=-2 * 6**-0.5)
    blue = purple.add(red_against_blue, alpha=-(2**-0.5))
    return torch.stack([red, green, blue], axis)


def scale_opponent(rgb: Tensor, axis: int, factors: tuple[float, ...]) -> Tensor:
    """Multiply each opponent colour by its factor, and return to red, green and blue."""
    colours = to_opponent(rgb, axis).unbind(axis)
    scaled = [colour * factor for colour, factor in zip(colours, factors, strict=True)]
    return from_opponent(torch.stack(scaled, axis), axis)


class JointColour(Signal):
    """Every three images are the red, green and blue of one picture."""

    # All three planes share it: one with a lower σ than the others would take up all errors. It
    # earns 0.05 dB with ``balanced`` at 10 %.
    sigma_factor = 1.1

    def weigh_roughness(self, images: Tensor) -> Tensor:
        pictures = images.unflatten(0, (-1, 3))
        return scale_opponent(pictures, 1, _ROUGHNESS_WEIGHTS).flatten(0, 1)

    def to_planes(self, images: Tensor) -> Tensor:
        pictures = images.unflatten(0, (-1, 3))
        return to_opponent(pictures, 1).flatten(0, 1)

    def to_images(self, planes: Tensor) -> Tensor:
        pictures = planes.unflatten(0, (-1, 3))
        return from_opponent(pictures, 1).flatten(0, 1)

    def pool(self, energies: Tensor) -> Tensor:
        means = energies.unflatten(0, (-1, 3)).mean(1)
        return means.repeat_interleave(3, 0)


JOINT_COLOUR = JointColour()
