"""Draw the README's picture: a photograph, its linear start and its recovery in joint colour.

The photograph is the US Navy's portrait of Grace Hopper, which is in the public domain.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import alsb_torch as alsb
from alsb_torch import plots
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image, sample_photograph

SUBRATE = 0.1


def title(name: str, image: Tensor, original: Tensor) -> str:
    """Return a panel's title, with the PSNR of ``(3, H, W)`` over all three channels."""
    psnr = alsb.metrics.psnr(image.clamp(0, 1).flatten(0, 1), original.flatten(0, 1))
    return f"{name} from {SUBRATE:.0%}: {psnr:.1f} dB"


def main() -> None:
    """Measure the face, recover it, and save the three panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("colour.jpg"))
    args = parser.parse_args()

    portrait = read_image(sample_photograph(), Limits(), print)
    original = torch.from_numpy(portrait.pixels)[:, 30:414, 64:448]
    op = alsb.BlockCS.gaussian(SUBRATE, channels=3)
    iterations: list[alsb.Progress] = []
    result = alsb.recover(op(original), op, callback=iterations.append)
    start = iterations[0].start

    figure, (left, middle, right) = plots.panels(3, columns=3)
    plots.show_image(left, original, "original")
    plots.show_image(middle, start, title("linear start", start, original))
    plots.show_image(right, result, title("balanced", result, original))
    plots.save(figure, args.output)


if __name__ == "__main__":
    main()
