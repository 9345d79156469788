"""The flags that choose and adjust the recovery, and the ``Method`` that they describe."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from ... import config, kernels
from ...instruments import values
from ...instruments.options import flag
from ...names import BASELINES
from ...notes import warn
from . import options

if TYPE_CHECKING:
    from ...methods import Method

# The fields of a ``Config`` that the flag of the same name changes.
_SETTINGS = ("iterations", "stride", "dictionary", "solver", "start", "u_step")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the group of flags for the recovery."""
    group = parser.add_argument_group("recovery")
    add = group.add_argument
    add("--preset", choices=tuple(config.PRESETS), help="default: balanced")
    add("--method", choices=("alsb", *BASELINES), default="alsb", help="default: alsb")
    options.add_device(group)
    add("--backend", choices=kernels.names(), default="auto", help="default: by the device")
    add("--iterations", type=values.count, metavar="N", help="of the dictionary loop")
    add("--stride", type=values.count, metavar="N", help="the distance between patches")
    add("--dictionary", metavar="KIND", help="adaptive, dct, or a file with one atom a row")
    add("--solver", choices=config.SOLVERS, help="split Bregman or iterative shrinkage")
    add("--start", choices=config.STARTS, help="the first estimate")
    add("--u-step", choices=config.U_STEPS, help="solved exactly, or by one gradient step")


def files(args: argparse.Namespace) -> list[Path]:
    """List the files that these flags name."""
    return [] if args.dictionary in (None, *config.DICTIONARIES) else [Path(args.dictionary)]


def method(args: argparse.Namespace, local_rank: int = 0) -> "Method":
    """Return the recovery that the flags describe. Under ``torchrun``, the rank picks the GPU."""
    from ...runtime import devices
    from ...solving import choose_method

    changes = {name: getattr(args, name) for name in _SETTINGS if getattr(args, name) is not None}
    device = devices.find(args.device, local_rank)
    limits = options.given(args).limits
    return choose_method(args.method, args.preset, changes, device, args.backend, limits)


def methods(args: argparse.Namespace, local_rank: int) -> dict[str, "Method"]:
    """Return ``evaluate``'s methods by their labels. Each denoiser adds one to each preset."""
    from ...methods import Method
    from . import user_code

    if args.methods and (args.preset or args.method != "alsb"):
        raise ValueError("--methods takes the place of --preset and --method; give one of them")
    if args.sigma_map and not args.denoiser:
        raise ValueError("--sigma-map describes a --denoiser, but none is given")
    flagged = method(args, local_rank)
    device = flagged.device
    chosen = {}
    for name in args.methods or [flagged.preset if flagged.name == "alsb" else flagged.name]:
        if name in config.PRESETS:
            chosen[name] = dataclasses.replace(flagged, preset=name)
        elif name in BASELINES:
            chosen[name] = Method(name, device)
        else:
            chosen[name] = Method.of_function(user_code.load(name, device), device)

    presets = {label: each for label, each in chosen.items() if each.name == "alsb"}
    if args.denoiser and not presets:
        raise ValueError("--denoiser follows a preset, but none is among the methods")
    if flagged.changes and not presets:
        warn(f"{flag(next(iter(flagged.changes)))} changes a preset, but none is among the methods")
    for name in args.denoiser or ():
        denoiser = user_code.load(name, device)
        for label, preset in presets.items():
            with_denoiser = dataclasses.replace(preset, denoiser=denoiser, sigma_map=args.sigma_map)
            chosen[f"{label}+{name}"] = with_denoiser
    return chosen
