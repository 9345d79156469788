"""The report of ``alsb reproduce``: the paper's tables and figures, ours beside the published."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from .. import plots
from ..formats.atomic import write_text
from ..runtime.versions import versions
from . import published
from .reproduction import Reproduction
from .tables import Rows, markdown

# The methods that the paper compares, with their labels in the report.
_METHODS = {"dwt": "DWT", "tv": "TV", "mh": "MH", "cos": "CoS", "paper": "ALSB (paper)"}
_STRIDES = (1, 2, 4, 8)  # pixels between patches, in Figure 2
_PLOT_INCHES = 4.5  # the side of a panel with axes or a colour bar
_ERROR_TOP = 30  # grey levels; the two panels of Figure 6 need one scale


# The parts of the page: Markdown, or a figure with the number that it has in the paper.
Blocks = Iterator[str | tuple[int, Figure]]


def write_report(folder: Path, reproduction: Reproduction) -> Path:
    """Write ``report.md`` and its figures, running what is not stored yet, and return its path."""
    sections = (
        _introduction,
        _scores,
        _times,
        _strides,
        _dictionaries,
        _solvers,
        _recovered_images,
        _convergence,
    )
    paragraphs = []
    for section in sections:
        for block in section(reproduction):
            if isinstance(block, str):
                paragraphs.append(block.rstrip())
            else:
                number, figure = block
                name = f"figure-{number}"
                plots.save(figure, folder / f"{name}.png")
                paragraphs.append(f"![{name}]({name}.png)")
    path = folder / "report.md"
    write_text(path, "\n\n".join(paragraphs) + "\n")
    return path


def _introduction(reproduction: Reproduction) -> Blocks:
    """Yield the title, and how and where the figures were measured."""
    libraries = ", ".join(f"{name} {version}" for name, version in versions().items())
    yield "# ALSB reproduced"
    yield (
        "Our figures come first, and the paper's follow in brackets. Blocks are 32×32, with the "
        f"seed-0 Gaussian matrix. Run on {reproduction.device} with {libraries}."
    )
    if reproduction.quick:
        yield (
            "**This is a quick run on small crops: its figures do not compare with the paper's.**"
        )


def _scores(reproduction: Reproduction) -> Blocks:
    """Yield Tables 2 and 3: the PSNR and the FSIM of every method, image and subrate."""
    yield "## Table 2: PSNR in dB"
    yield markdown(_score_table(reproduction, "psnr", quoted=published.PSNR, decimals=2))
    yield "## Table 3: FSIM"
    yield markdown(_score_table(reproduction, "fsim", quoted=published.FSIM, decimals=4))


def _score_table(
    reproduction: Reproduction,
    metric: str,
    *,
    quoted: Mapping[float, Mapping[str, Sequence[float]]],
    decimals: int,
) -> Rows:
    """Return our ``metric`` for each subrate, method and image, with the paper's in brackets."""
    rows = [["subrate", "method", *published.IMAGES, "mean"]]
    for subrate in reproduction.subrates:
        for method, label in _METHODS.items():
            recoveries = [reproduction.recover(name, subrate, method) for name in published.IMAGES]
            scores = [getattr(recovery, metric) for recovery in recoveries]
            scores.append(statistics.fmean(scores))
            row = [f"{subrate:.0%}", label]
            for ours, theirs in zip(scores, quoted[subrate][method], strict=True):
                row.append(f"{ours:.{decimals}f} ({theirs:.{decimals}f})")
            rows.append(row)
    return rows


def _times(reproduction: Reproduction) -> Blocks:
    """Yield Table 4: each method's time for House."""
    rows = [["subrate", *_METHODS.values()]]
    for subrate in reproduction.subrates:
        row = [f"{subrate:.0%}"]
        for method in _METHODS:
            ours = reproduction.recover("House", subrate, method).seconds
            theirs = published.SECONDS[subrate][method]
            row.append(f"{ours:.2f} ({theirs})")
        rows.append(row)
    yield "## Table 4: seconds for House"
    yield "The paper's are from MATLAB on a Core 2 Duo."
    yield markdown(rows)


def _strides(reproduction: Reproduction) -> Blocks:
    """Yield Figure 2: PSNR against the distance between patches."""
    figure, (axes,) = plots.panels(1, columns=1, side=_PLOT_INCHES)
    rows = [["stride", *map(str, _STRIDES)]]
    for name in ("House", "Leaves", "Vessels"):
        scores = [reproduction.recover(name, 0.3, stride=stride).psnr for stride in _STRIDES]
        axes.plot(_STRIDES, scores, "o-", label=name)
        rows.append([name, *_decibels(scores)])
    axes.set(xlabel="stride", ylabel="PSNR (dB)", xticks=_STRIDES)
    axes.legend()
    yield "## Figure 2: the patch stride, at 30%"
    yield markdown(rows)
    yield 2, figure


