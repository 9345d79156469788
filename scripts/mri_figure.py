"""Draw the picture of the MRI page: a full scan, and a quarter of it by zero filling and by us."""

import argparse
from pathlib import Path

import numpy as np
import torch

import alsb_torch as alsb
from alsb_torch import plots
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares


def main() -> None:
    """Undersample the scan, recover it, and save the three panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="an .npz file with `kspace`, and the mask `lines`")
    parser.add_argument("-o", "--output", type=Path, default=Path("mri.jpg"))
    args = parser.parse_args()

    with np.load(args.scan) as file:
        full = torch.from_numpy(file["kspace"])
        y = full * torch.from_numpy(file["lines"])
    op = alsb.KSpaceCS.from_kspace(y)
    result = alsb.recover(y, op, preset="best", data_range="auto", noise_std="auto")
    reference = root_sum_of_squares(full)
    white = float(reference.quantile(0.999))

    figure, (left, *others) = plots.panels(3, columns=3)
    plots.show_image(left, reference, "fully sampled", white)
    images = {"zero filling": root_sum_of_squares(y), "best": result.abs()}
    for axes, (name, image) in zip(others, images.items(), strict=True):
        title = f"{name} from {op.subrate:.0%}: {magnitude_psnr(image, reference):.1f} dB"
        plots.show_image(axes, image, title, white)
    plots.save(figure, args.output)


if __name__ == "__main__":
    main()
