"""Measuring an image file: ``y = op(x) + noise``, as the options say."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ...notes import note, warn
from ...operators.adaptive import AdaptiveCS
from ...operators.blocks import BlockCS
from ...operators.blocks.layout import block_grid
from ...operators.contract import Operator, Size
from ..measurements import MeasurementFile
from ..operators import DEFAULT_SUBRATE, make_operator
from ..options import IMAGE, MASK, MATRIX, PICTURE, Options
from .images import Picture, read_image


def sample_image(path: Path, options: Options) -> MeasurementFile:
    """Return an image file's measurements. The image is their truth."""
    white = stated_white(options)
    picture = read_image(path, options.limits, note, gray=bool(options.gray), white=white)
    pixels = torch.from_numpy(picture.pixels)
    channels, height, width = pixels.shape

    if options.operator == AdaptiveCS.kind:
        return _sample_adaptively(picture, options)
    op = _operator(options, (height, width), channels)
    if channels == 1 and op.joint:
        raise ValueError(f"the image is grey, but {options.phi} measures three channels")
    if channels == 1 and options.joint_colour:
        warn("the image is grey, so --joint-colour does not apply")
    if isinstance(op, BlockCS):  # it works on the whole grid of blocks
        options.limits.samples((*block_grid((height, width), op.block_shape), *op.block_shape))
    stored = [MATRIX] if options.phi else [MASK] if options.mask else []
    options.warn_of_unused([IMAGE, PICTURE, *stored])
    return with_noise(op(pixels), op, picture, options)


def stated_white(options: Options) -> float | None:
    """Return the stored value of white, if it is given. ``auto`` is for a recovery to find."""
    return None if isinstance(options.data_range, str) else options.data_range


def _sample_adaptively(picture: Picture, options: Options) -> MeasurementFile:
    """Return measurements whose choice has seen their noise. Colours are always joint."""
    options.check_operator()
    options.warn_of_unused([IMAGE, PICTURE])
    op, y = AdaptiveCS.acquire(
        torch.from_numpy(picture.pixels),
        options.subrate or DEFAULT_SUBRATE,
        noise_std=_noise_std(options, picture.data_range, gain=1.0),
        seed=options.seed,
    )
    return _as_file(y if op.joint else y[None], op, picture, options)


def with_noise(y: Tensor, op: Operator, picture: Picture, options: Options) -> MeasurementFile:
    """Return a picture's measurements, after seeded Gaussian noise is added to y in place."""
    if isinstance(options.noise_std, float) and options.noise_std:
        _, height, width = picture.pixels.shape
        readings, _ = op.bind(y, (height, width))
        noise_std = _noise_std(options, picture.data_range, readings.sampling.gain)
        generator = torch.Generator().manual_seed(options.seed)
        y += noise_std * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return _as_file(y, op, picture, options)


def _noise_std(options: Options, white: float, gain: float = math.inf) -> float:
    """Return the noise to add, unless it would drown an image behind an operator of this gain."""
    noise_std = 0.0 if isinstance(options.noise_std, str) else options.noise_std or 0.0
    if noise_std > white * gain:
        raise ValueError(
            f"--noise-std {noise_std:g} would drown an image whose white is {white:g}; "
            f"for grey levels, write {noise_std:g}/255"
        )
    return noise_std


def _as_file(y: Tensor, op: Operator, picture: Picture, options: Options) -> MeasurementFile:
    """Return a picture's finished readings with all that a measurement file holds."""
    _, height, width = picture.pixels.shape
    white = picture.data_range
    noise_std = _noise_std(options, white)
    if stated_white(options):  # that was the white of the stored pixels, and not of y
        options = replace(options, data_range=None)
    return MeasurementFile(
        y,
        op,
        (height, width),
        data_range=white,
        bit_depth=picture.bit_depth,
        noise_std=noise_std,
        truth=torch.from_numpy(picture.pixels) / white,
        options=options,
    )


def _operator(options: Options, size: Size, channels: int) -> Operator:
    """Return the operator for such an image. The last one is reused if it suits."""
    own = replace(
        options,
        size=None if options.is_blockwise else size,
        joint_colour=options.joint_colour if channels == 3 else None,
    )
    if own not in options.last_operator:
        options.last_operator.clear()
        options.last_operator[own] = make_operator(own, note)
    return options.last_operator[own]
