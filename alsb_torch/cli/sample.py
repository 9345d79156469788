"""Measure images and write self-describing .npz files."""

import argparse
from pathlib import Path

from . import batch, options, sampling


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IMAGE", help="files or folders")
    batch.add_arguments(parser, "NAME.npz, or measurements/")
    sampling.add_arguments(parser)
    options.add_limits(parser)


def run(args: argparse.Namespace) -> int:
    """Sample every input."""
    from ..io.guards import describe
    from ..io.images import IMAGE_SUFFIXES
    from ..io.measurements import write_measurements

    files = batch.Batch(args.inputs, (*IMAGE_SUFFIXES, ".npy"), sampling.side_inputs(args))
    default = "measurements" if files.many else f"{args.inputs[0].stem}.npz"
    outputs = files.outputs(args.output or default, ".npz", [".npz"])
    sampler = sampling.Sampler(args)

    def work(source: Path) -> None:
        data, _ = sampler(source)
        write_measurements(outputs[source], data)
        summary = f"{describe(data.size)} at subrate {data.op.subrate:.3g}"
        print(f"{source}: {summary} -> {outputs[source]}", flush=True)

    return files.run(work, [outputs], args.skip_existing)
