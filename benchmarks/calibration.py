"""Measure what calibration from the data loses against being told, and what it costs.

Prints Markdown. Losses are in dB of PSNR, at 25 % with the seed-0 Gaussian matrix.
"""

import argparse
import itertools
import statistics
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io
import torch
from common import mirror_to, print_sections, read_grey
from timing import best_times
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image, sample_photograph
from alsb_torch.operators.blocks import factors

OP = alsb.BlockCS.gaussian(0.25)

HELD_OUT = 10  # readings of each of the camera's blocks
# The calibrations that a patient user might try by hand, in the camera's units.
WHITES = (0.04, 0.06, 0.08, 0.11, 0.16, 0.25)
NOISE_STDS = (0.001, 0.0015, 0.002, 0.0025, 0.0032, 0.0045)

COST_ROUNDS = {256: 7, 2048: 1}  # by the image's side in pixels
LAB_RUNS = ((1200, 64), (400, 16), (4000, 16))  # the number of masks, and their side


def auto(args: argparse.Namespace) -> str:
    """Return what ``"auto"`` for both white and the noise loses, at each level of noise.

    Each photograph's readings have a gain of their own, from 1e-6 to 1e6.
    """
    x = _photographs(args)
    count, height, width = x.shape
    gains = torch.logspace(-6, 6, count)[:, None, None]
    recover = partial(alsb.recover, op=OP, size=(height, width), preset=args.preset)
    rows = [["noise, grey levels", "told", "mean loss", "worst loss"]]
    for grey_levels in (0, 2, 5, 10, 20):
        noise_std = grey_levels / 255
        y = _add_noise(OP(x), noise_std)
        told = recover(y, noise_std=noise_std)
        found = recover(y * gains[..., None], data_range="auto", noise_std="auto") / gains
        rows.append([str(grey_levels), *_loss_cells(told, found, x)])
    return markdown(rows)


