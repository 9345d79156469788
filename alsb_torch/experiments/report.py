"""The paper's tables and figures, with ours beside the published ones."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ..io.atomic import write_text
from ..runtime.versions import versions
from . import plots, published
from .tables import markdown
from .trials import Trials

_LABELS = {"dwt": "DWT", "tv": "TV", "mh": "MH", "cos": "CoS", "paper": "ALSB (paper)"}
_STRIDES = (1, 2, 4, 8)
Section = Iterator[str | tuple[str, Figure]]  # Markdown, and figures with their names


def _subrates(trials: Trials) -> tuple[float, ...]:
    return (0.3,) if trials.quick else (0.2, 0.3, 0.4)


def _quality(trials: Trials) -> Section:
    for title, name, quoted, style in (
        ("Table 2: PSNR in dB", "psnr", published.PSNR, ".2f"),
        ("Table 3: FSIM", "fsim", published.FSIM, ".4f"),
    ):
        rows = [["subrate", "method", *published.IMAGES, "mean"]]
        for rate in _subrates(trials):
            for method, label in _LABELS.items():
                ours = [getattr(trials(image, rate, method), name) for image in published.IMAGES]
                pairs = zip([*ours, statistics.fmean(ours)], quoted[rate][method], strict=True)
                rows.append(
                    [f"{rate:.0%}", label, *(f"{a:{style}} ({b:{style}})" for a, b in pairs)]
                )
        yield f"## {title}\n\n{markdown(rows)}"


def _times(trials: Trials) -> Section:
    rows = [["subrate", *_LABELS.values()]]
    for rate in _subrates(trials):
        quoted = published.SECONDS[rate]
        cells = (f"{trials('House', rate, m).seconds:.2f} ({quoted[m]})" for m in _LABELS)
        rows.append([f"{rate:.0%}", *cells])
    yield "## Table 4: seconds for House\n\nThe paper's are from MATLAB on a Core 2 Duo.\n"
    yield markdown(rows)


def _stride(trials: Trials) -> Section:
    names = ("House", "Leaves", "Vessels")
    scores = {name: [trials(name, 0.3, stride=s).psnr for s in _STRIDES] for name in names}
    figure, (axes,) = plots.panels(1, 1, 4.5)
    for name, values in scores.items():
        axes.plot(_STRIDES, values, "o-", label=name)
    axes.set(xlabel="stride", ylabel="PSNR (dB)", xticks=_STRIDES)
    axes.legend()
    rows = [[name, *(f"{value:.2f}" for value in values)] for name, values in scores.items()]
    yield f"## Figure 2: the patch stride, at 30%\n\n{markdown([['stride', *_STRIDES], *rows])}"
    yield "figure-2", figure


def _dictionaries(trials: Trials) -> Section:
    found = {
        "fixed DCT": trials("House", 0.2, dictionary="dct"),
        "global": trials("House", 0.2, dictionary=trials.global_dictionary(without="House")),
        "adaptive": trials("House", 0.2),
    }
    (atoms, above), (images, below) = plots.panels(3, 3), plots.panels(3, 3)
    rows = [["dictionary", "PSNR"]]
    for (label, trial), upper, lower in zip(found.items(), above, below, strict=True):
        plots.show_atoms(upper, trial.dictionary, label)
        plots.show_image(lower, trial.image, f"{label}, {trial.psnr:.2f} dB")
        rows.append([label, f"{trial.psnr:.2f} ({published.DICTIONARY_PSNR[label]})"])
    yield "## Figures 3 and 4: the dictionary, for House at 20%\n"
    yield f"The global one is learned from the other five images.\n\n{markdown(rows)}"
    yield from (("figure-3", atoms), ("figure-4", images))


def _solvers(trials: Trials) -> Section:
    (curves, curve_axes), (errors, error_axes) = plots.panels(2, 2, 4.5), plots.panels(2, 2, 4.5)
    rows = [["image", "split Bregman", "IST", "gain"]]
    for (name, claim), axes in zip(published.BREGMAN_GAIN.items(), curve_axes, strict=True):
        both = {"split Bregman": trials(name, 0.3), "IST": trials(name, 0.3, solver="ist")}
        plots.show_curves(axes, {label: trial.curve for label, trial in both.items()}, name)
        ours, other = (trial.psnr for trial in both.values())
        rows.append([name, f"{ours:.2f}", f"{other:.2f}", f"{ours - other:.2f} (over {claim})"])
        for (label, trial), panel in zip(both.items(), error_axes, strict=True):
            if name == "Leaves":
                plots.show_error(panel, trial.image - trials.images[name], label, top=30)
    yield f"## Figures 5 and 6: split Bregman against IST, at 30%\n\n{markdown(rows)}"
    yield from (("figure-5", curves), ("figure-6", errors))


def _comparisons(trials: Trials) -> Section:
    yield "## Figures 7 to 11: the recovered images\n"
    for number, (name, rate) in published.COMPARISONS.items():
        rate = rate if rate in _subrates(trials) else 0.3
        figure, (first, *others) = plots.panels(6, 3)
        plots.show_image(first, trials.images[name], f"{name}, sampled at {rate:.0%}")
        for (method, label), axes in zip(_LABELS.items(), others, strict=True):
            trial = trials(name, rate, method)
            quoted = published.PSNR[rate][method][published.IMAGES.index(name)]
            title = f"{label}: {trial.psnr:.2f} dB ({quoted:.2f}), FSIM {trial.fsim:.4f}"
            plots.show_image(axes, trial.image, title)
        yield f"figure-{number}", figure


def _convergence(trials: Trials) -> Section:
    rates = [rate for rate in _subrates(trials) if rate > 0.2]
    figure, panels = plots.panels(len(rates), 2, 4.5)
    rows = [["subrate", "image", "start", "end", "highest", "largest fall in one iteration"]]
    for rate, axes in zip(rates, panels, strict=True):
        curves = {name: trials(name, rate).curve for name in published.IMAGES}
        plots.show_curves(axes, curves, f"{rate:.0%}")
        for name, curve in curves.items():
            fall = max(0.0, -float(torch.tensor(curve).diff().min()))
            rows.append(
                [
                    f"{rate:.0%}",
                    name,
                    *(f"{v:.2f}" for v in (curve[0], curve[-1], max(curve), fall)),
                ]
            )
    yield f"## Figure 12: convergence\n\n{markdown(rows)}"
    yield "figure-12", figure


def write_report(folder: Path, trials: Trials) -> Path:
    """Run whatever is not done yet, draw the figures, and return the report's path."""
    tools = ", ".join(f"{name} {version}" for name, version in versions().items())
    parts = [
        "# ALSB reproduced\n",
        "Our figures come first, and the paper's follow in brackets. Blocks are 32×32, with the "
        f"seed-0 Gaussian matrix. Run on {trials.device} with {tools}.\n",
    ]
    if trials.quick:
        parts.append(
            "**This is a quick run on small crops: its figures do not compare with the paper's.**\n"
        )
    for section in (_quality, _times, _stride, _dictionaries, _solvers, _comparisons, _convergence):
        for part in section(trials):
            if isinstance(part, tuple):
                name, figure = part
                plots.save(figure, folder / f"{name}.png")
                part = f"![{name}]({name}.png)\n"
            parts.append(part)
    write_text(folder / "report.md", "\n".join(parts))
    return folder / "report.md"
