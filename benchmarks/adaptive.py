"""Measure what adaptive sampling gains over ``ScrambledCS``, with ``balanced``.

Prints Markdown. The time of an adaptive recovery includes the choice of its readings, twice: for
the camera and for the decoder.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from common import print_sections, read_grey
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.cases import read_truth
from alsb_torch.evaluation.tables import markdown
from alsb_torch.formats.guards import Limits

SUBRATES = (0.1, 0.25, 0.5)
MOST_TEXTURED = 8  # photographs


def gain_and_times(x: Tensor, subrate: float, noise_std: float) -> tuple[float, float, float]:
    """Return the gain in dB on one image, and the seconds of both ways."""
    size = (x.shape[-2], x.shape[-1])
    began = time.perf_counter()
    _, y = alsb.AdaptiveCS.acquire(x, subrate, noise_std=noise_std)
    op = alsb.AdaptiveCS.from_readings(y, size, subrate)
    adaptive = alsb.recover(y, op, noise_std=noise_std)
    between = time.perf_counter()
    fixed = alsb.ScrambledCS(size, subrate, channels=op.channels)
    noise = noise_std * torch.randn(fixed.count, generator=torch.Generator().manual_seed(0))
    scrambled = alsb.recover(fixed(x) + noise, fixed, noise_std=noise_std)
    ended = time.perf_counter()
    errors = [(each - x).square().mean() for each in (adaptive, scrambled)]
    return float(10 * (errors[1] / errors[0]).log10()), between - began, ended - between


def least_texture(image: Tensor) -> float:
    """Return the roughness that nine tenths of an image exceed."""
    slopes = (image[1:, 1:] - image[:-1, :-1]).square()
    return float(F.avg_pool2d(slopes[None], 24, stride=12).quantile(0.1))


def gains(args: argparse.Namespace) -> str:
    """Return the mean and the least gain at each subrate, and the ratio of the times."""
    photos = [read_grey(path) for path in sorted((args.data / "photos").glob("*.png"))]
    in_colour = [
        read_truth(path, Limits(), True) for path in sorted(args.data.glob("colour/*.png"))
    ]
    sets = {
        f"{len(photos)} photographs": (photos, 0),
        "with noise of 5 grey levels": (photos, 5),
        f"the {MOST_TEXTURED} most textured": (
            sorted(photos, key=least_texture)[-MOST_TEXTURED:],
            0,
        ),
        f"{len(in_colour)} in colour, 131×157": ([each[:, :131, :157] for each in in_colour], 0),
    }
    gain_and_times(photos[0], SUBRATES[0], 0.0)  # which loads the kernels
    rows = [["gain in dB: mean (least)", *(f"{subrate:.0%}" for subrate in SUBRATES), "time"]]
    for name, (images, noise) in sets.items():
        cells = []
        ratios = []
        for subrate in SUBRATES:
            own, ours, theirs = zip(
                *(gain_and_times(x, subrate, noise / 255) for x in images), strict=True
            )
            cells.append(f"{statistics.mean(own):.2f} ({min(own):.2f})")
            ratios.append(sum(ours) / sum(theirs))
        rows.append([name, *cells, f"{max(ratios):.2f}"])
    return markdown(rows)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds photos/ and colour/")
    print_sections({"gains": gains}, ["gains"], parser.parse_args())


if __name__ == "__main__":
    main()
