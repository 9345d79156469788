"""Flags that several commands share, and the objects that they stand for."""

import argparse
import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import config, kernels
from ..io.guards import Limits
from . import console

if TYPE_CHECKING:
    from ..experiments.methods import Method


def _parser(convert: Callable[[str], Any], accept: Callable[[Any], Any], expected: str) -> Any:
    def parse(text: str) -> Any:
        try:
            if accept(value := convert(text)):
                return value
        except (ValueError, ZeroDivisionError):
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, got {text!r}")

    return parse


def _fraction(text: str) -> float:
    above, slash, below = text.partition("/")
    return float(above) / float(below if slash else 1)


subrate = _parser(float, lambda value: 0 < value <= 1, "in (0, 1]")
positive = _parser(float, lambda value: 0 < value < math.inf, "a positive number")
level = _parser(_fraction, lambda value: 0 <= value < math.inf, "a number such as 0.04 or 10/255")
real = _parser(float, math.isfinite, "a number")
count = _parser(int, lambda value: value > 0, "a positive integer")
seed = _parser(int, lambda value: 0 <= value < 2**32, "an integer from 0 to 4294967295")
size = _parser(
    lambda text: tuple(map(int, re.split("[x×,]", text.lower()))),
    lambda value: len(value) == 2 and min(value) > 0,
    "HEIGHTxWIDTH",
)
device = _parser(
    str, re.compile(r"auto|cpu|mps|cuda(:\d+)?").fullmatch, "auto, cpu, cuda, cuda:N or mps"
)


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Let a flag also take ``auto``."""
    return lambda text: text if text == "auto" else parse(text)


def add_device(group: Any) -> None:
    """Add ``--device``."""
    group.add_argument(
        "--device", type=device, default="auto", help="auto (default), cpu, cuda, cuda:N or mps"
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose and adjust the recovery."""
    add = (group := parser.add_argument_group("recovery")).add_argument
    add("--preset", choices=tuple(config.PRESETS), help="default: balanced")
    add("--method", choices=("alsb", *config.BASELINES), default="alsb", help="default: alsb")
    add_device(group)
    add("--backend", choices=kernels.names(), default="auto", help="default: by the device")
    add("--iterations", type=count, metavar="N", help="of the dictionary loop")
    add("--stride", type=count, metavar="N", help="the distance between patches")
    add("--dictionary", metavar="KIND", help="adaptive, dct, or a file with one atom a row")
    add("--solver", choices=config.SOLVERS, help="split Bregman or iterative shrinkage")
    add("--start", choices=config.STARTS, help="the first estimate")
    add("--u-step", choices=config.U_STEPS, help="solved exactly, or by one gradient step")


def add_limits(parser: argparse.ArgumentParser) -> None:
    """Add the flags that raise the limits."""
    add = parser.add_argument_group("limits").add_argument
    for flag, default, what in (
        ("--max-megapixels", Limits.megapixels, "of an image"),
        ("--max-phi", Limits.phi_millions, "million entries of Phi"),
    ):
        add(flag, type=positive, default=default, metavar="N", help=f"{what}; default: {default}")


def limits(args: argparse.Namespace) -> Limits:
    """Return the limits, and let them stand in for Pillow's own."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None
    return Limits(args.max_megapixels, args.max_phi)


def _read_dictionary(path: Path, bounds: Limits) -> Any:
    import torch

    from ..io.arrays import open_arrays

    with open_arrays(path, bounds.phi, console.notes_on(path)) as file:
        atoms = file.load(file.only("dictionary"), bounds.phi)
        bounds.phi(atoms.shape[:1] * 2)  # its Gram matrix
        return config.Config(dictionary=torch.from_numpy(atoms), stride=1).dictionary


def method(args: argparse.Namespace, local_rank: int = 0) -> "Method":
    """Return the recovery that the flags describe."""
    from ..experiments.methods import Method
    from ..runtime import devices

    names = ("iterations", "stride", "dictionary", "solver", "start", "u_step")
    changes = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    unused = [*changes, *["preset"] * bool(args.preset), *["backend"] * (args.backend != "auto")]
    if args.method != "alsb" and unused:
        raise ValueError(
            f"--{unused[0].replace('_', '-')} does not apply to --method {args.method}"
        )
    if args.dictionary not in (None, *config.DICTIONARIES):
        changes.update(dictionary=_read_dictionary(Path(args.dictionary), limits(args)))
        changes.update(patch_size=None)
    settings = dataclasses.replace(config.PRESETS[args.preset or "balanced"], **changes)
    return Method(args.method, settings, devices.find(args.device, local_rank), args.backend)


def preset_name(args: argparse.Namespace) -> str | None:
    """Return the preset in use; a baseline has none."""
    return (args.preset or "balanced") if args.method == "alsb" else None
