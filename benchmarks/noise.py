"""Measure whether the true noise level gives the best picture, at each subrate.

Prints Markdown. A cell holds the mean PSNR in dB with the true level as ``noise_std`` and, in
brackets, what the best of several other levels gains over it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from common import print_sections, read_grey
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.operators.contract import Operator, Size

NOISES = (3, 10, 25, 50)  # grey levels
OTHER_LEVELS = (0.7, 1.25, 2.0)  # as multiples of the true one
MASK_SIDE = 16


def gaussian_blocks(subrate: float, size: Size) -> Operator:
    """Return orthonormal Gaussian masks on each block."""
    return alsb.BlockCS.gaussian(subrate)


def binary_masks(subrate: float, size: Size) -> Operator:
    """Return random masks of 0 and 1 on each block, scaled to a gain of about 1.

    They are ill-conditioned near a subrate of 1. Beyond it, there are more readings than pixels.
    """
    count = round(subrate * MASK_SIDE**2)
    draws = torch.rand(count, MASK_SIDE, MASK_SIDE, generator=torch.Generator().manual_seed(1))
    return alsb.BlockCS(draws.round() * 2 / MASK_SIDE)


def hadamard(subrate: float, size: Size) -> Operator:
    """Return the coarsest Hadamard patterns of the whole image."""
    return alsb.HadamardCS(size, subrate, "zigzag")


def inpainting(subrate: float, size: Size) -> Operator:
    """Return a random choice of pixels. With a subrate of 1, recovery is denoising."""
    is_kept = torch.rand(size, generator=torch.Generator().manual_seed(1)) < subrate

    def keep(image: Tensor) -> Tensor:
        return image * is_kept

    return alsb.LinearCS(keep, keep, size)


def table(
    args: argparse.Namespace, make: Callable[[float, Size], Operator], subrates: tuple[float, ...]
) -> str:
    """Return one kind of operator's table, with a row a subrate and a column a level of noise."""
    images = _photographs(args)
    rows = [["subrate", *(f"noise {noise}" for noise in args.noises)]]
    for subrate in subrates:
        op = make(subrate, (args.side, args.side))
        cells = [_cell(op, images, noise / 255, args.preset) for noise in args.noises]
        rows.append([f"{subrate:g}", *cells])
    return markdown(rows)


def _cell(op: Operator, images: Tensor, noise_std: float, preset: str) -> str:
    """Return the PSNR with the true level, and the most that another level gains."""
    y = op(images)
    y = y + noise_std * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    height, width = images.shape[1:]

    def score(level: float) -> float:
        result = alsb.recover(y, op, size=(height, width), preset=preset, noise_std=level)
        return float(alsb.metrics.psnr(result, images).mean())

    true_score = score(noise_std)
    best_other_score = max(score(multiple * noise_std) for multiple in OTHER_LEVELS)
    return f"{true_score:.2f} ({best_other_score - true_score:+.2f})"


def denoising(args: argparse.Namespace) -> str:
    """Return the PSNR of a recovery from deepinv's ``Denoising``, beside the prior's alone."""
    import deepinv  # only here, as it is optional

    from alsb_torch.deepinv import ALSBReconstructor, DictionaryDenoiser

    paths = sorted(args.data.glob("photos/*"))[:: args.every]
    images = torch.stack([read_grey(path) for path in paths])[:, None]
    rows = [["σ", "recovery", "DictionaryDenoiser"]]
    for sigma in (0.04, 0.1, 0.2):
        physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(sigma))
        y = images + sigma * torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
        results = [ALSBReconstructor(args.preset)(y, physics), DictionaryDenoiser()(y, sigma)]
        scores = [alsb.metrics.psnr(result, images).mean() for result in results]
        rows.append([f"{sigma:g}", *(f"{score:.2f}" for score in scores)])
    return markdown(rows)


def _photographs(args: argparse.Namespace) -> Tensor:
    """Return the middle of every n-th photograph, as ``(count, side, side)`` in [0, 1]."""
    crops = []
    for path in sorted(args.data.glob("photos/*"))[:: args.every]:
        image = read_grey(path)
        top = (image.shape[0] - args.side) // 2
        left = (image.shape[1] - args.side) // 2
        crops.append(image[top : top + args.side, left : left + args.side])
    return torch.stack(crops)


SECTIONS: dict[str, Callable[[argparse.Namespace], str]] = {
    "blocks": partial(table, make=gaussian_blocks, subrates=(0.1, 0.3, 0.6)),
    "masks": partial(table, make=binary_masks, subrates=(0.3, 1, 4)),
    "hadamard": partial(table, make=hadamard, subrates=(0.1, 0.3, 1)),
    "inpainting": partial(table, make=inpainting, subrates=(0.1, 0.6, 1)),
    "denoising": denoising,
}


def main() -> None:
    """Run the sections that the flags choose."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="with photos/")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--preset", choices=("fast", "balanced", "best"), default="balanced")
    add("--noises", type=int, nargs="+", default=NOISES, help="in grey levels")
    add("--every", type=int, default=11, help="take every n-th photograph")
    add("--side", type=int, choices=(32, 64, 128), default=64, help="of the part that is taken")
    args = parser.parse_args()
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
