"""Scoring a method on a folder of images, as deep CS papers do."""

import dataclasses
import json
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..io.atomic import write_text
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..runtime.versions import versions
from . import tables
from .methods import Method
from .store import Result, fingerprint

OUTPUTS = tuple(f"results.{suffix}" for suffix in ("csv", "json", "md", "tex"))
_FIGURES = {"psnr": ("PSNR", ".2f"), "ssim": ("SSIM", ".4f"), "seconds": ("s", ".2f")}


def score(method: Method, op: Operator, image: Tensor) -> Result:
    """Sample an image in [0, 1] without noise; recover, clip without rounding, and score.

    Of ``(3, H, W)``, PSNR pools the channels and SSIM averages them.
    """
    outcome = method(op(image), op, (image.shape[-2], image.shape[-1]))
    result, truth = outcome.image.clamp(0, 1).double(), image.double()
    return {
        "psnr": float(metrics.psnr(result.flatten(0, -2), truth.flatten(0, -2))),
        "ssim": float(metrics.ssim(result, truth).mean()),
        "seconds": outcome.seconds,
        "device": outcome.device,
        "backend": outcome.backend,
    }


def warm_up(method: Method) -> None:
    """Load or compile the kernels, so that the first image's time is like the others'."""
    op = BlockCS.gaussian(0.25, 8)
    method(op(torch.eye(16)), op, (16, 16))


def means(rows: Sequence[Result]) -> list[Result]:
    """Return the plain mean over the images, for each subrate."""
    rates = dict.fromkeys(row["subrate"] for row in rows)
    groups = {rate: [row for row in rows if row["subrate"] == rate] for rate in rates}
    return [
        {
            "subrate": rate,
            "images": len(group),
            **{name: statistics.fmean(row[name] for row in group) for name in _FIGURES},
        }
        for rate, group in groups.items()
    ]


def _plain(value: Any) -> Any:
    """Make a value fit strict JSON."""
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        return f"{tuple(value.shape)} tensor {fingerprint(value)}"
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _wide_table(rows: Sequence[Result]) -> list[list[str]]:
    """One row an image, and three columns a subrate."""
    averages = means(rows)
    rates = [mean["subrate"] for mean in averages]

    def line(label: str, found: Sequence[Result]) -> list[str]:
        by_rate = {row["subrate"]: row for row in found}
        return [label] + [
            format(by_rate[rate][name], style) if rate in by_rate else ""
            for rate in rates
            for name, (_, style) in _FIGURES.items()
        ]

    header = ["image"] + [f"{title} {100 * r:g} %" for r in rates for title, _ in _FIGURES.values()]
    names = dict.fromkeys(row["image"] for row in rows)
    body = [line(name, [row for row in rows if row["image"] == name]) for name in names]
    return [header, *body, line("mean", averages)]


def write_results(
    folder: Path, rows: Sequence[Result], settings: dict[str, Any], failed: Sequence[str]
) -> None:
    """Write the four files of ``OUTPUTS``."""
    context = _plain({"settings": settings, "versions": versions(), "failed": failed})
    encoded = [json.dumps(value) for value in context.values()]
    summary = ". ".join(f"{name}: {text}" for name, text in zip(context, encoded, strict=True))
    columns = ["image", "subrate", *_FIGURES, "device", "backend"]
    listed = [*rows, *({"image": "mean", **mean} for mean in means(rows))]
    long_table = [[row.get(name, "") for name in columns] + encoded for row in listed]
    wide_table = _wide_table(rows)
    texts = (
        tables.comma_separated([[*columns, *context], *long_table]),
        json.dumps({**context, **_plain({"images": rows, "means": means(rows)})}, indent=1) + "\n",
        f"{tables.markdown(wide_table)}\n{tables.markdown_text(summary)}\n",
        tables.latex(wide_table, summary),
    )
    for name, text in zip(OUTPUTS, texts, strict=True):
        write_text(folder / name, text)
