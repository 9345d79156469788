"""Learn a sampling matrix by backpropagating through ALSB, and test it on other images.

By default both sets are photographs that ship with scikit-image.
"""

import argparse
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import trange

import alsb_torch as alsb
from alsb_torch.cli.parts import batch, console, options
from alsb_torch.formats.atomic import atomic_write, check_writable, protecting
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments import values
from alsb_torch.instruments.pictures.images import IMAGE_SUFFIXES, read_image
from alsb_torch.runtime import devices

TRAINING_PHOTOGRAPHS = ("astronaut", "brick", "chelsea", "gravel", "rocket")
TEST_PHOTOGRAPHS = ("camera", "coffee", "coins")

RELATIVE_STEP = 0.1  # Adam's first step, as a share of the size of Φ's entries, 1 / block_size
ERROR_FLOOR = 1e-5  # a mean squared error, 50 dB; without it flat crops would rule the loss


def read_folder(folder: Path) -> list[Tensor]:
    """Return a folder's images in grey, each ``(H, W)`` in [0, 1]."""
    images = []
    for path in batch.list_folder(folder, IMAGE_SUFFIXES):
        picture = read_image(path, Limits(), console.notes_on(path), gray=True)
        images.append(torch.from_numpy(picture.pixels[0]) / picture.data_range)
    return images


def read_photographs(names: Sequence[str]) -> list[Tensor]:
    """Return the named photographs of scikit-image in grey, each ``(H, W)`` in [0, 1]."""
    try:
        import skimage.data
    except ImportError:
        raise ValueError(
            "give --train and --test, or install scikit-image for its photographs"
        ) from None
    images = []
    for name in names:
        photograph = Image.fromarray(getattr(skimage.data, name)())
        grey = np.array(photograph.convert("L"))
        images.append(torch.from_numpy(grey) / 255)
    return images


def random_crop(images: Sequence[Tensor], side: int, random: np.random.Generator) -> Tensor:
    """Return a random square of a random image, rotated by a random multiple of 90°."""
    image = images[int(random.integers(len(images)))]
    height, width = image.shape
    top = random.integers(height - side + 1)
    left = random.integers(width - side + 1)
    quarter_turns = int(random.integers(4))
    return image[top : top + side, left : left + side].rot90(quarter_turns)


def train(first_phi: Tensor, images: Sequence[Tensor], args: argparse.Namespace) -> Tensor:
    """Return Φ with orthonormal rows, after gradient ascent on the PSNR of ``fast`` on crops."""
    op = alsb.BlockCS(torch.nn.Parameter(first_phi.clone()))
    model = alsb.ALSB(op, preset="fast")
    optimiser = torch.optim.Adam(model.parameters(), lr=RELATIVE_STEP / op.block_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    random = np.random.default_rng(0)

    for _ in trange(args.steps, desc="training", disable=not console.is_watched()):
        crops = [random_crop(images, args.crop, random) for _ in range(args.batch)]
        x = torch.stack(crops).to(first_phi.device)
        recovered = model(op(x), size=(args.crop, args.crop))
        errors = (recovered - x).square().mean((1, 2))
        loss = (errors + ERROR_FLOOR).log().mean()  # the mean PSNR, up to sign and scale
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    # Without noise only the space of the rows matters, and against noise orthonormal ones are best.
    phi = op.phi.detach().cpu()
    return torch.linalg.qr(phi.T).Q.T


def mean_psnr(op: alsb.BlockCS, images: Sequence[Tensor]) -> float:
    """Return the mean PSNR of ``fast`` with this operator."""
    scores = []
    for x in images:
        height, width = x.shape
        result = alsb.recover(op(x), op, size=(height, width), preset="fast")
        scores.append(float(alsb.metrics.psnr(result, x)))
    return statistics.fmean(scores)


def parse_arguments() -> argparse.Namespace:
    """Return the flags."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--train", type=Path, metavar="FOLDER", help="the images to learn from")
    add("--test", type=Path, metavar="FOLDER", help="the images to score on")
    add("--subrate", type=values.subrate, default=0.1, help="default: %(default)s")
    add("--block-size", type=values.count, default=32, help="default: %(default)s")
    add("--steps", type=values.count, default=200, help="default: %(default)s")
    add("--batch", type=values.count, default=8, help="crops a step; default: %(default)s")
    add("--crop", type=values.count, default=64, help="a crop's side; default: %(default)s")
    add("-o", "--output", type=Path, default=Path("learned_phi.npy"), help="default: %(default)s")
    options.add_device(parser)
    return parser.parse_args()


def main() -> None:
    """Train from the Gaussian matrix, save the result, and print both matrices' scores."""
    args = parse_arguments()
    folders = [folder for folder in (args.train, args.test) if folder]
    images = [path for folder in folders for path in folder.glob("*")]
    with protecting(path for path in images if path.suffix.lower() in IMAGE_SUFFIXES):
        check_writable(args.output)
    device = devices.find(args.device)
    training = read_folder(args.train) if args.train else read_photographs(TRAINING_PHOTOGRAPHS)
    testing = read_folder(args.test) if args.test else read_photographs(TEST_PHOTOGRAPHS)
    testing = [image.to(device) for image in testing]
    shortest_side = min(min(image.shape) for image in training)
    if shortest_side < args.crop:
        raise ValueError(
            f"--crop {args.crop} does not fit a training image of side {shortest_side}"
        )

    gaussian = alsb.BlockCS.gaussian(args.subrate, args.block_size)
    learned = alsb.BlockCS(train(gaussian.phi.to(device), training, args))
    with atomic_write(args.output) as file:
        np.save(file, learned.phi.numpy())

    before = mean_psnr(gaussian, testing)
    after = mean_psnr(learned, testing)
    print(f"Gaussian {before:.2f} dB, learned {after:.2f} dB, gain {after - before:+.2f} dB")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"error: {error}")
