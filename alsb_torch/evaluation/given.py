"""The cases for what a Python caller gives ``evaluate``: images and operators in many forms."""

import os
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..formats.guards import Limits
from ..instruments.pictures.images import IMAGE_SUFFIXES
from ..operators.adaptive import AdaptiveCS
from ..operators.contract import Operator, require_operator
from .cases import Case, Sampler, read_truth

_ROUND_SUBRATES = 400  # a subrate is named as a multiple of 1 / this, if it misses that by
_HALF_A_READING = 0.0005  # of a 32×32 block
_BRIGHTEST = 2  # an image of floats that goes beyond this is in other units


def images_of(datasets: Any) -> dict[str, dict[str, Any]]:
    """Return each data set's images by name: as paths, or as they are given."""
    if not isinstance(datasets, Mapping):
        is_folder = isinstance(datasets, str | os.PathLike)
        datasets = {Path(datasets).resolve().name if is_folder else "images": datasets}
    return {str(name): _images(dataset) for name, dataset in datasets.items()}


def _images(dataset: Any) -> dict[str, Any]:
    if isinstance(dataset, str | os.PathLike):
        paths = sorted(Path(dataset).iterdir())
        images = {path.name: path for path in paths if path.suffix.lower() in IMAGE_SUFFIXES}
    elif hasattr(dataset, "files") and getattr(dataset, "transform", None) is None:
        images = {path.name: path for path in dataset.files}
    else:
        images = {str(number): image for number, image in enumerate(dataset)}
    if not images:
        raise ValueError(f"datasets must hold images, but {dataset!r} has none")
    return images


def cases_of(images: dict[str, dict[str, Any]], operators: Any) -> list[Case]:
    """Return the cases of every data set's images with every operator.

    An operator without a label is named by its kind, and numbered if another has its subrate too.
    """
    groups = operators.items() if isinstance(operators, Mapping) else [(None, operators)]
    first_image, *_ = (image for named in images.values() for image in named.values())
    cases = []
    seen: Counter[tuple[str, float]] = Counter()
    for label, makers in groups:
        for make in [makers] if callable(makers) else makers:
            sampler, image = _load(make, first_image)
            op = sampler if isinstance(sampler, Operator) else sampler(image)[0]
            name = str(label or op.kind or type(op).__name__)
            subrate = _named_subrate(op.subrate)
            seen[name, subrate] += 1
            if seen[name, subrate] > 1:
                name += f" {seen[name, subrate]}"
            for dataset, named in images.items():
                cases += [
                    Case(dataset, image_name, subrate, partial(_load, make, one), name)
                    for image_name, one in named.items()
                ]
    return cases


def _named_subrate(subrate: float) -> float:
    """Return the subrate that was probably asked for: a round one, or else it to two digits."""
    nearest = round(subrate * _ROUND_SUBRATES) / _ROUND_SUBRATES
    return (
        nearest if nearest and abs(nearest - subrate) < _HALF_A_READING else float(f"{subrate:.2g}")
    )


def _load(make: Any, image: Any) -> tuple[Sampler, Tensor]:
    """Return an image as a tensor, with its sampler. Of a file that is the luma, unless joint."""
    truth = read_truth(image, Limits(), False) if isinstance(image, Path) else _in_unit_range(image)
    if getattr(make, "func", None) == AdaptiveCS.acquire:
        return make, truth
    op = make if isinstance(make, Operator) else make((truth.shape[-2], truth.shape[-1]))
    if require_operator(op).joint and isinstance(image, Path):
        truth = read_truth(image, Limits(), in_colour=True)
    return op, truth


def _in_unit_range(image: Any) -> Tensor:
    """Return an array as a tensor whose white is 1. Unsigned integers fill their whole range."""
    if isinstance(image, Tensor) and not (image.is_floating_point() or image.is_complex()):
        image = image.cpu().numpy()
    elif hasattr(image, "__array_interface__"):  # Pillow's images too
        image = np.asarray(image)
    pixels = checks.as_tensor("an image", image, complex_too=True).detach().cpu()
    checks.tensor("an image", pixels.real, "..., H, W")
    if isinstance(image, np.ndarray) and image.dtype in (np.uint8, np.uint16):
        pixels = pixels / np.iinfo(image.dtype).max
    peak = float(torch.nan_to_num(pixels.abs()).max())
    if peak > _BRIGHTEST:
        raise ValueError(f"an image must lie in [0, 1], or have 8 or 16 bits; one reaches {peak:g}")
    return pixels[0] if pixels.ndim == 3 and len(pixels) == 1 else pixels
