"""Write Hadamard patterns for a projector, in the order in which to show them."""

import argparse
from pathlib import Path

from ..formats.guards import describe
from ..names import ORDERINGS
from .parts import console, operator_flags, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("--size", type=options.size, required=True, metavar="HxW", help="powers of two")
    add("--ordering", metavar="NAME", help=f"{', '.join(ORDERINGS)} or a file; default: zigzag")
    add("--subrate", type=options.subrate, metavar="R", help="in (0, 1]; default: 0.3")
    add("--seed", type=options.seed, default=0, help="of the scrambled ordering; default: 0")
    add("--complements", action="store_true", help="follow each pattern with its complement")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("patterns"),
        metavar="OUT",
        help="a .npy file, or a folder for images; default: patterns/",
    )
    add("--format", default="png", choices=("png", "bmp"), help="in a folder; default: png")
    options.add_limits(parser)


def run(args: argparse.Namespace) -> int:
    """Write the patterns, and print the command that will recover their readings."""
    from ..instruments.operators import make_hadamard_operator
    from ..instruments.single_pixel.patterns import write_patterns

    op = make_hadamard_operator(operator_flags.hints(args), options.limits(args), console.say)
    count = write_patterns(args.output, op, complements=args.complements, image_format=args.format)

    flags = f"--ordering {args.ordering or 'zigzag'} --size {describe(args.size)}"
    if args.seed != 0:
        flags += f" --seed {args.seed}"
    next_command = f"alsb recover READINGS --operator hadamard {flags}"
    print(f"{count} patterns -> {args.output}; then: {next_command}")
    return 0
