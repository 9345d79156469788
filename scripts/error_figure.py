"""Draw the README's picture of a recovery beside its estimated and its true error.

The photograph is the US Navy's portrait of Grace Hopper, which is in the public domain.
"""

import argparse
from pathlib import Path

import torch

import alsb_torch as alsb
from alsb_torch import plots
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import read_image, sample_photograph

SUBRATE = 0.1


def main() -> None:
    """Measure the face, recover and check it, and save the three panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("error.jpg"))
    args = parser.parse_args()

    portrait = read_image(sample_photograph(), Limits(), print, gray=True)
    original = torch.from_numpy(portrait.pixels)[0, 30:414, 64:448]
    op = alsb.BlockCS.gaussian(SUBRATE)
    result = alsb.solve(op(original), op, check=True)
    assert result.error is not None
    true_error = result.image - original
    true_psnr = alsb.metrics.psnr(result.image, original)

    figure, (left, middle, right) = plots.panels(3, columns=3)
    top = plots.top_of_bar(result.error)
    plots.show_image(left, result.image, f"balanced from {SUBRATE:.0%}")
    plots.show_error(middle, result.error, f"estimated error: {result.psnr:.1f} dB", top)
    plots.show_error(right, true_error, f"true error: {true_psnr:.1f} dB", top)
    plots.save(figure, args.output)


if __name__ == "__main__":
    main()
