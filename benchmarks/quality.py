"""Measure the presets' quality on the standard images and on photographs. Prints Markdown."""

import argparse
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import read_grey
from PIL import Image
from torch import Tensor

import alsb_torch as alsb
from alsb_torch import datasets
from alsb_torch.cli import options
from alsb_torch.experiments import evaluation
from alsb_torch.experiments.methods import Method
from alsb_torch.experiments.store import Store
from alsb_torch.experiments.tables import markdown
from alsb_torch.runtime import devices

PRESETS = ("fast", "balanced", "best")
PHOTOGRAPHS = ("astronaut", "brick", "camera", "cat", "clock", "coins", "grass", "gravel", "rocket")


class Quality:
    """The sections. Finished recoveries are kept, so a stopped run resumes."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._device = devices.find(args.device)
        self._source: dict[str, Any] = {"root": args.data or "data", "download": args.data is None}
        self._store = Store(args.cache)

    def _images(
        self, dataset: Callable[..., datasets.Set11 | datasets.PaperImages]
    ) -> list[Tensor]:
        return [read_grey(path) for path in dataset(**self._source).files]

    def _mean(self, name: str, op: alsb.BlockCS, images: Sequence[Tensor]) -> float:
        method = Method.named(name, self._device)
        return statistics.fmean(
            self._store.get([method, op, x], partial(evaluation.score, method, op, x))["psnr"]
            for x in images
        )

    def _table(self, operators: Sequence[alsb.BlockCS], images: Sequence[Tensor]) -> str:
        header = ["preset", *(f"{op.subrate:.0%}" for op in operators)]
        rows = [[p, *(f"{self._mean(p, op, images):.2f}" for op in operators)] for p in PRESETS]
        return markdown([header, *rows])

    def set11(self) -> str:
        """Set11 under its protocol."""
        matrices = datasets.SamplingMatrices(**self._source)
        return self._table(
            [matrices[i] for i in range(len(matrices))], self._images(datasets.Set11)
        )

    def paper(self) -> str:
        """The paper's images, with the seed-0 matrix."""
        operators = [alsb.BlockCS.gaussian(rate) for rate in (0.2, 0.3, 0.4)]
        return self._table(operators, self._images(datasets.PaperImages))

    def photographs(self) -> str:
        """The central 256² of scikit-image's photographs."""
        import skimage.data

        images = []
        for name in PHOTOGRAPHS:
            grey = np.array(Image.fromarray(getattr(skimage.data, name)()).convert("L"))
            top, left = ((length - 256) // 2 for length in grey.shape)
            images.append(torch.from_numpy(grey[top : top + 256, left : left + 256]) / 255)
        return self._table([alsb.BlockCS.gaussian(rate) for rate in (0.1, 0.25)], images)

    def assumptions(self) -> str:
        """What ``balanced`` gains from knowing the padding, and the noise."""

        def mean(op: alsb.BlockCS, images: Sequence[Tensor], noise: float, told: bool) -> float:
            generator, scores = torch.Generator().manual_seed(0), []
            for x in images:
                y, size = op(x), (x.shape[0], x.shape[1])
                y = (y + noise * torch.randn(y.shape, generator=generator)).to(self._device)
                result = alsb.recover(y, op, size if told else None, noise_std=noise * told)
                scores.append(float(alsb.metrics.psnr(result[: size[0], : size[1]], x)))
            return statistics.fmean(scores)

        matrices = datasets.SamplingMatrices(subrates=(0.1, 0.25), **self._source)
        set11, paper = self._images(datasets.Set11), self._images(datasets.PaperImages)
        cases = {
            "padding, Set11 at 10 %": (matrices[0], set11, 0.0),
            "padding, Set11 at 25 %": (matrices[1], set11, 0.0),
            "noise of 10/255, the paper's images at 30 %": (
                alsb.BlockCS.gaussian(0.3),
                paper,
                10 / 255,
            ),
        }
        rows = [
            [name, *(f"{mean(*case, told):.2f}" for told in (True, False))]
            for name, case in cases.items()
        ]
        return markdown([["", "known", "not known"], *rows])


if __name__ == "__main__":
    sections = ["paper", "set11", "photographs", "assumptions"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="holds paper/, set11/ and phi/; default: a download"
    )
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--cache", type=Path, default=Path("results/.cache"))
    options.add_device(parser)
    arguments = parser.parse_args()
    try:
        quality = Quality(arguments)
        for section in arguments.only:
            print(f"## {section}\n\n{getattr(quality, section)()}", flush=True)
    except OSError as error:
        parser.exit(1, f"error: {error}\n")
