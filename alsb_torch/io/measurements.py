"""Our own measurement file. ``docs/files.md`` defines it; every version must stay readable."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..operators.blocks import BlockCS
from .arrays import ArrayFile
from .atomic import atomic_write
from .guards import Limits, describe
from .images import FLOAT_DEPTH

VERSION = 1
_FIELDS = ("y", "phi", "size", "order", "data_range", "bit_depth", "noise_std")


@dataclass(frozen=True)
class Capture:
    """The readings of one image, in unknown units."""

    y: Tensor  # (channels, rows, cols, M)
    op: BlockCS
    size: tuple[int, int]

    def __post_init__(self) -> None:
        self.op.check(self.y, self.size)
        if self.y.ndim != 4 or len(self.y) not in (1, 3):
            raise ValueError(f"y must have 1 or 3 channels, got shape {describe(self.y.shape)}")


@dataclass(frozen=True)
class Measurements(Capture):
    """Everything that is needed to recover an image and write it as it came."""

    data_range: float
    bit_depth: int
    noise_std: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("data_range", self.data_range, positive=True)
        checks.number("noise_std", self.noise_std)
        if self.bit_depth != FLOAT_DEPTH:
            checks.integer("bit_depth", self.bit_depth, 8, 16)


def make_operator(phi: np.ndarray, order: str, limits: Limits) -> BlockCS:
    """Return the operator for a matrix from a file."""
    limits.phi(phi.shape[:1] * 2)  # the solver factors Φ Φᵀ
    return BlockCS(torch.from_numpy(phi), order)


def write_measurements(path: Path, data: Measurements) -> None:
    """Write the current version of the format."""
    y, (height, width) = data.y.cpu().numpy(), data.op.block_shape
    if height != width:
        raise ValueError(f"a measurement file holds only square blocks, not {height}x{width}")
    with atomic_write(path) as file:
        np.savez(
            file,
            format_version=VERSION,
            y=y[0] if len(y) == 1 else y,
            phi=data.op.phi.flatten(1).cpu().numpy(),
            size=np.array(data.size, np.int64),
            order=data.op.order,
            data_range=float(data.data_range),
            bit_depth=data.bit_depth,
            noise_std=float(data.noise_std),
        )


def is_ours(file: ArrayFile) -> bool:
    """Tell whether a file claims to be in this format."""
    return "format_version" in file.variables and not file.is_matlab


def read_measurements(file: ArrayFile, limits: Limits) -> Measurements:
    """Read a file for which :func:`is_ours` holds."""

    def field(name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        if (variable := file.variables[name]).shape != shape:
            raise ValueError(f"{name} must be {describe(shape)}, got {describe(variable.shape)}")
        return variable.load()

    version = checks.integer("format_version", field("format_version").item(), 1)
    if version > VERSION:
        raise ValueError(f"format version {version} needs a newer alsb_torch; this reads {VERSION}")
    if missing := [name for name in _FIELDS if name not in file.variables]:
        raise ValueError(f"the measurement file lacks {', '.join(missing)}")
    size = checks.image_size(field("size", (2,)).tolist())
    limits.image(size)
    op = make_operator(file.load("phi", limits.phi), field("order").item(), limits)
    y = torch.from_numpy(file.load("y", limits.samples))
    scalars = (field(name).item() for name in ("data_range", "bit_depth", "noise_std"))
    return Measurements(y[None] if y.ndim == 3 else y, op, size, *scalars)
