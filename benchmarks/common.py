"""What the benchmarks share."""

from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor

from alsb_torch.io.guards import Limits
from alsb_torch.io.images import read_image


def read_grey(path: Path) -> Tensor:
    """Return an image's luma in [0, 1]."""
    return torch.from_numpy(read_image(path, Limits(), lambda _: None, gray=True).pixels[0])


def radial_mask(size: tuple[int, int], subrate: float) -> Tensor:
    """Return an unshifted, symmetric Fourier mask whose density falls with the radius."""
    down, across = (torch.fft.fftfreq(n) for n in size)
    chance = torch.rand(size, generator=torch.Generator().manual_seed(0))
    chance = (chance + chance.flip(0, 1).roll((1, 1), (0, 1))) % 1
    cost = chance * (down[:, None] ** 2 + across**2)
    return cost <= cost.flatten().kthvalue(round(subrate * cost.numel())).values


class Bench:
    """The paper's five 256² images, the device, how often to repeat, and where to plot."""

    def __init__(
        self, files: Iterable[Path], device: torch.device, rounds: int, plot: Path
    ) -> None:
        self.files = {path.stem[:-3]: path for path in files if path.stem.endswith("256")}
        self.images = {name: read_grey(path) for name, path in self.files.items()}
        self.device, self.rounds, self.plot = device, rounds, plot
