"""Measure every speed and memory target beside its peers, in one run. Prints Markdown."""

import argparse
import platform
import sys
from pathlib import Path

import command
import commits
import large
import omp_peers
import recoveries
import scaling
import steps
import torch
from common import Bench, print_sections, read_grey

from alsb_torch import PRESETS
from alsb_torch.cli.parts import options
from alsb_torch.datasets import PaperImages
from alsb_torch.instruments import values
from alsb_torch.runtime import devices
from alsb_torch.runtime.versions import versions

SECTIONS = {
    "omp": omp_peers.compare,
    "presets": commits.presets,
    "compiling": commits.compiling,
    "host": commits.host,
    "start": command.start,
    "memory": command.memory,
    "threads": scaling.threads,
    "pixels": scaling.pixels,
    "profile": steps.profile,
    "large": large.measure,
    "methods": recoveries.methods,
}


def parse_arguments() -> argparse.Namespace:
    """Return the flags."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="holds paper/; by default it is downloaded to data/")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to run")
    add("--rounds", type=values.count, default=5, help="repeats; default: %(default)s")
    add(
        "--against",
        default="3a88203",
        metavar="COMMIT",
        help="what the sections presets, compiling and host compare with; default: %(default)s",
    )
    add(
        "--presets",
        nargs="+",
        choices=PRESETS,
        default=["fast", "balanced", "best", "paper"],
        help="those that the section presets times; default: all",
    )
    add("--plot", type=Path, default=Path("quality-time.png"), help="default: %(default)s")
    options.add_device(parser)
    return parser.parse_args()


def main() -> None:
    """Load the images, describe the machine, and run the chosen sections."""
    args = parse_arguments()
    try:
        paths = PaperImages(args.data or "data", download=args.data is None).files
    except OSError as error:
        sys.exit(f"error: {error}")
    files = {path.stem.removesuffix("256"): path for path in paths if path.stem.endswith("256")}
    bench = Bench(
        files=files,
        images={name: read_grey(path) for name, path in files.items()},
        device=devices.find(args.device),
        rounds=args.rounds,
        plot=args.plot,
        against=args.against,
        presets=tuple(args.presets),
    )
    threads = torch.get_num_threads()
    print(f"{bench.device}, {platform.machine()}, {threads} threads, {versions()}\n")
    print_sections(SECTIONS, args.only, bench)


if __name__ == "__main__":
    main()
