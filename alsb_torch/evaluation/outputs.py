"""The files of a comparison: each method's results, one table of all, and the pictures.

A row has ``method``, ``dataset``, ``image`` and ``subrate``, and then its scores or an ``error``.
"""

import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..formats.atomic import make_folder, write_text
from ..formats.guards import ignore
from ..instruments.pictures.images import Picture
from ..instruments.pictures.output import write_frames, write_image
from . import protocol as evaluation
from . import tables
from .protocol import group_by
from .store import Result

TABLES = ("table.md", "table.tex")
_FORMATS = {"psnr": ".2f", "ssim": ".4f"}
_CAPTION = "Mean PSNR in dB / SSIM."
_FAILURES = " A * marks a mean without the images on which the method failed."


def write_all(
    folder: Path,
    rows: Sequence[Result],
    settings: Mapping[str, dict[str, Any]],
    truths: Callable[[Result], Tensor],
) -> None:
    """Write everything. With several methods or data sets, each pair gets a folder of its own.

    Args:
        settings: what to record of each method.
        truths: gives a row's true image, for the figures.
    """
    for (dataset, method), own_rows in group_by(rows, "dataset", "method").items():
        own_folder = results_folder(folder, rows, dataset, method)
        scored = [row for row in own_rows if "error" not in row]
        failed = sorted({row["image"] for row in own_rows if "error" in row})
        if scored:
            make_folder(own_folder)
            plain = [without_names(row) for row in scored]
            evaluation.write_results(own_folder, plain, settings=settings[method], failed=failed)
        for row in scored:
            if "pixels" in row:
                _write_result(own_folder / "images", row)
    table = comparison_table(rows)
    caption = _CAPTION + _FAILURES if any("error" in row for row in rows) else _CAPTION
    write_text(folder / "table.md", f"{tables.markdown(table)}\n{tables.markdown_text(caption)}\n")
    write_text(folder / "table.tex", tables.latex(table, caption, has_footer=False))
    pictured = [row for row in rows if "pixels" in row]
    for side_by_side in group_by(pictured, "dataset", "image", "subrate").values():
        _draw(folder / "figures", side_by_side, truths(side_by_side[0]))


def is_single(rows: Sequence[Result]) -> bool:
    """Tell whether the rows are of one method on one data set."""
    return len(group_by(rows, "dataset", "method")) == 1


def results_folder(folder: Path, rows: Sequence[Result], dataset: str, method: str) -> Path:
    """Return where one method's results on one data set lie."""
    return folder if is_single(rows) else folder / _file_name(dataset) / _file_name(method)


def without_names(row: Result) -> Result:
    """Return a row without its method, its data set and its pixels."""
    return {key: row[key] for key in row if key not in ("method", "dataset", "pixels")}


def comparison_table(rows: Sequence[Result]) -> list[list[object]]:
    """Return a line for each method, and a column for each data set and subrate."""
    methods = [method for (method,) in group_by(rows, "method")]
    table: list[list[object]] = [["method"], *([method] for method in methods)]
    for dataset_rows in group_by(rows, "dataset").values():
        for (dataset, subrate), column in group_by(dataset_rows, "dataset", "subrate").items():
            table[0].append(f"{dataset}, {100 * subrate:g} %")
            cells = _cells(column)
            for line, method in zip(table[1:], methods, strict=True):
                line.append(cells.get(method, "failed"))
    return table


def _cells(column: Sequence[Result]) -> dict[str, tables.Parts]:
    """Return each method's means. The best of those over all images are bold, as they are shown."""
    means: dict[str, dict[str, str]] = {}
    complete = []
    for (method,), own_rows in group_by(column, "method").items():
        scored = [row for row in own_rows if "error" not in row]
        if scored:
            means[method] = {
                key: format(statistics.fmean(row[key] for row in scored), number_format)
                for key, number_format in _FORMATS.items()
            }
        if len(scored) == len(own_rows):
            complete.append(method)

    def shown(method: str, key: str) -> str:
        text = means[method][key]
        is_best = method in complete and all(float(text) >= float(means[m][key]) for m in complete)
        return tables.Bold(text) if is_best else text

    return {
        method: (
            shown(method, "psnr"),
            "/",
            shown(method, "ssim"),
            "" if method in complete else "*",
        )
        for method in means
    }


def _file_name(label: str) -> str:
    """Return a label with an underscore for each letter that a file system might refuse."""
    return re.sub(r"[^\w.+=-]|^\.", "_", label)


def _stem(row: Result) -> str:
    """Return the name of a row's picture. It keeps the suffix, as two images may differ only so."""
    return f"{_file_name(row['image'])}_{100 * row['subrate']:g}"


def _write_result(folder: Path, row: Result) -> None:
    """Write a result as a PNG, or a clip as one for each frame."""
    make_folder(folder)
    pixels = row["pixels"]
    picture = Picture(pixels.reshape(-1, *pixels.shape[-2:]), data_range=1.0, bit_depth=8)
    write = write_frames if pixels.ndim == 4 else write_image
    write(folder / f"{_stem(row)}.png", picture, ignore)


def _draw(folder: Path, rows: Sequence[Result], truth: Tensor) -> None:
    """Write the figure of one image's results. Of a clip it shows one frame."""
    from . import plots

    def shown(pixels: Tensor) -> Tensor:
        return pixels[0, pixels.shape[1] // 2] if pixels.ndim == 4 else pixels

    make_folder(folder)
    results = {
        f"{row['method']}: {row['psnr']:.2f} dB": shown(torch.from_numpy(row["pixels"]))
        for row in rows
    }
    name = f"{_file_name(rows[0]['dataset'])}_{_stem(rows[0])}.png"
    plots.save(plots.side_by_side(shown(truth), results), folder / name)
