"""A scan and a clip to time with. Both come from one photograph, with no download."""

from pathlib import Path

import torch

from alsb_torch.evaluation.device_table import SIDE, Scene, photograph
from alsb_torch.instruments.pictures.images import Picture
from alsb_torch.instruments.pictures.output import write_image
from alsb_torch.operators.kspace import KSpaceCS
from alsb_torch.operators.snapshot import SnapshotCS

_COILS = 4
_COIL_DISTANCE = 1.5  # from the middle, where the edge of the image is at 1
_LINE_SHARE = 0.25  # of the outer lines of k-space are measured,
_MIDDLE_LINES = 24  # and so many in its middle
_SCAN_NOISE = 0.015  # of white
_FRAMES = 8


def save_photograph(path: Path) -> None:
    """Write that crop as an image file."""
    picture = Picture(photograph()[None].numpy(), 1.0, 8)
    write_image(path, picture, lambda message: None)


def scan() -> Scene:
    """Return an oval of the photograph with a smooth phase, seen by four coils on random lines."""
    places = torch.linspace(-1, 1, SIDE)
    plane = torch.complex(*torch.meshgrid(places, places, indexing="xy"))
    image = photograph() * (plane.abs() < 0.9) * torch.exp(1j * plane.real)

    coils = _COIL_DISTANCE * torch.exp(2j * torch.pi * torch.arange(_COILS) / _COILS)
    maps = 1 / (plane - coils[:, None, None])
    maps = maps / torch.linalg.vector_norm(maps, dim=0)

    generator = torch.Generator().manual_seed(0)
    is_random = torch.rand(SIDE, generator=generator) < _LINE_SHARE
    is_in_middle = (torch.arange(SIDE) - SIDE // 2).abs() <= _MIDDLE_LINES // 2
    op = KSpaceCS((is_random | is_in_middle).expand(SIDE, SIDE), maps)
    noise = torch.randn(maps.shape, dtype=maps.dtype, generator=generator)
    return Scene(image, op, y=op(image) + _SCAN_NOISE * noise * op.mask, noise_std=_SCAN_NOISE)


def clip() -> Scene:
    """Return eight frames that pan across the photograph, summed behind random masks."""
    frames = torch.stack([photograph(shift) for shift in range(_FRAMES)])
    masks = torch.rand(frames.shape, generator=torch.Generator().manual_seed(0)) < 0.5
    op = SnapshotCS(masks)
    return Scene(frames, op, y=op(frames))
