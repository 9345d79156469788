"""Measure what calibration from the data loses against being told, and what it costs. Markdown."""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch
from common import read_grey
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.calibration.detector import Known, survey
from alsb_torch.experiments.tables import markdown
from alsb_torch.kernels.patches import mirror

OP = alsb.BlockCS.gaussian(0.25)


def _photos(args: argparse.Namespace) -> Tensor:
    return torch.stack([read_grey(p) for p in sorted(args.data.glob("photos/*"))[:: args.every]])


def _noisy(y: Tensor, levels: float) -> Tensor:
    return y + levels / 255 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


def _losses(told: Tensor, found: Tensor, x: Tensor) -> list[str]:
    scores = alsb.metrics.psnr(told, x)
    losses = scores - alsb.metrics.psnr(found, x)
    return [f"{value:.2f}" for value in (scores.mean(), losses.mean(), losses.max())]


def auto(args: argparse.Namespace) -> str:
    """Both on "auto", with gains spread from 1e-6 to 1e6 over the photographs."""
    x = _photos(args)
    gains, size = torch.logspace(-6, 6, len(x))[:, None, None], (x.shape[1], x.shape[2])
    rows = [["noise, grey levels", "told", "mean loss", "worst loss"]]
    for levels in (0, 2, 5, 10, 20):
        y = _noisy(OP(x), levels)
        told = alsb.recover(y, OP, size, args.preset, noise_std=levels / 255)
        found = alsb.recover(y * gains[..., None], OP, size, args.preset, "auto", "auto")
        rows.append([str(levels), *_losses(told, found / gains, x)])
    return markdown(rows)


def clamp(args: argparse.Namespace) -> str:
    """Images that leave [0, 1], with default arguments, against the same images within it."""
    x = _photos(args)
    recover = partial(alsb.recover, op=OP, size=(x.shape[1], x.shape[2]), preset=args.preset)
    rows, told = [["image", "within [0, 1]", "mean loss", "worst loss"]], recover(OP(x))
    for name, shift in (("x - 0.3", 0.3), ("x - mean", x.mean((1, 2), keepdim=True))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows.append([name, *_losses(told, recover(OP(x - shift)) + shift, x)])
    return markdown(rows)


def camera(args: argparse.Namespace) -> str:
    """The error in dB on each block's last ten readings, which the recovery has not seen."""
    phi = scipy.io.loadmat(args.data / "phi" / "phi_0_10_1089.mat")["phi"].astype(np.float32)
    kept, held = alsb.BlockCS(phi[:-10], "column"), alsb.BlockCS(phi[-10:], "column")
    rows = [["scene", "white, noise found", "error", "the best by hand", "error"]]
    for path in sorted(args.data.glob("camera/*.mat")):
        y = torch.from_numpy(scipy.io.loadmat(path)["Y"]).float()[None]

        def error(units: alsb.Calibration, y: Tensor = y) -> float:
            image = alsb.recover(y[..., :-10], kept, preset=args.preset, calibration=units)
            return 10 * float((held(image) - y[..., -10:]).square().mean().log10())

        found = survey(kept.bind(y[..., :-10], None)[0], Known(), "auto").calibration
        grid = itertools.product((0.04, 0.06, 0.08, 0.11, 0.16, 0.25), (1, 1.5, 2, 2.5, 3.2, 4.5))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            errors = {
                (w, n / 1e3): error(alsb.Calibration(white=w, noise_std=n / 1e3)) for w, n in grid
            }
        best = min(errors, key=errors.__getitem__)
        ours = f"{found.white:.3f}, {found.noise_std:.4f}", f"{error(found):.2f}"
        rows.append([path.stem, *ours, f"{best[0]}, {best[1]}", f"{errors[best]:.2f}"])
    return markdown(rows)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def cost(args: argparse.Namespace) -> str:
    """The time with both on "auto" over the time when told, in turns, at 10 grey levels."""
    image, rows = read_grey(args.data / "paper" / "Barbara256.tif"), [["", "fast", "balanced"]]
    for side, rounds in ((256, 7), (2048, 1)):
        y = _noisy(OP(mirror(image[None], 0, side - 256, 0, side - 256)), 10)
        rows.append([f"{side}²"])
        for preset in rows[0][1:]:
            run = partial(alsb.recover, y, OP, None, preset)
            pair = partial(run, "auto", "auto"), partial(run, 1.0, 10 / 255)
            ratios = [_seconds(pair[0]) / _seconds(pair[1]) for _ in range(rounds)]
            rows[-1].append(f"{statistics.median(ratios):.2f}")
    return markdown(rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (auto, clamp, camera, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="with photos/, camera/, phi/, paper/"
    )
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--preset", choices=tuple(alsb.PRESETS), default="balanced")
    parser.add_argument("--every", type=int, default=1, help="take every n-th photograph")
    arguments = parser.parse_args()
    for section in arguments.only:
        print(f"## {section}\n\n{sections[section](arguments)}", flush=True)
