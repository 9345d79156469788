"""Sampling an image file, for ``sample`` and ``recover`` alike."""

import argparse
import dataclasses
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ..config import ORDERS
from ..io.guards import describe
from . import console, options

if TYPE_CHECKING:
    from ..io.hints import Hints
    from ..io.images import Picture
    from ..io.measurements import Measurements
    from ..operators.blocks import BlockCS

_SUBRATE, _BLOCK_SIZE = 0.3, 32


def add_arguments(parser: argparse.ArgumentParser, recovers: bool = False) -> None:
    """Add the flags that describe the operator and the pixels."""
    level, white, auto = options.level, options.positive, ", or auto" * recovers
    if recovers:
        level, white = options.or_auto(level), options.or_auto(white)
    add = parser.add_argument_group("sampling").add_argument
    add("--subrate", type=options.subrate, metavar="R", help=f"in (0, 1]; default: {_SUBRATE}")
    add("--block-size", type=options.count, metavar="B", help=f"default: {_BLOCK_SIZE}")
    add("--seed", type=options.seed, default=0, help="of Phi and of the noise; default: 0")
    add("--phi", type=Path, metavar="FILE", help="the sampling matrix, in place of a Gaussian one")
    add("--phi-name", metavar="NAME", help="its variable, if not Phi, phi or A")
    add("--phi-layout", choices=("first", "last"), help="its axis that counts the masks")
    add("--order", choices=ORDERS, help="of pixels and blocks; column is MATLAB's")
    add(
        "--noise-std",
        type=level,
        metavar="S",
        help=f"noise in y, such as 10/255 for an image, whose white is 1{auto}; sampling adds it",
    )
    add("--data-range", type=white, metavar="WHITE", help=f"a number{auto}; default: inferred")
    add("--gray", action="store_true", help="take the luma of a colour image")
    add("--decimal", choices=("point", "comma"), help="in text files; default: inferred")


def hints(args: argparse.Namespace) -> "Hints":
    """Return what the flags say about the files."""
    from ..io.hints import Hints

    given = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(Hints)}
    given["decimal"] = {"point": ".", "comma": ","}.get(args.decimal)
    return Hints(**given)


def _stated(value: float | str | None) -> float | None:
    """``auto`` is for the recovery; sampling goes without."""
    return None if isinstance(value, str) else value


class Sampler:
    """Measures image files with the one operator that the flags describe."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._limits = args, options.limits(args)

    @cached_property
    def _op(self) -> "BlockCS":
        from ..io.foreign import read_operator
        from ..operators.blocks import BlockCS

        args, order = self._args, self._args.order or "row"
        if args.phi is None:
            rate, side = args.subrate or _SUBRATE, args.block_size or _BLOCK_SIZE
            self._limits.phi((max(1, round(rate * side**2)), side**2))
            op = BlockCS.gaussian(rate, side, args.seed)
            op.order = order
            return op
        op = read_operator(args.phi, order, hints(args), self._limits, console.say)
        same_rate = abs((args.subrate or op.subrate) - op.subrate) < 0.005
        if not same_rate or (args.block_size and op.block_shape != (args.block_size,) * 2):
            raise ValueError(
                f"{args.phi} has subrate {op.subrate:.3g} and blocks of "
                f"{describe(op.block_shape)}; leave out --subrate and --block-size"
            )
        return op

    def __call__(self, path: Path) -> tuple["Measurements", "Picture"]:
        import torch

        from ..io.images import read_image
        from ..io.measurements import Measurements

        args = self._args
        white, noise = _stated(args.data_range), _stated(args.noise_std) or 0.0
        picture = read_image(path, self._limits, console.notes_on(path), args.gray, white)
        op, pixels = self._op, torch.from_numpy(picture.pixels)
        size = pixels.shape[1], pixels.shape[2]
        self._limits.samples([n + -n % side for n, side in zip(size, op.block_shape, strict=True)])
        y = op(pixels)
        if noise:
            if noise > picture.data_range * op.bind(y, size)[0].sampling.gain:
                raise ValueError(
                    f"--noise-std {noise:g} would drown an image whose white is "
                    f"{picture.data_range:g}; for grey levels, write {noise:g}/255"
                )
            y += noise * torch.randn(y.shape, generator=torch.Generator().manual_seed(args.seed))
        return Measurements(y, op, size, picture.data_range, picture.bit_depth, noise), picture
