"""Draw the manual's picture of a run with faults: its readings, and the picture before and after.

The run is simulated from the US Navy's portrait of Grace Hopper, which is in the public domain.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import alsb_torch as alsb
from alsb_torch import plots
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image, sample_photograph

SIDE = 64
MASKS = 1600
DARK = 0.2  # the reading with no light, in volts


def record(light: Tensor, generator: torch.Generator) -> Tensor:
    """Return the volts of a run with a fading lamp, a dropout, spikes and three early readings."""
    light = light / light.mean() * torch.linspace(1, 0.97, MASKS)
    light[900:1050] = 0
    spikes = torch.randperm(MASKS, generator=generator)[:10]
    light[spikes] += 0.3
    volts = DARK + F.pad(light, (3, 0))
    return volts + 1e-4 * torch.randn(volts.shape, generator=generator)


def main() -> None:
    """Record the run, recover it with and without its faults allowed for, and save the panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("faults.png"))
    args = parser.parse_args()

    portrait = read_image(sample_photograph(), Limits(), print)
    face = torch.from_numpy(portrait.pixels)[:, 30:414, 64:448].mean(0, keepdim=True)
    scene = F.adaptive_avg_pool2d(face, SIDE)[0]
    generator = torch.Generator().manual_seed(0)
    op = alsb.BlockCS(torch.rand(MASKS, SIDE, SIDE, generator=generator) > 0.5)
    y = record(op(scene).flatten(), generator).view(1, 1, -1)

    found = alsb.calibrate(y, op)
    ignoring_faults = replace(found, lag=0, left_out=(), drift=0, bounded=False)
    before = alsb.recover(y, op, calibration=ignoring_faults)
    after = alsb.recover(y, op, calibration=found)

    figure, (left, middle, right) = plots.panels(3, columns=3, side=2.8)
    volts = y.flatten()
    left.plot(volts, ".", markersize=2)
    left.plot(found.left_out, volts[list(found.left_out)], ".", markersize=3, label="left out")
    left.set(xlabel="reading", ylabel="volts")
    left.legend(loc="center left")
    plots.show_image(middle, before, "faults ignored", white=float(before.max()))
    plots.show_image(right, after, "faults found", white=float(after.max()))
    plots.save(figure, args.output)


if __name__ == "__main__":
    main()
