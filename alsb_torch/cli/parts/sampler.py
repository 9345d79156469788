"""Measuring an image file, for ``sample`` and ``recover`` alike."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...formats.guards import Note
from ...instruments.hints import Hints
from ...instruments.measurements import MeasurementFile
from ...instruments.operators import make_operator
from ...instruments.pictures.images import Picture, read_image
from ...instruments.video.clips import read_clip
from ...instruments.video.shots import read_frame_masks
from ...operators.blocks import BlockCS
from ...operators.blocks.layout import block_grid
from ...operators.contract import Operator, Size
from ...operators.snapshot import SnapshotCS
from . import console, operator_flags, options

_FRAMES_A_SHOT = 8


class Sampler:
    """Computes ``y = op(x) + noise`` for image files, as the flags say."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._limits = options.limits(args)
        self._hints = operator_flags.hints(args)
        # "auto" asks a recovery to find these, so to sampling it is the same as not given.
        self._white = None if args.data_range == "auto" else args.data_range
        self._noise_std = 0.0 if args.noise_std in (None, "auto") else args.noise_std
        self._last_operator: dict[Hints, Operator] = {}

    def sample(self, path: Path) -> tuple[MeasurementFile, Picture]:
        """Return an image file's measurements, and the picture that was measured."""
        note = console.notes_on(path)
        picture = read_image(path, self._limits, note, gray=self._args.gray, white=self._white)
        pixels = torch.from_numpy(picture.pixels)
        channels, height, width = pixels.shape
        size = (height, width)

        op = self._operator(size, channels)
        if channels == 1 and op.joint:
            raise ValueError(f"the image is grey, but {self._hints.phi} measures three channels")
        if channels == 1 and self._hints.joint_colour:
            note("the image is grey, so --joint-colour does not apply")
        self._limits.samples(_padded_size(size, op))

        return self._as_file(op(pixels), op, picture), picture

    def sample_clip(self, paths: Sequence[Path], note: Note) -> MeasurementFile:
        """Return the snapshots of image files, behind the masks of ``--mask`` or random ones."""
        hints = self._hints
        hints.check_operator()
        clip = read_clip(paths, self._limits, note, white=self._white)
        count, height, width = clip.pixels.shape
        if hints.mask is None:
            shape = (hints.frames or _FRAMES_A_SHOT, height, width)
            self._limits.samples(shape)
            masks = torch.from_numpy(
                np.random.RandomState(hints.seed).randint(2, size=shape, dtype=bool)
            )
        else:
            masks = read_frame_masks(hints, (height, width), self._limits, note)
        op = SnapshotCS(masks)
        if hints.frames not in (None, len(masks)):
            raise ValueError(f"{hints.mask} has {len(masks)} masks; leave out --frames")
        shots, spare = divmod(count, len(masks))
        if not shots:
            raise ValueError(f"a shot takes {len(masks)} frames, but there are only {count}")
        if spare:
            note(f"dropped: the last {spare} of the {count} frames, which fill no shot")
        y = op(torch.from_numpy(clip.pixels[: count - spare]).unflatten(0, (shots, -1)))
        return self._as_file(y, op, clip)

    def _as_file(self, y: Tensor, op: Operator, picture: Picture) -> MeasurementFile:
        """Add any noise to a picture's readings, and describe them."""
        _, height, width = picture.pixels.shape
        if self._noise_std:
            self._add_noise(y, op, size=(height, width), white=picture.data_range)
        return MeasurementFile(
            y=y,
            op=op,
            size=(height, width),
            data_range=picture.data_range,
            bit_depth=picture.bit_depth,
            noise_std=self._noise_std,
        )

    def _operator(self, size: Size, channels: int) -> Operator:
        """Return the operator for such an image. The last one is reused if it suits."""
        hints = replace(
            self._hints,
            size=None if self._hints.is_blockwise else size,
            joint_colour=self._hints.joint_colour if channels == 3 else None,
        )
        if hints not in self._last_operator:
            self._last_operator = {hints: make_operator(hints, self._limits, console.say)}
        return self._last_operator[hints]

    def _add_noise(self, y: Tensor, op: Operator, size: Size, white: float) -> None:
        """Add seeded Gaussian noise to y, in place. Noise above white is taken for a slip."""
        noise_std = self._noise_std
        readings, _ = op.bind(y, size)
        if noise_std > white * readings.sampling.gain:
            raise ValueError(
                f"--noise-std {noise_std:g} would drown an image whose white is {white:g}; "
                f"for grey levels, write {noise_std:g}/255"
            )
        generator = torch.Generator().manual_seed(self._hints.seed)
        y += noise_std * torch.randn(y.shape, dtype=y.dtype, generator=generator)


def _padded_size(size: Size, op: Operator) -> Size:
    """Return the size that the operator works on: with blocks, that of the whole grid."""
    if not isinstance(op, BlockCS):
        return size
    rows, columns = block_grid(size, op.block_shape)
    height, width = op.block_shape
    return rows * height, columns * width
