"""Recover images from measurement files, or sample images and recover them at once."""

import argparse
from pathlib import Path

from ..config import ORDERS
from . import batch, console, options, sampling

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        type=Path,
        metavar="INPUT",
        help="images, files of measurements, or folders; default: a portrait",
    )
    batch.add_arguments(parser, "NAME_recovered.png, or recovered/")
    add("--format", default="png", choices=("png", "tif", "npy"), help="in a folder; default: png")
    add("--figure", metavar="OUT", help="draw the original, start, result, error, atoms and PSNR")
    add("--json", action="store_true", help="print one JSON object for each image")
    add("--quiet", action="store_true", help="show no progress bar")
    options.add_method(parser)
    sampling.add_arguments(parser, recovers=True)
    add = parser.add_argument_group("measurements from other programs").add_argument
    add("--size", type=options.size, metavar="HxW", help="the image's height and width")
    add("--y-name", metavar="NAME", help="the measurements' variable, if not Y or y")
    add("--y-layout", choices=("rows", "columns"), help="which of them in y hold one block each")
    add("--column", metavar="NAME", help="a table's column with the signal, or its number from 1")
    add("--pairs", choices=("alternating", "halves", "none"), help="of masks and complements in y")
    add("--channels", type=int, choices=(1, 3), help="3 if an axis of y holds the colours")
    add("--block-shape", type=options.size, metavar="HxW", help="of a flattened mask")
    add("--pixel-order", choices=ORDERS, help="within a block; default: inferred")
    add("--block-order", choices=ORDERS, help="within the image; default: inferred")
    add("--offset", type=options.real, metavar="C", help="in every reading; default: inferred")
    add("--polarity", choices=("positive", "negative"), help="of the gain; default: inferred")
    add("--black", type=options.real, metavar="LEVEL", help="the value of black; default: inferred")
    add("--reference", type=Path, metavar="IMAGE", help="the true image, for the scores")
    options.add_limits(parser)


def run(args: argparse.Namespace) -> int:
    """Recover every input."""
    from ..io.arrays import ARRAY_SUFFIXES
    from ..io.image_output import OUTPUT_SUFFIXES
    from ..io.images import IMAGE_SUFFIXES, sample_photograph

    if not args.inputs:
        console.say("no input given: using matplotlib's sample portrait")
    inputs = args.inputs or [sample_photograph()]
    side_inputs = (
        *sampling.side_inputs(args),
        args.reference,
        args.dictionary and Path(args.dictionary),
    )
    files = batch.Batch(inputs, IMAGE_SUFFIXES + ARRAY_SUFFIXES, side_inputs)
    if args.reference and files.many:
        raise ValueError("--reference takes a single input")
    default = "recovered" if files.many else f"{inputs[0].stem}_recovered.{args.format}"
    outputs = files.outputs(args.output or default, f".{args.format}", OUTPUT_SUFFIXES)
    figures = files.outputs(args.figure, ".figure.png", _FIGURE_SUFFIXES) if args.figure else {}

    from .recover_file import FileRecovery

    recovery = FileRecovery(args)
    return files.run(
        lambda source: recovery(source, outputs[source], figures.get(source)),
        [outputs, figures],
        args.skip_existing,
    )