def clamp(args: argparse.Namespace) -> str:
    """Return what default arguments lose on images that are shifted out of [0, 1]."""
    x = _photographs(args)
    height, width = x.shape[1:]
    recover = partial(alsb.recover, op=OP, size=(height, width), preset=args.preset)
    unshifted = recover(OP(x))
    rows = [["image", "within [0, 1]", "mean loss", "worst loss"]]
    for label, shift in (("x - 0.3", 0.3), ("x - mean", x.mean((1, 2), keepdim=True))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the image leaves its range
            shifted = recover(OP(x - shift)) + shift
        rows.append([label, *_loss_cells(unshifted, shifted, x)])
    return markdown(rows)


def camera(args: argparse.Namespace) -> str:
    """Return how well a real block camera is calibrated, beside the best calibration by hand.

    There is no true image, so the error is that on readings which the recovery has not seen.
    """
    stored = scipy.io.loadmat(args.data / "phi" / "phi_0_10_1089.mat")
    phi = torch.from_numpy(stored["phi"]).float().contiguous()
    rows = [["scene", "white, noise found", "error", "the best by hand", "error"]]
    for path in sorted(args.data.glob("camera/*.mat")):
        y = torch.from_numpy(scipy.io.loadmat(path)["Y"]).float()[None]
        rows.append([path.stem, *_camera_cells(y, phi, args.preset)])
    return markdown(rows)


def _camera_cells(y: Tensor, phi: Tensor, preset: str) -> list[str]:
    """Return the calibration that is found and its error, then the best by hand and its error."""
    seen_op = alsb.BlockCS(phi[:-HELD_OUT], order="column")
    held_out_op = alsb.BlockCS(phi[-HELD_OUT:], order="column")
    seen_y = y[..., :-HELD_OUT]
    held_out_y = y[..., -HELD_OUT:]

    def held_out_error(calibration: alsb.Calibration) -> float:
        """Return the mean squared error, in dB, of the readings that the recovery predicts."""
        image = alsb.recover(seen_y, seen_op, preset=preset, calibration=calibration)
        mean_square = (held_out_op(image) - held_out_y).square().mean()
        return 10 * float(mean_square.log10())

    errors = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that some of these whites do not fit the readings
        for white, noise_std in itertools.product(WHITES, NOISE_STDS):
            by_hand = alsb.Calibration(white=white, noise_std=noise_std)
            errors[white, noise_std] = held_out_error(by_hand)
    best_white, best_noise_std = min(errors, key=lambda pair: errors[pair])

    found = alsb.calibrate(seen_y, seen_op)
    return [
        f"{found.white:.3f}, {found.noise_std:.4f}",
        f"{held_out_error(found):.2f}",
        f"{best_white}, {best_noise_std}",
        f"{errors[best_white, best_noise_std]:.2f}",
    ]


def cost(args: argparse.Namespace) -> str:
    """Return the time with ``"auto"`` over the time when told, at 10 grey levels of noise."""
    barbara = read_grey(args.data / "paper" / "Barbara256.tif")
    noise_std = 10 / 255
    presets = ("fast", "balanced")
    rows = [["", *presets]]
    for side, rounds in COST_ROUNDS.items():
        x = mirror_to(barbara, (side, side))
        y = _add_noise(OP(x[None]), noise_std)
        row = [f"{side}²"]
        for preset in presets:
            recover = partial(alsb.recover, y, OP, preset=preset)
            jobs = {
                "auto": partial(recover, data_range="auto", noise_std="auto"),
                "told": partial(recover, data_range=1.0, noise_std=noise_std),
            }
            ratios = []
            for _ in range(rounds):
                seconds = best_times(jobs, y.device, rounds=1)
                ratios.append(seconds["auto"] / seconds["told"])
            row.append(f"{statistics.median(ratios):.2f}")
        rows.append(row)
    return markdown(rows)


def lab_cost(args: argparse.Namespace) -> str:
    """Return the seconds for one block of 0/1 masks, told and on ``"auto"``, and their ratio.

    No factors are remembered between calls, as in a single run of the command.
    """
    scene = _photographs(args)[0]
    rows = [["masks", "told, s", "auto, s", "auto over told"]]
    for count, side in LAB_RUNS:
        draws = torch.rand(count, side, side, generator=torch.Generator().manual_seed(1))
        op = alsb.BlockCS(draws > 0.5)
        noise_std = 3 / 255 * side / 2  # side / 2 is the masks' gain
        y = _add_noise(op(scene[60 : 60 + side, 60 : 60 + side]), noise_std)
        jobs = {
            "told": partial(_recover_afresh, y, op, preset=args.preset, noise_std=noise_std),
            "auto": partial(
                _recover_afresh, y, op, preset=args.preset, data_range="auto", noise_std="auto"
            ),
        }
        seconds = best_times(jobs, y.device, rounds=7)
        figures = [seconds["told"], seconds["auto"], seconds["auto"] / seconds["told"]]
        rows.append([f"{count} of {side}×{side}", *(f"{figure:.2f}" for figure in figures)])
    return markdown(rows)


def _recover_afresh(y: Tensor, op: alsb.BlockCS, **options: Any) -> Tensor:
    """Recover with nothing left over from an earlier call."""
    factors._remembered.cache_clear()
    return alsb.recover(y, op, **options)


def steadiness(args: argparse.Namespace) -> str:
    """Return the most by which the noise found in the sample portrait moves when y is scaled.

    The scales differ from 1 by a few millionths, as two devices' rounding would.
    """
    portrait = read_image(sample_photograph(), Limits(), print)
    x = torch.from_numpy(portrait.pixels).mean(0)[:512:2, ::2]
    operators = {
        "blocks": OP,
        "scrambled": alsb.ScrambledCS((256, 256)),
        "Hadamard": alsb.HadamardCS((256, 256)),
    }
    noises = (0, 2, 5, 10, 20)
    rows = [["noise, grey levels", *map(str, noises)]]
    for name, op in operators.items():
        rows.append([name])
        for grey_levels in noises:
            y = _add_noise(op(x), grey_levels / 255)
            found = [alsb.calibrate(y * (1 + 1e-6 * step), op).noise_std for step in range(4)]
            change = 1 - min(found) / max(found) if any(found) else 0.0
            rows[-1].append(f"{255 * found[0]:.1f}, by {change:.1%}")
    return markdown(rows)


def _photographs(args: argparse.Namespace) -> Tensor:
    """Return every n-th photograph, as ``(count, H, W)`` in [0, 1]."""
    paths = sorted(args.data.glob("photos/*"))[:: args.every]
    return torch.stack([read_grey(path) for path in paths])


def _add_noise(y: Tensor, noise_std: float) -> Tensor:
    """Return ``y`` with seeded white Gaussian noise."""
    generator = torch.Generator().manual_seed(0)
    return y + noise_std * torch.randn(y.shape, generator=generator)


def _loss_cells(informed: Tensor, uninformed: Tensor, originals: Tensor) -> list[str]:
    """Return the mean PSNR of ``informed``, and the mean and the worst loss of ``uninformed``."""
    scores = alsb.metrics.psnr(informed, originals)
    losses = scores - alsb.metrics.psnr(uninformed, originals)
    return [f"{scores.mean():.2f}", f"{losses.mean():.2f}", f"{losses.max():.2f}"]


SECTIONS = {
    section.__name__: section for section in (auto, clamp, camera, cost, lab_cost, steadiness)
}


def main() -> None:
    """Run the sections that the flags choose."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="with photos/, camera/, phi/, paper/")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--preset", choices=tuple(alsb.PRESETS), default="balanced")
    add("--every", type=int, default=1, help="take every n-th photograph")
    args = parser.parse_args()
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
