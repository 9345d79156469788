"""Recover images from measurement files, or sample images and recover them at once."""

import argparse
from pathlib import Path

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
        help="images, measurements (.npz, .mat, .npy, text) or folders; default: a portrait",
    )
    batch.add_arguments(parser, "NAME_recovered.png, or recovered/")
    add("--format", default="png", choices=("png", "tif", "npy"), help="in a folder; default: png")
    add("--figure", metavar="OUT", help="draw the original, start, result, error, atoms and PSNR")
    add("--json", action="store_true", help="print one JSON object for each image")
    add("--quiet", action="store_true", help="show no progress bar")
    options.add_method(parser)
    sampling.add_arguments(parser)
    add = parser.add_argument_group("measurements from other programs").add_argument
    add("--size", type=options.size, metavar="HxW", help="the image's height and width")
    add("--y-name", metavar="NAME", help="the measurements' variable, if not Y or y")
    add("--y-layout", choices=("rows", "columns"), help="which of them in y hold one block each")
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
    side_inputs = args.phi, args.reference, args.dictionary and Path(args.dictionary)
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
