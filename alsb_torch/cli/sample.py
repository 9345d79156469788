"""Measure images and write self-describing .npz files."""

import argparse
from pathlib import Path

from ..formats.guards import describe
from ..instruments.options import SAMPLING
from ..notes import recording
from .parts import batch, console, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IMAGE", help="files or folders")
    batch.add_arguments(parser, default_output="NAME.npz, or measurements/")
    options.add(parser, groups=[SAMPLING])


def run(args: argparse.Namespace) -> int:
    """Write a measurement file for every input; or for snapshots one, with all as its frames."""
    from ..instruments.pictures.images import IMAGE_SUFFIXES
    from ..instruments.pictures.sampling import sample_image
    from ..instruments.video.clips import sample_clip

    given = options.given(args)
    if "auto" in (given.noise_std, given.data_range):
        raise ValueError("auto is for a recovery to find; sampling needs a number")
    files = batch.Batch(args.inputs, (*IMAGE_SUFFIXES, ".npy"), given.files)
    frames = files.inputs
    default = f"{args.inputs[0].resolve().stem}.npz"
    if given.operator == "snapshot":
        files.inputs = args.inputs[:1] if frames else []
        outputs = {args.inputs[0]: Path(args.output or default)}
    elif given.frames is not None:
        raise ValueError("--frames is for --operator snapshot")
    else:
        default = "measurements" if files.is_many else f"{args.inputs[0].stem}.npz"
        outputs = files.outputs(args.output or default, ".npz", [".npz"])

    def sample_file(source: Path) -> None:
        if not files.claim(source, [outputs[source]], args.skip_existing):
            return
        with recording(console.notes_on(source)):
            is_clip = given.operator == "snapshot"
            data = sample_clip(frames, given) if is_clip else sample_image(source, given)
        data.save(outputs[source])
        summary = f"{describe(data.size)} at subrate {data.op.subrate:.3g}"
        print(f"{source}: {summary} -> {outputs[source]}", flush=True)

    return files.run(sample_file)
