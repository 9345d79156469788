"""Scoring a method on images as deep CS papers do, and writing the scores as tables.

A *row* is a dictionary with the keys ``image`` (a file's name) and ``subrate``, and those that
:func:`score` returns.
"""

import dataclasses
import json
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import metrics, solving
from ..formats.atomic import write_text
from ..instruments.acquisition import Acquisition
from ..methods import Method, Outcome
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..runtime.versions import versions
from ..solvers.units import Calibration
from . import tables
from .cases import Sampler
from .store import Result, fingerprint

OUTPUTS = ("results.csv", "results.json", "results.md", "results.tex")

CONDITIONS = ("operator", "noise_std")  # which a row names only if they vary
NAMES = ("method", "dataset", *CONDITIONS)  # of the rows that share their files
_NO_SCORES = (
    *NAMES,
    "image",
    "subrate",
    "device",
    "backend",
    "config",
    "pixels",
    "warning",
    "error",
)
# The scores that are averaged, with their headings and number formats in the tables.
_HEADINGS = {"psnr": "PSNR", "ssim": "SSIM", "seconds": "s"}
_FORMATS = {"psnr": ".2f", "ssim": ".4f", "seconds": ".2f"}
ROW_KEYS = (*_NO_SCORES, *_FORMATS, "images")
_OTHER_UNITS = 2  # a result whose mean is above this is not meant to lie in [0, 1]


def measure(
    sampler: Sampler, image: Tensor, noise_std: float, seed: int
) -> tuple[Operator, Tensor]:
    """Return an image's operator and y. The noise differs from image to image."""
    own_seed = int(fingerprint([seed, image])[:15], 16)
    if not isinstance(sampler, Operator):
        return sampler(image, noise_std=noise_std, seed=own_seed % 2**32)
    with torch.no_grad():
        y = sampler(image)
    if noise_std:
        generator = torch.Generator().manual_seed(own_seed)
        y = y + noise_std * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return sampler, y


def score(
    method: Method,
    y: Tensor,
    op: Operator,
    image: Tensor,
    *,
    noise_std: float = 0.0,
    keep_image: bool = False,
) -> Result:
    """Recover an image's readings, and return its scores and how it ran.

    The result is clipped to [0, 1] but not rounded. In colour, PSNR pools the channels' errors and
    SSIM is the mean over the channels. Of clips, both are means over the frames. Of complex images,
    the magnitude is scored.

    Args:
        image: ``(H, W)``, ``(3, H, W)`` or ``(shots, T, H, W)``, in [0, 1].
        keep_image: whether to return the result too, as ``"pixels"``.
    """
    height, width = image.shape[-2:]
    units = Calibration(noise_std=noise_std)
    outcome: Outcome | solving.Result
    if method.function is not None:  # it gets all of y at once
        outcome = method(y, op, (height, width), units)
    else:
        instrument = solving.instrument_for(Acquisition(y, op, (height, width)), {}, units)
        outcome = solving.run(instrument, method)
        if outcome.failures:
            raise ValueError("; ".join(outcome.failures.values()))
    unclipped, truth = (
        each.abs().double() if each.is_complex() else each.double()
        for each in (outcome.image.reshape(image.shape), image)
    )
    result = unclipped.clamp(0, 1)
    pooled = (result, truth) if image.ndim == 4 else (result.flatten(0, -2), truth.flatten(0, -2))
    scores: Result = {
        "psnr": float(metrics.psnr(*pooled).mean()),
        "ssim": float(method.score(metrics.ssim, result, truth).mean()),
        "seconds": outcome.seconds,
        "device": outcome.device,
        "backend": outcome.backend,
    }
    if unclipped.mean() > _OTHER_UNITS:
        scores["warning"] = (
            f"its result reaches {unclipped.max():.3g} and is clipped to [0, 1], so its scores "
            "mean nothing; a method's white must be 1"
        )
    if keep_image:
        scores["pixels"] = result.float().numpy()
    return scores


def formats(row: Result) -> dict[str, str]:
    """Return the number format of each score in a row, the user's own metrics too."""
    return {key: _FORMATS.get(key, ".4g") for key in row if key not in _NO_SCORES}


