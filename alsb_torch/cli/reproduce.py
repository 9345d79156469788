"""Reproduce the paper's tables and figures in a report."""

import argparse
from pathlib import Path

from .parts import console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add(
        "folder",
        nargs="?",
        type=Path,
        metavar="FOLDER",
        help="the paper's six images; by default they are downloaded to data/paper/",
    )
    add("-o", "--output", type=Path, default=Path("report"), metavar="DIR", help="default: report/")
    add("--quick", action="store_true", help="a small run on crops, to see that everything works")
    options.add_device(parser)


def run(args: argparse.Namespace) -> int:
    """Write the report and print its path. The recoveries of an earlier run are reused."""
    import torch

    from .. import datasets
    from ..evaluation.published import IMAGES
    from ..evaluation.report import write_report
    from ..evaluation.reproduction import Reproduction
    from ..evaluation.store import Store
    from ..formats.atomic import check_writable, make_folder
    from ..formats.guards import Limits
    from ..instruments.pictures.images import read_image
    from ..runtime import devices

    dataset = datasets.PaperImages(args.folder or "data", download=args.folder is None)
    images = {}
    for name, path in zip(IMAGES, dataset.files, strict=True):
        picture = read_image(path, Limits(), console.notes_on(path), gray=True)
        images[name] = torch.from_numpy(picture.pixels[0])

    make_folder(args.output)
    check_writable(args.output / "report.md")
    store = Store(args.output / ".cache")
    device = devices.find(args.device)
    reproduction = Reproduction(
        images, store, device=device, quick=args.quick, announce=console.say
    )
    print(write_report(args.output, reproduction))
    return 0
