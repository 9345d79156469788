"""Measure the presets' quality on the standard images and on photographs. Prints Markdown."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from common import print_sections, read_grey
from PIL import Image
from torch import Tensor

import alsb_torch as alsb
from alsb_torch import datasets
from alsb_torch.cli.parts import options
from alsb_torch.evaluation import protocol
from alsb_torch.evaluation.store import Store
from alsb_torch.evaluation.tables import markdown
from alsb_torch.methods import Method
from alsb_torch.runtime import devices

PRESETS = ("fast", "balanced", "best")
PHOTOGRAPHS = ("astronaut", "brick", "camera", "cat", "clock", "coins", "grass", "gravel", "rocket")
CROP = 256  # pixels along each side of a photograph


def paper(args: argparse.Namespace) -> str:
    """Return the mean PSNR on the paper's images, with the seed-0 matrix."""
    operators = [alsb.BlockCS.gaussian(subrate) for subrate in (0.2, 0.3, 0.4)]
    return _table(args, operators, _images(args, datasets.PaperImages))


def set11(args: argparse.Namespace) -> str:
    """Return the mean PSNR on Set11, with its standard matrices."""
    operators = _standard_operators(args, (0.01, 0.04, 0.1, 0.25, 0.3, 0.4))
    return _table(args, operators, _images(args, datasets.Set11))


def photographs(args: argparse.Namespace) -> str:
    """Return the mean PSNR on the middle of scikit-image's photographs, with the seed-0 matrix."""
    import skimage.data

    images = []
    for name in PHOTOGRAPHS:
        photograph = Image.fromarray(getattr(skimage.data, name)())
        grey = np.array(photograph.convert("L"))
        top = (photograph.height - CROP) // 2
        left = (photograph.width - CROP) // 2
        images.append(torch.from_numpy(grey[top : top + CROP, left : left + CROP]) / 255)
    operators = [alsb.BlockCS.gaussian(subrate) for subrate in (0.1, 0.25)]
    return _table(args, operators, images)


def assumptions(args: argparse.Namespace) -> str:
    """Return the mean PSNR of ``balanced`` with and without knowing the padding, or the noise."""
    device = devices.find(args.device)
    at_10, at_25 = _standard_operators(args, (0.1, 0.25))
    gaussian = alsb.BlockCS.gaussian(0.3)
    set11_images = _images(args, datasets.Set11)
    paper_images = _images(args, datasets.PaperImages)
    cases = [
        ("padding, Set11 at 10 %", at_10, set11_images, 0.0),
        ("padding, Set11 at 25 %", at_25, set11_images, 0.0),
        ("noise of 10/255, the paper's images at 30 %", gaussian, paper_images, 10 / 255),
    ]
    rows = [["", "known", "not known"]]
    for label, op, images, noise_std in cases:
        known = _mean_psnr(op, images, noise_std=noise_std, told=True, device=device)
        unknown = _mean_psnr(op, images, noise_std=noise_std, told=False, device=device)
        rows.append([label, f"{known:.2f}", f"{unknown:.2f}"])
    return markdown(rows)


def _mean_psnr(
    op: alsb.BlockCS,
    images: Sequence[Tensor],
    *,
    noise_std: float,
    told: bool,
    device: torch.device,
) -> float:
    """Return the mean PSNR of ``balanced``, which is ``told`` the size and the noise, or not.

    Without the size, it cannot know that the pixels which fill up the last blocks are zero.
    """
    generator = torch.Generator().manual_seed(0)
    scores = []
    for x in images:
        height, width = x.shape
        y = op(x)
        y = y + noise_std * torch.randn(y.shape, generator=generator)
        y = y.to(device)
        if told:
            result = alsb.recover(y, op, size=(height, width), noise_std=noise_std)
        else:
            result = alsb.recover(y, op)[:height, :width]
        scores.append(float(alsb.metrics.psnr(result, x)))
    return fmean(scores)


def _table(
    args: argparse.Namespace, operators: Sequence[alsb.BlockCS], images: Sequence[Tensor]
) -> str:
    """Return the mean PSNR by preset and operator. Scores are stored, so a stopped run resumes."""
    store = Store(args.cache)
    device = devices.find(args.device)
    subrates = [f"{op.subrate:.0%}" for op in operators]
    rows = [["preset", *subrates]]
    for preset in PRESETS:
        method = Method.named(preset, device)
        row = [preset]
        for op in operators:
            scores = []
            for x in images:
                compute = partial(protocol.score, method, op(x), op, x)
                scores.append(store.get([method, op, x], compute)["psnr"])
            row.append(f"{fmean(scores):.2f}")
        rows.append(row)
    return markdown(rows)


def _images(
    args: argparse.Namespace, dataset: type[datasets.Set11 | datasets.PaperImages]
) -> list[Tensor]:
    """Return a dataset's images, each ``(H, W)`` in [0, 1]."""
    paths = dataset(args.data or "data", download=args.data is None).files
    return [read_grey(path) for path in paths]


def _standard_operators(args: argparse.Namespace, subrates: Sequence[float]) -> list[alsb.BlockCS]:
    """Return the operators of Set11's protocol."""
    matrices = datasets.SamplingMatrices(args.data or "data", subrates, download=args.data is None)
    return [matrices[index] for index in range(len(matrices))]


SECTIONS = {"paper": paper, "set11": set11, "photographs": photographs, "assumptions": assumptions}


def main() -> None:
    """Run the sections that the flags choose."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="holds paper/, set11/ and phi/; default: a download")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--cache", type=Path, default=Path("results/.cache"), help="default: %(default)s")
    options.add_device(parser)
    args = parser.parse_args()
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
