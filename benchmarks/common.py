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


class Bench:
    """The paper's five 256² images, the device, how often to repeat, and where to plot."""

    def __init__(
        self, files: Iterable[Path], device: torch.device, rounds: int, plot: Path
    ) -> None:
        self.files = {path.stem[:-3]: path for path in files if path.stem.endswith("256")}
        self.images = {name: read_grey(path) for name, path in self.files.items()}
        self.device, self.rounds, self.plot = device, rounds, plot
