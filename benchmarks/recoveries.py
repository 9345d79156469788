"""The quality and the time of whole recoveries, for every preset and baseline."""

from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from common import Bench
from timing import recovery_job

from alsb_torch import plots
from alsb_torch.config import PRESETS
from alsb_torch.evaluation.protocol import warm_up
from alsb_torch.evaluation.tables import markdown
from alsb_torch.methods import Method
from alsb_torch.metrics import psnr
from alsb_torch.names import BASELINES

_RUN_TWICE = ("fast", "balanced", "best")  # the lesser time counts; the others run once


class _Point(NamedTuple):
    """A method's mean time and quality."""

    seconds: float
    psnr: float


def methods(bench: Bench) -> str:
    """Return a table of warm means over the five images at 30 %, and plot it to ``bench.plot``."""
    points = {name: _measure(name, bench) for name in (*PRESETS, *BASELINES)}
    _plot(points, bench)
    rows = [["method", "PSNR", "seconds"]]
    for name, point in points.items():
        rows.append([name, f"{point.psnr:.2f}", f"{point.seconds:.2f}"])
    return markdown(rows)


def _measure(name: str, bench: Bench) -> _Point:
    """Return the mean time and PSNR of a preset or a baseline."""
    warm_up(Method.named(name, bench.device))
    rounds = 2 if name in _RUN_TWICE else 1
    times = []
    scores = []
    for image in bench.images.values():
        job = recovery_job(name, image, bench.device)
        outcomes = [job() for _ in range(rounds)]
        fastest = min(outcomes, key=lambda outcome: outcome.seconds)
        times.append(fastest.seconds)
        scores.append(float(psnr(fastest.image.clamp(0, 1), image)))
    return _Point(fmean(times), fmean(scores))


def _plot(points: Mapping[str, _Point], bench: Bench) -> None:
    """Save a plot of each method's PSNR against its time."""
    figure, (axes,) = plots.panels(1, columns=1)
    figure.set_size_inches(6.4, 4)
    for label, names, marker in (("presets", PRESETS, "o"), ("baselines", BASELINES, "s")):
        times = [points[name].seconds for name in names]
        scores = [points[name].psnr for name in names]
        axes.semilogx(times, scores, marker, label=label)
    for name, point in points.items():
        axes.annotate(name, point, xytext=(6, -3), textcoords="offset points")
    axes.set(xlabel=f"seconds an image ({bench.device.type})", ylabel="mean PSNR (dB)")
    axes.set_title("The paper's five 256×256 images at 30 %", fontsize=10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.12)
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="lower right")
    plots.save(figure, bench.plot)
