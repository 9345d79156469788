"""Measure the recovery through deepinv's physics, most of which are ill-conditioned.

Prints Markdown. A cell holds the mean PSNR in dB of ``balanced`` over 128×128 crops of photographs,
and the mean seconds in brackets.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from deepinv import physics
from deepinv.physics.functional import gaussian_blur
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.deepinv import ALSBReconstructor
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats.guards import Limits, ignore
from alsb_torch.instruments.pictures.images import read_image

SIDE = 128
NOISES = (0, 2.55, 12.75)  # grey levels

Shape = tuple[int, int, int]


def blur(shape: Shape) -> physics.LinearPhysics:
    """Return a circular Gaussian blur of 1.5 pixels."""
    return physics.BlurFFT(shape, gaussian_blur(sigma=(1.5, 1.5)))


def tomography(shape: Shape) -> physics.LinearPhysics:
    """Return parallel projections at 40 angles, with a norm of 1."""
    return physics.Tomography(40, SIDE, normalize=True)


def super_resolution(shape: Shape) -> physics.LinearPhysics:
    """Return bicubic downsampling by 2."""
    return physics.Downsampling(shape, "bicubic", factor=2)


def inpainting(shape: Shape) -> physics.LinearPhysics:
    """Return a random half of the pixels."""
    return physics.Inpainting(shape, 0.5, rng=torch.Generator().manual_seed(0))


def demosaicing(shape: Shape) -> physics.LinearPhysics:
    """Return a Bayer filter."""
    return physics.Demosaicing(shape)


# Each row's physics, and its folder of photographs.
ROWS: dict[str, tuple[Callable[[Shape], physics.LinearPhysics], str]] = {
    "blur": (blur, "photos"),
    "tomography": (tomography, "photos"),
    "super-resolution": (super_resolution, "photos"),
    "inpainting": (inpainting, "photos"),
    "colour blur": (blur, "colour"),
    "colour super-resolution": (super_resolution, "colour"),
    "colour inpainting": (inpainting, "colour"),
    "demosaicing": (demosaicing, "colour"),
}


def crops(folder: Path, count: int) -> list[Tensor]:
    """Return ``(1, channels, SIDE, SIDE)`` of so many evenly spaced images of a folder."""
    paths = sorted(folder.glob("*.png"))
    chosen = paths[:: len(paths) // count][:count]
    pictures = [read_image(path, Limits(), ignore) for path in chosen]
    return [torch.from_numpy(picture.pixels)[None, :, :SIDE, :SIDE] for picture in pictures]


def cell(model: physics.LinearPhysics, images: list[Tensor], noise: float) -> str:
    """Return the mean PSNR and seconds at one level of noise."""
    scores = []
    began = time.perf_counter()
    for x in images:
        y = model.A(x)
        y = y + noise / 255 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
        result = ALSBReconstructor(noise_std=noise / 255)(y, model).clamp(0, 1)
        scores.append(float(alsb.metrics.psnr(result.flatten(0, 2), x.flatten(0, 2))))
    seconds = (time.perf_counter() - began) / len(images)
    return f"{sum(scores) / len(scores):.2f} ({seconds:.1f})"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds photos/ and colour/")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--images", type=int, default=3)
    args = parser.parse_args()
    rows = [["physics", *(f"noise {noise:g}" for noise in NOISES)]]
    for name in args.only:
        make, folder = ROWS[name]
        images = crops(args.data / folder, args.images)
        model = make((images[0].shape[1], SIDE, SIDE))
        rows.append([name, *(cell(model, images, noise) for noise in NOISES)])
    print(markdown(rows))


if __name__ == "__main__":
    main()
