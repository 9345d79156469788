"""What the benchmarks share: their inputs, and the running of their sections."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image
from alsb_torch.kernels.patches import mirror

ROOT = Path(__file__).resolve().parents[1]

Inputs = TypeVar("Inputs")


@dataclass(frozen=True)
class Bench:
    """The inputs of every section of ``speed.py``.

    Attributes:
        files: the paths of the paper's five 256² images, by name, such as ``"House"``.
        images: the same images, each ``(H, W)`` in [0, 1].
        rounds: how often a measurement is repeated, unless it is a long one.
        plot: where the plot of quality against time goes.
        against: the commit with which this tree is compared.
        presets: those that are timed against that commit.
    """

    files: Mapping[str, Path]
    images: Mapping[str, Tensor]
    device: torch.device
    rounds: int
    plot: Path
    against: str
    presets: tuple[str, ...]


def print_sections(
    sections: Mapping[str, Callable[[Inputs], str]], names: Iterable[str], inputs: Inputs
) -> None:
    """Run the named sections, printing each one's Markdown. Missing data end the program."""
    try:
        for name in names:
            print(f"## {name}\n\n{sections[name](inputs)}", flush=True)
    except OSError as error:
        sys.exit(f"error: {error}")


def read_grey(path: Path) -> Tensor:
    """Return an image's luma, as ``(H, W)`` in [0, 1]."""
    picture = read_image(path, Limits(), lambda note: None, gray=True)
    return torch.from_numpy(picture.pixels[0])


def mirror_to(image: Tensor, size: tuple[int, int]) -> Tensor:
    """Return ``(H, W)`` at ``size``: cropped, or continued by mirror images down and to the right.

    This makes a test image of any size that is as hard to recover as the original.
    """
    height, width = size
    more_rows = max(height - image.shape[0], 0)
    more_columns = max(width - image.shape[1], 0)
    extended = mirror(image[None], top=0, bottom=more_rows, left=0, right=more_columns)
    return extended[0, :height, :width]


def radial_mask(size: tuple[int, int], subrate: float) -> Tensor:
    """Return a random Fourier mask whose density falls with the radius, in the FFT's own order.

    It keeps the frequencies f with the least ``u(f) · |f|²``, for u uniform in [0, 1). As
    ``u(−f) = u(f)``, the mask is symmetric.
    """
    down = torch.fft.fftfreq(size[0])[:, None]
    across = torch.fft.fftfreq(size[1])
    draws = torch.rand(size, generator=torch.Generator().manual_seed(0))
    draws_at_minus_f = draws.flip(0, 1).roll((1, 1), (0, 1))
    uniform = (draws + draws_at_minus_f) % 1
    cost = uniform * (down**2 + across**2)
    kept = round(subrate * cost.numel())
    return cost <= cost.flatten().kthvalue(kept).values
