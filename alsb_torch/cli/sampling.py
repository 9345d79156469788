"""Sampling an image file, for ``sample`` and ``recover`` alike."""

import argparse
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ..config import ORDERS
from . import console, options

if TYPE_CHECKING:
    from ..io.foreign import Hints
    from ..io.images import Picture
    from ..io.measurements import Measurements
    from ..sensing import BlockCS

_SUBRATE, _BLOCK_SIZE = 0.3, 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the operator and the pixels."""
    add = parser.add_argument_group("sampling").add_argument
    add("--subrate", type=options.subrate, metavar="R", help=f"in (0, 1]; default: {_SUBRATE}")
    add("--block-size", type=options.count, metavar="B", help=f"default: {_BLOCK_SIZE}")
    add("--seed", type=options.seed, default=0, help="of Phi and of the noise; default: 0")
    add("--phi", type=Path, metavar="FILE", help="the sampling matrix, in place of a Gaussian one")
    add("--phi-name", metavar="NAME", help="its variable, if not Phi, phi or A")
    add("--order", choices=ORDERS, help="of pixels and blocks; column is MATLAB's")
    add(
        "--noise-std",
        type=options.level,
        metavar="S",
        help="noise in y, such as 10/255 for an image, whose white is 1; sampling adds it",
    )
    add("--data-range", type=options.positive, metavar="WHITE", help="default: inferred")
    add("--gray", action="store_true", help="take the luma of a colour image")
    add("--decimal", choices=("point", "comma"), help="in text files; default: inferred")


def hints(args: argparse.Namespace) -> "Hints":
    """Return what the flags say about the files."""
    from ..io.foreign import Hints

    names = ("phi", "y_name", "phi_name", "size", "order", "y_layout", "data_range", "noise_std")
    given = {name: getattr(args, name) for name in names if hasattr(args, name)}
    return Hints(**given, decimal={"point": ".", "comma": ","}.get(args.decimal))


class Sampler:
    """Measures image files with the one operator that the flags describe."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._limits = args, options.limits(args)

    @cached_property
    def _op(self) -> "BlockCS":
        from ..io.foreign import read_operator
        from ..sensing import BlockCS

        args, order = self._args, self._args.order or "row"
        if args.phi is None:
            rate, side = args.subrate or _SUBRATE, args.block_size or _BLOCK_SIZE
            self._limits.phi((max(1, round(rate * side**2)), side**2))
            op = BlockCS.gaussian(rate, side, args.seed)
            op.order = order
            return op
        op = read_operator(args.phi, order, hints(args), self._limits, console.say)
        same_rate = abs((args.subrate or op.subrate) - op.subrate) < 0.005
        if not same_rate or args.block_size not in (None, op.block_size):
            raise ValueError(
                f"{args.phi} has subrate {op.subrate:.3g} and block size {op.block_size}; leave "
                "out --subrate and --block-size"
            )
        return op

    def __call__(self, path: Path) -> tuple["Measurements", "Picture"]:
        import torch

        from ..io.images import read_image
        from ..io.measurements import Measurements

        args = self._args
        picture = read_image(path, self._limits, console.notes_on(path), args.gray, args.data_range)
        op, pixels, noise = self._op, torch.from_numpy(picture.pixels), args.noise_std or 0.0
        size = pixels.shape[1], pixels.shape[2]
        self._limits.samples([n + -n % op.block_size for n in size])
        y = op(pixels)
        if noise:
            if noise > picture.data_range * float(op.phi.square().sum(1).mean()) ** 0.5:
                raise ValueError(
                    f"--noise-std {noise:g} would drown an image whose white is "
                    f"{picture.data_range:g}; for grey levels, write {noise:g}/255"
                )
            y += noise * torch.randn(y.shape, generator=torch.Generator().manual_seed(args.seed))
        return Measurements(y, op, size, picture.data_range, picture.bit_depth, noise), picture
