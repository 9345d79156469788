"""Draw the README's picture: a photograph, its linear start and its recovery in joint colour."""

import argparse
from pathlib import Path

import torch

import alsb_torch as alsb
from alsb_torch.experiments import plots
from alsb_torch.io.guards import Limits
from alsb_torch.io.images import read_image, sample_photograph

SUBRATE = 0.1


def main() -> None:
    """The photograph is the US Navy's portrait of Grace Hopper, which is in the public domain."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("colour.jpg"))
    output = parser.parse_args().output
    whole = torch.from_numpy(read_image(sample_photograph(), Limits(), print).pixels)
    x, op = whole[:, 30:414, 64:448], alsb.BlockCS.gaussian(SUBRATE, channels=3)
    seen: list[alsb.Progress] = []
    result = alsb.recover(op(x), op, callback=seen.append)
    figure, axes = plots.panels(3, 3)
    plots.show_image(axes[0], x, "original")
    for panel, image, name in zip(
        axes[1:], (seen[0].start, result), ("linear start", "balanced"), strict=True
    ):
        score = alsb.metrics.psnr(image.clamp(0, 1).flatten(0, 1), x.flatten(0, 1))
        plots.show_image(panel, image, f"{name} from {SUBRATE:.0%}: {score:.1f} dB")
    plots.save(figure, output)


if __name__ == "__main__":
    main()
