"""The files of a comparison: each method's results, one table of all, and the pictures.

A row has ``method``, ``dataset``, ``image`` and ``subrate``, any ``CONDITIONS`` that vary, and then
its scores or an ``error``.
"""

import json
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
from ..notes import note, warn
from ..priors.network import name_of
from . import tables
from .cases import Case
from .protocol import CONDITIONS, NAMES, formats, group_by, write_results
from .store import Result, fingerprint

TABLES = ("table.md", "table.tex")
_PROTOCOL = ("protocol", "ordering", "joint_colour", "noise_std", "seed")  # of the settings
_FAILURES = " A * marks a mean without the images on which the method failed."


def noise(levels: Sequence[float], seed: int) -> dict[str, Any]:
    """Return what the tables record of the noise."""
    if not any(levels):
        return {}
    return {"noise_std": levels[0] if len(levels) == 1 else list(levels), "seed": seed}


def write_all(
    folder: Path,
    rows: Sequence[Result],
    methods: Mapping[str, Method],
    shared: dict[str, Any],
    cases: Sequence[Case],
) -> Path:
    """Write everything. If the rows differ in their ``NAMES``, each kind gets a folder of its own.

    Args:
        shared: what to record of the protocol.
        cases: give the true images, for the figures.

    Returns:
        The folder; or one within it, if it holds the results of another protocol.
    """
    folder = _own_folder(folder, shared)
    make_folder(folder)
    for own_rows in group_by(rows, *NAMES).values():
        first = own_rows[0]
        own_folder = results_folder(folder, rows, first)
        scored = [row for row in own_rows if "error" not in row]
        failed = sorted({row["image"] for row in own_rows if "error" in row})
        if scored:
            make_folder(own_folder)
            conditions = {key: first[key] for key in CONDITIONS if key in first}
            settings = shared | conditions | _describe(methods[first["method"]])
            settings |= {"sweep": shared} if conditions else {}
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
    caption = _caption(rows, shared)
    write_text(folder / "table.md", f"{tables.markdown(table)}\n{tables.markdown_text(caption)}\n")
    write_text(folder / "table.tex", tables.latex(table, caption, has_footer=False))
    pictured = [row for row in rows if "pixels" in row]
    taken = set()
    by_name = {(case.dataset, case.image): case for case in cases}
    for alike in group_by(pictured, "dataset", *CONDITIONS, "image", "subrate").values():
        first = alike[0]
        dataset, image = first["dataset"], first["image"]
        parts = [_file_name(rows, "dataset", dataset), *_condition_names(rows, first)]
        name = "_".join([*parts, _stem(rows, first)])
        while name.casefold() in taken:  # the underscore may lie in either name
            name += "_"
        taken.add(name.casefold())
        _, truth = by_name[dataset, image].load()
        _draw(folder / "figures" / f"{name}.png", alike, truth.abs())
    return folder


def _own_folder(folder: Path, shared: dict[str, Any]) -> Path:
    """Return the folder, unless its results are of another protocol or noise, and must be kept."""
    own = {key: shared[key] for key in _PROTOCOL if key in shared}
    for path in (folder / "results.json", *folder.glob("*/*/**/results.json")):
        is_set_aside = path.relative_to(folder).parts[0].startswith("protocol=")
        try:
            settings = json.loads(path.read_text(encoding="utf-8"))["settings"]
            settings = {"protocol": own["protocol"], **settings.get("sweep", settings)}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            continue
        if not is_set_aside and own != {key: settings[key] for key in _PROTOCOL if key in settings}:
            name = "+".join(f"{key}={value}" for key, value in own.items())
            beside = folder / f"{_safe(name)[:100]}_{fingerprint(own)[:8]}"
            warn(f"{folder} holds results of another protocol or noise, so these go into {beside}")
            return beside
    return folder


def _caption(rows: Sequence[Result], shared: dict[str, Any]) -> str:
    """Return the caption of the table, with whatever its columns do not name."""
    caption = f"Mean {' / '.join(['PSNR in dB', 'SSIM', *list(_table_formats(rows))[2:]])}."
    if "operator" not in rows[0]:
        caption += f" Sampling: {shared['protocol']}."
    if "noise_std" in shared and "noise_std" not in rows[0]:
        caption += f" Noise: {shared['noise_std']:.3g}."
    return caption + _FAILURES if any("error" in row for row in rows) else caption


