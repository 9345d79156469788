"""Write Hadamard patterns for a projector, in the order in which to show them."""

import argparse
from dataclasses import replace
from pathlib import Path

from ..formats.atomic import protecting
from ..formats.guards import describe
from ..notes import warn
from .parts import console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("--complements", action="store_true", help="follow each pattern with its complement")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("patterns"),
        metavar="OUT",
        help="a .npy file, or a folder for images; default: patterns/",
    )
    add("--format", choices=("png", "bmp"), help="in a folder; default: png")
    options.add(parser, "size", "ordering", "subrate", "seed")


def run(args: argparse.Namespace) -> int:
    """Write the patterns, and print the command that will recover their readings."""
    from ..instruments.operators import make_hadamard_operator
    from ..instruments.single_pixel.patterns import write_patterns

    given = replace(options.given(args), operator="hadamard")
    op = make_hadamard_operator(given, console.say)
    if args.format and args.output.suffix.lower() == ".npy":
        warn("--format does not apply, as the name of -o gives the format")
    with protecting(given.files):
        count = write_patterns(args.output, op, args.complements, image_format=args.format or "png")

    flags = f"--ordering {args.ordering or 'zigzag'} --size {describe(args.size)}"
    if args.seed != 0:
        flags += f" --seed {args.seed}"
    next_command = f"alsb recover READINGS --operator hadamard {flags}"
    print(f"{count} patterns -> {args.output}; then: {next_command}")
    return 0
