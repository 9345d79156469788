"""Recover images from measurement files, or sample images and recover them at once."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from ..instruments.options import DETECTOR, LAYOUT, SAMPLING
from ..instruments.values import values_file
from ..names import FIGURE_SUFFIXES
from ..notes import Record, recording, warn
from .parts import batch, console, method_flags, options

if TYPE_CHECKING:
    from ..solving import Result

_MAP_SUFFIXES = (".npy", ".png", ".tif", ".tiff")
_SCORE_FORMATS = {
    "psnr": "PSNR {:.2f} dB",
    "ssim": "SSIM {:.4f}",
    "fsim": "FSIM {:.4f}",
    "fastmri_psnr": "by fastMRI's rules PSNR {:.2f} dB",
    "fastmri_ssim": "SSIM {:.4f}",
    "fastmri_nmse": "NMSE {:.4f}",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        type=values_file,
        metavar="INPUT",
        help="images, files of measurements, or folders; default: a portrait",
    )
    batch.add_arguments(parser, default_output="NAME_recovered.png, or recovered/")
    add("--format", choices=("png", "tif", "npy", "cfl", "gif"), help="in a folder; default: png")
    add("--figure", metavar="OUT", help="draw the original, start, result, error, atoms and PSNR")
    add("--check", action="store_true", help="estimate the PSNR, by a second recovery")
    add("--error-map", metavar="OUT", help="write the error that --check expects at each pixel")
    add("--json", action="store_true", help="print one JSON object for each image")
    add("--quiet", action="store_true", help="show no progress bar")
    method_flags.add_arguments(parser)
    options.add(parser, groups=[SAMPLING, LAYOUT, DETECTOR])


def run(args: argparse.Namespace) -> int:
    """Load, solve and save every input."""
    from ..formats.arrays import ARRAY_SUFFIXES
    from ..instruments.pictures.images import IMAGE_SUFFIXES, sample_photograph
    from ..instruments.pictures.output import OUTPUT_SUFFIXES

    if not args.inputs:
        console.say("no input given: using matplotlib's sample portrait")
    inputs = args.inputs or [sample_photograph()]
    given = options.given(args)
    side_inputs = [*given.files, *method_flags.files(args)]
    files = batch.Batch(inputs, IMAGE_SUFFIXES + ARRAY_SUFFIXES, side_inputs)
    if args.reference and files.is_many:
        raise ValueError("--reference takes a single input")
    suffix = f".{args.format or 'png'}"
    default = "recovered" if files.is_many else f"{inputs[0].stem}_recovered{suffix}"
    outputs = files.outputs(args.output or default, suffix, OUTPUT_SUFFIXES)
    figures = files.outputs(args.figure, ".figure.png", FIGURE_SUFFIXES) if args.figure else {}
    maps = files.outputs(args.error_map, ".error.npy", _MAP_SUFFIXES) if args.error_map else {}

    with recording() as shared:
        if args.format and any(output.suffix != suffix for output in outputs.values()):
            warn("--format does not apply, as the name of -o gives the format")
        # Only now is torch loaded, so that a wrong path is refused at once.
        method = method_flags.method(args)
    from ..loading import read
    from ..solving import instrument_for, solve

    def recover_file(source: Path) -> None:
        output = outputs[source]
        extras = [each[source] for each in (figures, maps) if each]
        if not files.claim(source, [output, *extras], args.skip_existing):
            return
        with recording(console.notes_on(source)) as record:
            record.lines += shared.lines
            data = read(source, given)
            paths = instrument_for(data, {}).paths(output)  # frames show only once it is read
            if not files.claim(source, paths, args.skip_existing and not extras):
                return
            with console.progress_bar(source.name, not args.quiet and console.is_watched()) as bar:
                result = solve(
                    data,
                    preset=args.preset,
                    method=args.method,
                    device=method.device,
                    callback=bar,
                    figure=bool(figures),
                    check=args.check or bool(maps),
                    backend=args.backend,
                    **method.changes,
                )
            result.save(output)
            if result.has_figure:
                result.save_figure(figures[source])
            if maps and result.error is None:
                warn(f"{maps[source]} is not written, as the readings cannot tell the error")
            elif maps:
                result.save_error(maps[source])
            _print(args, source, paths, result, record)
        if result.failures:
            first, *others = result.failures.values()
            more = f"; so are {len(others)} more" if others else ""
            raise ValueError(f"the rest is written, but {first}{more}")

    return files.run(recover_file)


def _print(
    args: argparse.Namespace, source: Path, paths: list[Path], result: "Result", notes: Record
) -> None:
    """Print an input's scores, time, device and output; or the object of ``docs/command.md``."""
    estimate = None if result.psnr is None else float(result.psnr.nanmean())
    if not args.json:
        parts = [_SCORE_FORMATS[name].format(score) for name, score in result.scores.items()]
        if estimate is not None:
            parts.append(f"estimated PSNR {estimate:.1f} dB")
        parts.append(f"{result.seconds:.2f} s on {result.device} ({result.backend})")
        written = str(paths[0])
        if len(paths) > 1 and paths[0].suffix == paths[-1].suffix:
            written += f" to {paths[-1].name}"
        print(f"{source.name}: {', '.join(parts)} -> {written}", flush=True)
        return
    record = {
        "input": str(source),
        "output": str(paths[0]),
        "method": args.method,
        "preset": (args.preset or "balanced") if args.method == "alsb" else None,
        **result.facts,
        "calibration": asdict(result.calibration),
        **result.scores,
        "seconds": result.seconds,
        "device": result.device,
        "backend": result.backend,
        "findings": notes.findings,
        "warnings": notes.warnings,
    }
    if args.check or args.error_map:
        record["estimated_psnr"] = estimate
    if "frames" in record:
        record["outputs"] = [str(path) for path in paths]
    console.print_json(record)
