"""Recover images from measurement files, or sample images and recover them at once."""

import argparse
from pathlib import Path

from ..names import ORDERS, PLACES
from .parts import batch, console, method_flags, operator_flags, options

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
    batch.add_arguments(parser, default_output="NAME_recovered.png, or recovered/")
    add(
        "--format",
        default="png",
        choices=("png", "tif", "npy", "cfl", "gif"),
        help="in a folder; default: png",
    )
    add("--figure", metavar="OUT", help="draw the original, start, result, error, atoms and PSNR")
    add("--json", action="store_true", help="print one JSON object for each image")
    add("--quiet", action="store_true", help="show no progress bar")
    method_flags.add_arguments(parser)
    operator_flags.add_sampling_group(parser, allows_auto=True)
    _add_foreign_group(parser)
    _add_kspace_group(parser)
    options.add_limits(parser)


def _add_foreign_group(parser: argparse.ArgumentParser) -> None:
    """Add the flags that override what is inferred about another program's file."""
    add = parser.add_argument_group("measurements from other programs").add_argument
    add("--size", type=options.size, metavar="HxW", help="the image's height and width")
    add("--y-name", metavar="NAME", help="the measurements' variable, if not Y or y")
    add("--y-layout", choices=("rows", "columns"), help="which of them in y hold one block each")
    add("--column", metavar="NAME", help="a table's column with the signal, or its number from 1")
    add("--pairs", choices=("alternating", "halves", "none"), help="of masks and complements in y")
    add("--channels", type=int, choices=(1, 3), help="3 if an axis of y holds the colours")
    add("--frames", type=options.count, metavar="N", help="or wavelengths in y; default: inferred")
    add("--block-shape", type=options.size, metavar="HxW", help="of a flattened mask")
    add("--pixel-order", choices=ORDERS, help="within a block; default: inferred")
    add("--block-order", choices=ORDERS, help="within the image; default: inferred")
    add("--offset", type=options.real, metavar="C", help="in every reading; default: inferred")
    add("--polarity", choices=("positive", "negative"), help="of the gain; default: inferred")
    add("--black", type=options.real, metavar="LEVEL", help="the value of black; default: inferred")
    add(
        "--lag",
        type=options.integer,
        metavar="N",
        help="reading i+N is mask i's; default: inferred",
    )
    add(
        "--leave-out",
        type=options.numbers,
        metavar="LIST",
        help="bad readings, counted from 0, such as 3,20-29; or none; default: inferred",
    )
    add(
        "--drift",
        type=options.whole_number,
        metavar="N",
        help="slow shapes in time to ignore, or 0 for none; default: inferred",
    )
    add("--keep-hot-pixels", action="store_true", default=None, help="of a scan that skips pixels")
    add("--keep-brightness", action="store_true", help="of a snapshot's first and last frames")
    add("--reference", type=Path, metavar="IMAGE", help="the true image, for the scores")


def _add_kspace_group(parser: argparse.ArgumentParser) -> None:
    """Add the flags that override what is inferred about a scanner's file."""
    add = parser.add_argument_group("a scanner's k-space").add_argument
    add("--maps", type=Path, metavar="FILE", help="the coils' sensitivities; default: ESPIRiT's")
    add("--coil-axis", type=options.axis_or_none, metavar="N", help="or none; default: inferred")
    add("--centre", "--center", choices=PLACES, help="of the zero frequency; default: inferred")
    add("--origin", choices=PLACES, help="of the image; default: inferred")


def run(args: argparse.Namespace) -> int:
    """Recover every input. ``parts/routing.py`` leads to the steps for one file."""
    from ..formats.arrays import ARRAY_SUFFIXES
    from ..instruments.pictures.images import IMAGE_SUFFIXES, sample_photograph
    from ..instruments.pictures.output import OUTPUT_SUFFIXES

    inputs = [_values_file(path) for path in args.inputs]
    args.mask = args.mask and _values_file(args.mask)
    args.maps = args.maps and _values_file(args.maps)
    if not inputs:
        console.say("no input given: using matplotlib's sample portrait")
        inputs = [sample_photograph()]
    files = batch.Batch(inputs, IMAGE_SUFFIXES + ARRAY_SUFFIXES, _side_inputs(args))
    if args.reference and files.is_many:
        raise ValueError("--reference takes a single input")

    default = "recovered" if files.is_many else f"{inputs[0].stem}_recovered.{args.format}"
    outputs = files.outputs(
        args.output or default, f".{args.format}", (*OUTPUT_SUFFIXES, ".cfl", ".gif")
    )
    figures = {}
    if args.figure:
        figures = files.outputs(args.figure, ".figure.png", _FIGURE_SUFFIXES)

    # Only now is torch loaded, so that a wrong path is refused at once.
    from .parts.routing import Router

    recovery = Router(args, files)

    def recover_file(source: Path) -> None:
        recovery.run(source, output=outputs[source], figure=figures.get(source))

    return files.run(recover_file, [outputs, figures], args.skip_existing)


def _values_file(path: Path) -> Path:
    """Return the ``.cfl`` file that a header stands for, or a bare name as BART takes it."""
    if path.suffix == ".hdr":
        return path.with_suffix(".cfl")
    with_suffix = Path(f"{path}.cfl")
    return with_suffix if not path.exists() and with_suffix.is_file() else path


def _side_inputs(args: argparse.Namespace) -> list[Path]:
    """List the files that flags name, which are read but not recovered."""
    paths = operator_flags.operator_files(args)
    paths += [path for path in (args.reference, args.maps) if path is not None]
    if args.dictionary:
        paths.append(Path(args.dictionary))
    return paths
