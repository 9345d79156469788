"""The line that ``alsb recover`` prints for each input, as text or as JSON."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...evaluation.methods import Outcome
from ...formats.guards import Note
from ...instruments.hints import flag
from . import console, method_flags

_SCORE_FORMATS = {"psnr": "PSNR {:.2f} dB", "ssim": "SSIM {:.4f}", "fsim": "FSIM {:.4f}"}


def note_unused(args: argparse.Namespace, names: Iterable[str], note: Note) -> None:
    """Note each of these flags that was given. That is no error, as a folder may mix kinds."""
    for name in names:
        if getattr(args, name) is not None:
            note(f"{flag(name)} does not apply to this kind of input")


def report(
    args: argparse.Namespace,
    source: Path,
    outputs: list[Path],
    *,
    outcome: Outcome,
    scores: dict[str, float],
    facts: dict[str, Any],
) -> None:
    """Print an input's scores, if there are any, and its time, device and output.

    With ``--json``, print the object that ``docs/command.md`` promises, which holds ``facts`` too.
    """
    if args.json:
        record = {
            "input": str(source),
            "output": str(outputs[0]),
            "method": args.method,
            "preset": method_flags.preset_name(args),
            **facts,
            **scores,
            "seconds": outcome.seconds,
            "device": outcome.device,
            "backend": outcome.backend,
        }
        if "frames" in facts:
            record["outputs"] = [str(output) for output in outputs]
        console.print_json(record)
        return
    parts = [_SCORE_FORMATS[name].format(score) for name, score in scores.items()]
    parts.append(f"{outcome.seconds:.2f} s on {outcome.device} ({outcome.backend})")
    written = str(outputs[0])
    if len(outputs) > 1 and outputs[0].suffix == outputs[-1].suffix:
        written += f" to {outputs[-1].name}"
    print(f"{source.name}: {', '.join(parts)} -> {written}", flush=True)
