"""Time the presets on this machine, on a 256x256 photograph at 30 percent."""

import argparse

from ..config import PRESETS
from ..names import BASELINES
from . import info
from .parts import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_device(parser)
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=(*PRESETS, *BASELINES),
        default=["fast", "balanced", "best"],
        metavar="NAME",
        help="presets or baselines; default: fast balanced best",
    )


def run(args: argparse.Namespace) -> int:
    """Print a table for a bug report: the machine, and each method's warm time and PSNR."""
    import torch

    from ..evaluation.device_table import Job, table_rows
    from ..evaluation.tables import markdown
    from ..runtime import devices

    timed = list(dict.fromkeys([devices.find(args.device), torch.device("cpu")]))
    info.report(timed)
    jobs = [Job(name, name) for name in args.methods]
    print(f"\n{markdown(list(table_rows(jobs, timed)))}", end="")
    return 0