def warm_up(method: Method) -> None:
    """Recover a tiny image, so that no later time includes loading or compiling the kernels."""
    op = BlockCS.gaussian(subrate=0.25, block_size=8)
    changes = method.changes | {"made_for": "picture"}  # or other settings would give a warning
    plain = dataclasses.replace(method, changes=changes, denoiser=None, sigma_map=False)
    plain(op(torch.eye(16)), op, (16, 16))


def means(rows: Sequence[Result]) -> list[Result]:
    """Return for each subrate the number of images and their mean scores."""
    averages = []
    for (subrate,), group in group_by(rows, "subrate").items():
        average = {"subrate": subrate, "images": len(group)}
        for key in formats(group[0]):
            average[key] = statistics.fmean(row[key] for row in group)
        averages.append(average)
    return averages


def write_results(
    folder: Path, rows: Sequence[Result], settings: dict[str, Any], failed: Sequence[str]
) -> None:
    """Write the rows and their means to the four files of ``OUTPUTS``.

    Each file also records how its figures came about: the ``settings``, the libraries' versions,
    and the names of the images that ``failed``.
    """
    provenance = _for_json({"settings": settings, "versions": versions(), "failed": failed})
    provenance_texts = {name: json.dumps(value) for name, value in provenance.items()}
    caption = ". ".join(f"{name}: {text}" for name, text in provenance_texts.items())

    long_table = _long_table(rows, provenance_texts)
    write_text(folder / "results.csv", tables.comma_separated(long_table))

    document = provenance | _for_json({"images": rows, "means": means(rows)})
    write_text(folder / "results.json", json.dumps(document, indent=1) + "\n")

    wide_table = _wide_table(rows)
    page = f"{tables.markdown(wide_table)}\n{tables.markdown_text(caption)}\n"
    write_text(folder / "results.md", page)
    write_text(folder / "results.tex", tables.latex(wide_table, caption))


def _long_table(rows: Sequence[Result], constant_columns: dict[str, str]) -> list[list[Any]]:
    """Return a line for each row and for each mean, all ending in the ``constant_columns``."""
    keys = ["image", "subrate", *formats(rows[0]), "device", "backend"]
    mean_rows = [{"image": "mean", **average} for average in means(rows)]
    table = [[*keys, *constant_columns]]
    for row in [*rows, *mean_rows]:
        cells = [row.get(key, "") for key in keys]
        table.append([*cells, *constant_columns.values()])
    return table


def _wide_table(rows: Sequence[Result]) -> list[list[str]]:
    """Return a line for each image and one of means, with the scores at each subrate."""
    subrates = [subrate for (subrate,) in group_by(rows, "subrate")]
    scores = formats(rows[0])
    header = ["image"]
    for subrate in subrates:
        header += [f"{_HEADINGS.get(key, key)} {100 * subrate:g} %" for key in scores]

    table = [header]
    for (image,), group in group_by(rows, "image").items():
        table.append([image, *_wide_cells(group, subrates, scores)])
    table.append(["mean", *_wide_cells(means(rows), subrates, scores)])
    return table


def _wide_cells(
    rows: Sequence[Result], subrates: Sequence[float], scores: dict[str, str]
) -> list[str]:
    """Return the scores at each subrate, or blanks where ``rows`` has none."""
    by_subrate = {row["subrate"]: row for row in rows}
    cells = []
    for subrate in subrates:
        row = by_subrate.get(subrate)
        for key, number_format in scores.items():
            cells.append("" if row is None else format(row[key], number_format))
    return cells


def group_by(rows: Sequence[Result], *keys: str) -> dict[tuple[Any, ...], list[Result]]:
    """Return the rows for each combination of the keys' values, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Result]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups


def _for_json(value: Any) -> Any:
    """Return ``value`` in the types of strict JSON.

    A dataclass becomes a dictionary, a tensor its shape and digest, and NaN or infinity None.
    """
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    if dataclasses.is_dataclass(value):
        return _for_json(vars(value))
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, Tensor):
        return f"{tuple(value.shape)} tensor {fingerprint(value)}"
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
