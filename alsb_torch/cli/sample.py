"""Measure images and write self-describing .npz files."""

import argparse
from pathlib import Path

from ..formats.guards import FileError, describe
from .parts import batch, console, operator_flags, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IMAGE", help="files or folders")
    batch.add_arguments(parser, default_output="NAME.npz, or measurements/")
    operator_flags.add_sampling_group(parser, allows_auto=False)
    parser.add_argument(
        "--frames", type=options.count, metavar="T", help="in each shot of snapshot; default: 8"
    )
    options.add_limits(parser)


def run(args: argparse.Namespace) -> int:
    """Write a measurement file for every input."""
    from ..instruments.measurements import write_measurement_file
    from ..instruments.pictures.images import IMAGE_SUFFIXES
    from .parts.sampler import Sampler

    files = batch.Batch(args.inputs, (*IMAGE_SUFFIXES, ".npy"), operator_flags.operator_files(args))
    if args.operator == "snapshot":
        return _sample_clip(args, files)
    if args.frames is not None:
        raise ValueError("--frames is for --operator snapshot")
    default = "measurements" if files.is_many else f"{args.inputs[0].stem}.npz"
    outputs = files.outputs(args.output or default, ".npz", [".npz"])
    sampler = Sampler(args)

    def sample_file(source: Path) -> None:
        contents, _ = sampler.sample(source)
        write_measurement_file(outputs[source], contents)
        summary = f"{describe(contents.size)} at subrate {contents.op.subrate:.3g}"
        print(f"{source}: {summary} -> {outputs[source]}", flush=True)

    return files.run(sample_file, [outputs], args.skip_existing)


def _sample_clip(args: argparse.Namespace, files: batch.Batch) -> int:
    """Write one measurement file, with the shots of all the inputs as frames."""
    from ..instruments.measurements import write_measurement_file
    from .parts.sampler import Sampler

    source = args.inputs[0]
    output = Path(args.output or f"{source.resolve().stem}.npz")
    if output.suffix.lower() != ".npz":
        raise FileError(output, "the shots go into one file, whose name must end in .npz")
    if files.inputs and files.claim(source, [output], args.skip_existing):
        contents = Sampler(args).sample_clip(files.inputs, console.notes_on(source))
        write_measurement_file(output, contents)
        print(f"{source}: shots of {describe(contents.y.shape)} -> {output}", flush=True)
    return 0 if files.inputs else 1
