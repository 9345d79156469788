"""Time the presets on this machine, on a 256x256 photograph at 30 percent."""

import argparse

from ..config import BASELINES, PRESETS
from . import options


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
    """Print each method's warm time, in seconds and in yardsticks."""
    import torch

    from ..experiments import timing
    from ..io.guards import Limits
    from ..io.images import read_image, sample_photograph
    from ..runtime import devices

    device = devices.find(args.device)
    picture = read_image(sample_photograph(), Limits(), lambda _: None, gray=True)
    image = torch.from_numpy(picture.pixels)[0, 100:356, 128:384]
    jobs = {name: timing.recovery_job(name, image, device) for name in args.methods}
    times = timing.best_times({"yardstick": timing.yardstick(device), **jobs}, device, 3)
    print(f"on {device}; the yardstick is the arithmetic of one ISTA-Net+ pass")
    for name, seconds in times.items():
        print(f"{name:<10}{seconds:8.3f} s{seconds / times['yardstick']:8.2f} yardsticks")
    return 0
