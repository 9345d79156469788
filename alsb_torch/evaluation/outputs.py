"""The files of a comparison: each method's results, one table of all, and the pictures.

A row has ``method``, ``dataset``, ``image`` and ``subrate``, and then its scores or an ``error``.
"""

import re
import statistics
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..formats.atomic import make_folder, write_text
from ..instruments.pictures.images import Picture
from ..instruments.pictures.output import write_frames, write_image
from ..methods import Method
from ..notes import note
from ..priors.network import name_of
from . import tables
from .cases import Case
from .protocol import group_by, write_results
from .store import Result, fingerprint

TABLES = ("table.md", "table.tex")
_FORMATS = {"psnr": ".2f", "ssim": ".4f"}
_CAPTION = "Mean PSNR in dB / SSIM."
_FAILURES = " A * marks a mean without the images on which the method failed."


def write_all(
    folder: Path,
    rows: Sequence[Result],
    methods: Mapping[str, Method],
    shared: dict[str, Any],
    cases: Sequence[Case],
) -> None:
    """Write everything. With several methods or data sets, each pair gets a folder of its own.

    Args:
        shared: what to record of the protocol.
        cases: give the true images, for the figures.
    """
    for (dataset, method), own_rows in group_by(rows, "dataset", "method").items():
        own_folder = results_folder(folder, rows, dataset, method)
        scored = [row for row in own_rows if "error" not in row]
        failed = sorted({row["image"] for row in own_rows if "error" in row})
        if scored:
            make_folder(own_folder)
            settings = shared | _describe(methods[method])
            listed = [plain(row) for row in scored]
            configs = [row["config"] for row in scored]
            if len(set(map(fingerprint, configs))) > 1:  # they depend on the operator
                listed = [row | {"config": own} for row, own in zip(listed, configs, strict=True)]
            elif configs[0] is not None:
                settings["config"] = configs[0]
            write_results(own_folder, listed, settings=settings, failed=failed)
        for row in scored:
            if "pixels" in row:
                _write_result(own_folder / "images" / f"{_stem(rows, row)}.png", row["pixels"])
    table = comparison_table(rows)
    caption = _CAPTION + _FAILURES if any("error" in row for row in rows) else _CAPTION
    write_text(folder / "table.md", f"{tables.markdown(table)}\n{tables.markdown_text(caption)}\n")
    write_text(folder / "table.tex", tables.latex(table, caption, has_footer=False))
    pictured = [row for row in rows if "pixels" in row]
    taken = set()
    by_name = {(case.dataset, case.image): case for case in cases}
    for (dataset, image, _), alike in group_by(pictured, "dataset", "image", "subrate").items():
        name = f"{_file_name(rows, 'dataset', dataset)}_{_stem(rows, alike[0])}"
        while name.casefold() in taken:  # the underscore may lie in either name
            name += "_"
        taken.add(name.casefold())
        _, truth = by_name[dataset, image].load()
        _draw(folder / "figures" / f"{name}.png", alike, truth)


def _describe(method: Method) -> dict[str, Any]:
    """Return what a table of results records of a method, but for its ``Config``."""
    settings: dict[str, Any] = {"method": method.name}
    if method.name == "alsb" and isinstance(method.preset, str):
        settings["preset"] = method.preset
    if method.denoiser is not None:
        settings |= {"denoiser": name_of(method.denoiser), "sigma_map": method.sigma_map}
    return settings


def is_single(rows: Sequence[Result]) -> bool:
    """Tell whether the rows are of one method on one data set."""
    return len(group_by(rows, "dataset", "method")) == 1


def results_folder(folder: Path, rows: Sequence[Result], dataset: str, method: str) -> Path:
    """Return where one method's results on one data set lie."""
    if is_single(rows):
        return folder
    return folder / _file_name(rows, "dataset", dataset) / _file_name(rows, "method", method)


def plain(row: Result) -> Result:
    """Return a row without its method, its data set, its settings and its pixels."""
    return {key: row[key] for key in row if key not in ("method", "dataset", "config", "pixels")}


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


def _file_name(rows: Sequence[Result], key: str, label: str) -> str:
    """Return a label with an underscore for each letter that a file system might refuse.

    If it could then be confused with another row's under this key, it ends in a digest.
    """

    def safe(text: str) -> str:
        return re.sub(r"[^\w.+=-]|^\.", "_", unicodedata.normalize("NFC", text))

    others = {row[key] for row in rows} - {label}
    is_shared = any(safe(other).casefold() == safe(label).casefold() for other in others)
    return f"{safe(label)}_{fingerprint(label)[:8]}" if is_shared else safe(label)


def _stem(rows: Sequence[Result], row: Result) -> str:
    """Return the name of a row's picture. It keeps the suffix, as two images may differ only so."""
    return f"{_file_name(rows, 'image', row['image'])}_{100 * row['subrate']:g}"


def _write_result(path: Path, pixels: Any) -> None:
    """Write a result as a PNG, or a clip as one for each frame."""
    make_folder(path.parent)
    picture = Picture(pixels.reshape(-1, *pixels.shape[-2:]), data_range=1.0, bit_depth=8)
    write = write_frames if pixels.ndim == 4 else write_image
    write(path, picture, note)


def _draw(path: Path, rows: Sequence[Result], truth: Tensor) -> None:
    """Write the figure of one image's results. Of a clip it shows one frame."""
    from .. import plots

    def shown(pixels: Tensor) -> Tensor:
        return pixels[0, pixels.shape[1] // 2] if pixels.ndim == 4 else pixels

    make_folder(path.parent)
    results = {
        f"{row['method']}: {row['psnr']:.2f} dB": shown(torch.from_numpy(row["pixels"]))
        for row in rows
    }
    plots.save(plots.side_by_side(shown(truth), results), path)
