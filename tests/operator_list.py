"""The operators that the tests run through. A new operator is one new line in ``OPERATORS``.

Each entry makes an operator for images of a size ``(H, W)``.
"""

import pytest
import torch
from scanner import coil_maps, with_phase
from support import colour_photo, moving_photo, photo, randn

import alsb_torch as alsb


def k_space_mask(size):
    """Return a mask of the low frequencies, and of about a fifth of the others."""
    down = torch.fft.fftfreq(size[0])
    across = torch.fft.fftfreq(size[1])
    is_low = torch.hypot(down[:, None], across) < 0.15
    return is_low | (randn(*size) > 0.9)


def repeated_rows(size):
    """Return a Hadamard operator that measures each of its patterns twice."""
    rows = alsb.HadamardCS(size).rows
    return alsb.HadamardCS(size, None, rows.repeat(2))


class Linear(torch.nn.Module):
    """``function(x, weights)``, as a module, so that the weights move with the operator."""

    def __init__(self, function, weights):
        super().__init__()
        self.function = function
        self.register_buffer("weights", weights)

    def forward(self, x):
        weights = self.weights
        if weights.is_floating_point():
            weights = weights.to(x.dtype)  # before they move: MPS has no float64
        return self.function(x, weights.to(x.device))


def linear(forward, adjoint, weights, size):
    """Return the ``LinearCS`` of ``forward(x, weights)`` and ``adjoint(y, weights)``."""
    return alsb.LinearCS(Linear(forward, weights), Linear(adjoint, weights), size)


def inpainting(size):
    """Return an operator that keeps half of the pixels."""
    return linear(torch.mul, torch.mul, randn(*size) > 0, size)


def dense(size):
    """Return an operator with a third as many masks as pixels, whose values are 0 and 40."""

    def forward(x, matrix):
        return matrix @ x.flatten()

    def adjoint(y, matrix):
        return (y @ matrix).view(size)

    pixels = size[0] * size[1]
    is_open = randn(pixels // 3 + 1, pixels) > 0
    return linear(forward, adjoint, 40 * is_open.float(), size)


def spectrum(size):
    """Return an operator with complex readings: a masked Fourier transform."""

    def forward(x, mask):
        return torch.fft.fft2(x) * mask

    def adjoint(y, mask):
        return torch.fft.ifft2(y * mask, norm="forward")

    return linear(forward, adjoint, k_space_mask(size), size)


def off_the_grid(size):
    """Return an operator with two coils, whose samples gather in the middle of k-space."""
    trajectory = (randn(size[0] * size[1] // 3 + 1, 2).sigmoid() - 0.5) * torch.tensor(size)
    return alsb.NonCartesianCS(trajectory, size, coil_maps(2, size))


OPERATORS = {
    "gaussian": lambda size: alsb.BlockCS.gaussian(0.3, 8),
    "designed": lambda size: alsb.BlockCS.designed(0.3, 9),
    "oblong masks": lambda size: alsb.BlockCS(randn(30, 6, 14) > 0),
    "scrambled": lambda size: alsb.ScrambledCS(size, 0.3),
    "adaptive": lambda size: alsb.AdaptiveCS.acquire(photo(*size, top=90, left=90), 0.3)[0],
    "natural": lambda size: alsb.HadamardCS(size, 0.6, "natural"),
    "sequency": lambda size: alsb.HadamardCS(size, 0.3, "sequency"),
    "walsh": lambda size: alsb.HadamardCS(size, 0.3, "walsh"),
    "zigzag": lambda size: alsb.HadamardCS(size, 0.3, "zigzag"),
    "cake": lambda size: alsb.HadamardCS(size, 0.3, "cake"),
    "scrambled Hadamard": lambda size: alsb.HadamardCS(size, 0.3, "scrambled"),
    "repeated rows": repeated_rows,
    "fourier": lambda size: alsb.FourierCS(k_space_mask(size)),
    "pixels": lambda size: alsb.PixelCS(randn(*size) > -0.2),
    "inpainting": inpainting,
    "dense 0/1": dense,
    "complex linear": spectrum,
    "coils": lambda size: alsb.KSpaceCS(torch.fft.fftshift(k_space_mask(size)), coil_maps(3, size)),
    "off the grid": off_the_grid,
    "snapshot": lambda size: alsb.SnapshotCS(randn(4, *size).abs()),
    "joint gaussian": lambda size: alsb.BlockCS.gaussian(0.25, 8, channels=3),
    "joint convolution": lambda size: alsb.BlockCS(randn(48, 3, 8, 8)),
    "joint scrambled": lambda size: alsb.ScrambledCS(size, 0.25, channels=3),
}

_CHANNELS = {name: make((8, 8)).channels for name, make in OPERATORS.items()}
_GREY = [name for name in OPERATORS if _CHANNELS[name] == 1]
_JOINT = [name for name in OPERATORS if _CHANNELS[name] == 3]

each_operator = pytest.mark.parametrize("name", OPERATORS)
each_grey_operator = pytest.mark.parametrize("name", _GREY)
each_joint_operator = pytest.mark.parametrize("name", _JOINT)


def scene_for(op, size, top=90, left=90):
    """Return a crop of a photograph that ``op`` can measure: ``(H, W)``, or ``(3, H, W)``."""
    if op.channels == 2:
        return with_phase(photo(*size, top=top, left=left))
    if op.channels == 4:
        return moving_photo(4, size, top=top, left=left)
    crop = colour_photo if op.channels == 3 else photo
    return crop(*size, top=top, left=left)
