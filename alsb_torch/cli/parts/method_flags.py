"""The flags that choose and adjust the recovery, and the ``Method`` that they describe."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ... import config, kernels
from ...formats.guards import Limits
from ...instruments.hints import flag
from ...names import BASELINES
from . import console, options

if TYPE_CHECKING:
    from torch import Tensor

    from ...evaluation.methods import Method

_DEFAULT_PRESET = "balanced"
# The fields of a ``Config`` that the flag of the same name changes.
_SETTINGS = ("iterations", "stride", "dictionary", "solver", "start", "u_step")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the group of flags for the recovery."""
    group = parser.add_argument_group("recovery")
    add = group.add_argument
    add("--preset", choices=tuple(config.PRESETS), help=f"default: {_DEFAULT_PRESET}")
    add("--method", choices=("alsb", *BASELINES), default="alsb", help="default: alsb")
    options.add_device(group)
    add("--backend", choices=kernels.names(), default="auto", help="default: by the device")
    add("--iterations", type=options.count, metavar="N", help="of the dictionary loop")
    add("--stride", type=options.count, metavar="N", help="the distance between patches")
    add("--dictionary", metavar="KIND", help="adaptive, dct, or a file with one atom a row")
    add("--solver", choices=config.SOLVERS, help="split Bregman or iterative shrinkage")
    add("--start", choices=config.STARTS, help="the first estimate")
    add("--u-step", choices=config.U_STEPS, help="solved exactly, or by one gradient step")


def method(args: argparse.Namespace, local_rank: int = 0, family: str = "picture") -> "Method":
    """Return the recovery that the flags describe, for a signal of this family.

    Under ``torchrun``, the rank picks the GPU.
    """
    from ...evaluation.methods import Method
    from ...runtime import devices

    if args.method != "alsb":
        _refuse_alsb_flags(args)
    changes: dict[str, Any] = {}
    for name in _SETTINGS:
        if getattr(args, name) is not None:
            changes[name] = getattr(args, name)
    if args.dictionary not in (None, *config.DICTIONARIES):
        changes["dictionary"] = _read_dictionary(Path(args.dictionary), options.limits(args))
        changes["patch_size"] = None  # the atoms' length gives it
    settings = dataclasses.replace(
        config.resolve(args.preset or _DEFAULT_PRESET, family), **changes
    )
    device = devices.find(args.device, local_rank)
    return Method(args.method, settings, device=device, backend=args.backend)


def methods(args: argparse.Namespace, local_rank: int, family: str) -> dict[str, "Method"]:
    """Return ``evaluate``'s methods by their labels. Each denoiser adds one to each preset."""
    from ...evaluation.methods import Method
    from ...runtime import devices
    from . import user_code

    if args.methods and (args.preset or args.method != "alsb"):
        raise ValueError("--methods takes the place of --preset and --method; give one of them")
    if args.sigma_map and not args.denoiser:
        raise ValueError("--sigma-map describes a --denoiser, but none is given")
    device = devices.find(args.device, local_rank)
    chosen = {}
    for name in args.methods or ():
        if name in config.PRESETS:
            flags = argparse.Namespace(**{**vars(args), "preset": name, "device": str(device)})
            chosen[name] = method(flags, local_rank, family)
        elif name in BASELINES:
            chosen[name] = Method.named(name, device)
        else:
            chosen[name] = Method.of_function(user_code.load(name, device), device)
    if not chosen:
        flags = argparse.Namespace(**{**vars(args), "device": str(device)})
        chosen[preset_name(args) or args.method] = method(flags, local_rank, family)

    presets = {label: each for label, each in chosen.items() if each.name == "alsb"}
    if args.denoiser and not presets:
        raise ValueError("--denoiser follows a preset, but none is among the methods")
    for name in args.denoiser or ():
        changes: dict[str, Any] = {
            "denoiser": user_code.load(name, device),
            "sigma_map": args.sigma_map,
        }
        for label, preset in presets.items():
            chosen[f"{label}+{name}"] = dataclasses.replace(preset, **changes)
    return chosen


def preset_name(args: argparse.Namespace) -> str | None:
    """Return the name of the preset in use, or None for a baseline."""
    if args.method != "alsb":
        return None
    return args.preset or _DEFAULT_PRESET


def _refuse_alsb_flags(args: argparse.Namespace) -> None:
    """Refuse the flags that a baseline would ignore."""
    given = [name for name in (*_SETTINGS, "preset") if getattr(args, name) is not None]
    if args.backend != "auto":
        given.append("backend")
    if given:
        raise ValueError(f"{flag(given[0])} does not apply to --method {args.method}")


def _read_dictionary(path: Path, limits: Limits) -> "Tensor":
    """Return the ``(atoms, patch_size²)`` dictionary that is a file's only variable."""
    import torch

    from ...formats.arrays import open_arrays

    with open_arrays(path, limits.phi, console.notes_on(path)) as file:
        atoms = torch.from_numpy(file.load(file.only("dictionary"), limits.phi))
        if atoms.ndim > 0:
            limits.phi((len(atoms), len(atoms)))  # the pursuit needs their Gram matrix
        config.Config(dictionary=atoms, stride=1)  # checks the shape while an error names the file
        return atoms