def _dictionaries(reproduction: Reproduction) -> Blocks:
    """Yield Figures 3 and 4: a fixed, a global and an adaptive dictionary, and House from each."""
    fixed = reproduction.recover("House", 0.2, dictionary="dct")
    global_atoms = reproduction.global_dictionary(without="House")
    recoveries = {
        "fixed DCT": fixed,
        "global": reproduction.recover("House", 0.2, dictionary=global_atoms),
        "adaptive": reproduction.recover("House", 0.2),
    }
    atoms_figure, atoms_panels = plots.panels(3, columns=3)
    images_figure, image_panels = plots.panels(3, columns=3)
    rows = [["dictionary", "PSNR"]]
    for index, (label, recovery) in enumerate(recoveries.items()):
        plots.show_atoms(atoms_panels[index], recovery.dictionary, label)
        plots.show_image(image_panels[index], recovery.image, f"{label}, {recovery.psnr:.2f} dB")
        rows.append([label, f"{recovery.psnr:.2f} ({published.DICTIONARY_PSNR[label]})"])
    yield "## Figures 3 and 4: the dictionary, for House at 20%"
    yield "The global one is learned from the other five images."
    yield markdown(rows)
    yield 3, atoms_figure
    yield 4, images_figure


def _solvers(reproduction: Reproduction) -> Blocks:
    """Yield Figures 5 and 6: split Bregman against IST, as PSNR curves and as errors on Leaves."""
    curves_figure, curve_panels = plots.panels(2, columns=2, side=_PLOT_INCHES)
    errors_figure, error_panels = plots.panels(2, columns=2, side=_PLOT_INCHES)
    rows = [["image", "split Bregman", "IST", "gain"]]
    for name, axes in zip(published.BREGMAN_GAIN, curve_panels, strict=True):
        bregman = reproduction.recover(name, 0.3)
        ist = reproduction.recover(name, 0.3, solver="ist")
        plots.show_curves(axes, {"split Bregman": bregman.curve, "IST": ist.curve}, name)
        gain = f"{bregman.psnr - ist.psnr:.2f} (over {published.BREGMAN_GAIN[name]})"
        rows.append([name, f"{bregman.psnr:.2f}", f"{ist.psnr:.2f}", gain])
        if name == "Leaves":
            left, right = error_panels
            original = reproduction.images[name]
            plots.show_error(left, bregman.image - original, "split Bregman", top=_ERROR_TOP)
            plots.show_error(right, ist.image - original, "IST", top=_ERROR_TOP)
    yield "## Figures 5 and 6: split Bregman against IST, at 30%"
    yield markdown(rows)
    yield 5, curves_figure
    yield 6, errors_figure


def _recovered_images(reproduction: Reproduction) -> Blocks:
    """Yield Figures 7 to 11, each an original beside every method's recovery of it."""
    yield "## Figures 7 to 11: the recovered images"
    for number, (name, subrate) in published.COMPARISONS.items():
        if subrate not in reproduction.subrates:  # a quick run has only one
            subrate = reproduction.subrates[0]
        figure, (first_panel, *other_panels) = plots.panels(1 + len(_METHODS), columns=3)
        original = reproduction.images[name]
        plots.show_image(first_panel, original, f"{name}, sampled at {subrate:.0%}")
        for (method, label), axes in zip(_METHODS.items(), other_panels, strict=True):
            recovery = reproduction.recover(name, subrate, method)
            quoted = published.PSNR[subrate][method][published.IMAGES.index(name)]
            title = f"{label}: {recovery.psnr:.2f} dB ({quoted:.2f}), FSIM {recovery.fsim:.4f}"
            plots.show_image(axes, recovery.image, title)
        yield number, figure


def _convergence(reproduction: Reproduction) -> Blocks:
    """Yield Figure 12: every image's PSNR against the iteration, at 30 and 40 %."""
    subrates = [subrate for subrate in reproduction.subrates if subrate in (0.3, 0.4)]
    figure, panels = plots.panels(len(subrates), columns=2, side=_PLOT_INCHES)
    rows = [["subrate", "image", "start", "end", "highest", "largest fall in one iteration"]]
    for subrate, axes in zip(subrates, panels, strict=True):
        curves = {name: reproduction.recover(name, subrate).curve for name in published.IMAGES}
        plots.show_curves(axes, curves, f"{subrate:.0%}")
        for name, curve in curves.items():
            changes = torch.tensor(curve).diff()
            largest_fall = max(0.0, -float(changes.min()))
            cells = _decibels([curve[0], curve[-1], max(curve), largest_fall])
            rows.append([f"{subrate:.0%}", name, *cells])
    yield "## Figure 12: convergence"
    yield markdown(rows)
    yield 12, figure


def _decibels(values: Sequence[float]) -> list[str]:
    """Return the values as cells of a table, to a hundredth of a dB."""
    return [f"{value:.2f}" for value in values]
