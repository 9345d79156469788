"""The flags that describe the operator and the pixels, and the ``Hints`` that they give."""

import argparse
import dataclasses
from pathlib import Path

from ...instruments.hints import Hints
from ...names import OPERATORS, ORDERINGS, ORDERS
from . import options

_DECIMAL_MARKS = {"point": ".", "comma": ","}


def add_choice_of_operator(flags: options.Flags) -> None:
    """Add the flags that choose among the operators."""
    add = flags.add_argument
    add("--operator", choices=OPERATORS, help="default: blocks")
    add(
        "--joint-colour",
        "--joint-color",
        action="store_true",
        default=None,
        help="measure red, green and blue together; of blocks and scrambled",
    )
    add(
        "--ordering", metavar="NAME", help=f"of hadamard: {', '.join(ORDERINGS)}, or a file of rows"
    )


def add_sampling_group(parser: argparse.ArgumentParser, allows_auto: bool) -> None:
    """Add the flags that say how an image is, or was, measured.

    ``allows_auto`` lets ``--noise-std`` and ``--data-range`` be ``auto``, for a recovery to find.
    """
    if allows_auto:
        parse_noise = options.or_auto(options.noise_level)
        parse_white = options.or_auto(options.positive)
        or_auto = ", or auto"
    else:
        parse_noise = options.noise_level
        parse_white = options.positive
        or_auto = ""

    group = parser.add_argument_group("sampling")
    add_choice_of_operator(group)
    add = group.add_argument
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="of pixels or snapshot; of fourier, unshifted or a list of fringes; or of k-space",
    )
    add("--subrate", type=options.subrate, metavar="R", help="in (0, 1]; default: 0.3")
    add("--block-size", type=options.count, metavar="B", help="default: 32, or 33 if designed")
    add("--seed", type=options.seed, default=0, help="of Phi and of the noise; default: 0")
    add("--phi", type=Path, metavar="FILE", help="the sampling matrix, in place of a Gaussian one")
    add("--phi-name", metavar="NAME", help="its variable, if not Phi, phi or A")
    add("--phi-layout", choices=("first", "last"), help="its axis that counts the masks")
    add("--order", choices=ORDERS, help="of pixels and blocks; column is MATLAB's")
    add(
        "--noise-std",
        type=parse_noise,
        metavar="S",
        help=f"noise in y, such as 10/255 for an image, whose white is 1{or_auto}; "
        "sampling adds it",
    )
    add(
        "--data-range",
        type=parse_white,
        metavar="WHITE",
        help=f"a number{or_auto}; default: inferred",
    )
    add("--gray", action="store_true", help="take the luma of a colour image")
    add("--decimal", choices=tuple(_DECIMAL_MARKS), help="in text files; default: inferred")


def hints(args: argparse.Namespace) -> Hints:
    """Return the flags as ``Hints``. A field that this command has no flag for is not given."""
    names = [field.name for field in dataclasses.fields(Hints)]
    given = {name: getattr(args, name) for name in names if hasattr(args, name)}
    if given.get("decimal") is not None:
        given["decimal"] = _DECIMAL_MARKS[given["decimal"]]
    return Hints(**given)


def operator_files(args: argparse.Namespace) -> list[Path]:
    """List the files that the flags name for the operator: Φ, a mask or an ordering."""
    paths = [path for path in (args.phi, args.mask) if path is not None]
    if args.ordering not in (None, *ORDERINGS):
        paths.append(Path(args.ordering))
    return paths