def _table_formats(rows: Sequence[Result]) -> dict[str, str]:
    """Return the number formats of the scores in the table, which has no seconds."""
    scored = next((row for row in rows if "error" not in row), {})
    return {key: each for key, each in formats(scored).items() if key != "seconds"}


def conditions_of(row: Result) -> list[str]:
    """Return the words for a row's operator and noise, as far as those vary."""
    words = [row["operator"]] if "operator" in row else []
    return [*words, f"noise {row['noise_std']:.3g}"] if "noise_std" in row else words


def _condition_names(rows: Sequence[Result], row: Result) -> list[str]:
    """Return the same for the names of files."""
    names = [_file_name(rows, "operator", row["operator"])] if "operator" in row else []
    return [*names, f"noise={row['noise_std']:.6g}"] if "noise_std" in row else names


def _describe(method: Method) -> dict[str, Any]:
    """Return what a table of results records of a method, but for its ``Config``."""
    settings: dict[str, Any] = {"method": method.name}
    if method.name == "alsb" and isinstance(method.preset, str):
        settings["preset"] = method.preset
    if method.denoiser is not None:
        settings |= {"denoiser": name_of(method.denoiser), "sigma_map": method.sigma_map}
    return settings


def is_single(rows: Sequence[Result]) -> bool:
    """Tell whether the rows differ in nothing but their image and their subrate."""
    return len(group_by(rows, *NAMES)) == 1


def results_folder(folder: Path, rows: Sequence[Result], row: Result) -> Path:
    """Return where the results that have this row's ``NAMES`` lie."""
    if is_single(rows):
        return folder
    names = [_file_name(rows, key, row[key]) for key in ("dataset", "method")]
    return folder.joinpath(*names, *_condition_names(rows, row))


def plain(row: Result) -> Result:
    """Return a row without its method, its data set, its settings and its pixels."""
    return {key: row[key] for key in row if key not in ("method", "dataset", "config", "pixels")}


def comparison_table(rows: Sequence[Result]) -> list[list[object]]:
    """Return a line for each method and operator, and a column for all else that varies."""
    lines = group_by(rows, "method", "operator")
    labels = ["method", *(", ".join(filter(None, key)) for key in lines)]
    table: list[list[object]] = [[label] for label in labels]
    for dataset_rows in group_by(rows, "dataset").values():
        for (noise_std, subrate), column in group_by(dataset_rows, "noise_std", "subrate").items():
            noise_level = "" if noise_std is None else f", noise {noise_std:.3g}"
            table[0].append(f"{column[0]['dataset']}, {100 * subrate:g} %{noise_level}")
            cells = _cells(column, _table_formats(rows))
            for line, key in zip(table[1:], lines, strict=True):
                line.append(cells.get(key, ""))
    return table


def _cells(column: Sequence[Result], scores: dict[str, str]) -> dict[Any, tables.Parts]:
    """Return each line's means. The best PSNR and SSIM over all images are bold, as shown."""
    cells: dict[Any, tables.Parts] = {}
    means: dict[Any, dict[str, str]] = {}
    complete = []
    for line, own_rows in group_by(column, "method", "operator").items():
        scored = [row for row in own_rows if "error" not in row]
        if scored:
            means[line] = {
                key: format(statistics.fmean(row[key] for row in scored), number_format)
                for key, number_format in scores.items()
            }
        else:
            cells[line] = ("failed",)
        if len(scored) == len(own_rows):
            complete.append(line)

    def shown(line: Any, key: str) -> str:
        text = means[line][key]
        is_best = line in complete and all(float(text) >= float(means[m][key]) for m in complete)
        return tables.Bold(text) if is_best and key in ("psnr", "ssim") else text

    for line in means:
        pieces = [piece for key in scores for piece in ("/", shown(line, key))]
        cells[line] = (*pieces[1:], "" if line in complete else "*")
    return cells


def _safe(text: str) -> str:
    """Return text with an underscore for each letter that a file system might refuse."""
    return re.sub(r"[^\w.+=-]|^\.", "_", unicodedata.normalize("NFC", text))


def _file_name(rows: Sequence[Result], key: str, label: str) -> str:
    """Return a safe label. If it could be confused with another row's, it ends in a digest."""
    others = {row[key] for row in rows} - {label}
    is_shared = any(_safe(other).casefold() == _safe(label).casefold() for other in others)
    return f"{_safe(label)}_{fingerprint(label)[:8]}" if is_shared else _safe(label)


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
