"""The cases that are scored: each file of a folder, with an operator of each subrate."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..formats.guards import Limits, ignore
from ..instruments.operators import make_operator
from ..instruments.options import Options
from ..instruments.pictures.images import read_image
from ..instruments.video.shots import read_shots
from ..metrics.clips import white_of
from ..notes import note, recording
from ..operators.adaptive import AdaptiveCS
from ..operators.contract import Operator, Size
from .standard import read_standard_operator

# An operator; or a function like ``AdaptiveCS.acquire``, which makes one as it measures an image.
Sampler = Operator | Callable[..., tuple[Operator, Tensor]]


class Case(NamedTuple):
    """One image of one data set, with one operator at one subrate and one level of noise.

    Attributes:
        load: returns the sampler, and the true image in [0, 1].
        operator: the name of its kind.
    """

    dataset: str
    image: str
    subrate: float
    load: Callable[[], tuple[Sampler, Tensor]]
    operator: str = ""
    noise_std: float = 0.0


def at_noise_levels(cases: Sequence[Case], noise_stds: Iterable[float]) -> list[Case]:
    """Return each case at each of the levels."""
    return [case._replace(noise_std=level) for level in dict.fromkeys(noise_stds) for case in cases]


def read_truth(path: Path, limits: Limits, in_colour: bool) -> Tensor:
    """Return an image file in [0, 1]: its luma ``(H, W)``, or if it may ``(3, H, W)``."""
    picture = read_image(path, limits, lambda line: note(f"{path}: {line}"), gray=not in_colour)
    return torch.from_numpy(picture.pixels).squeeze(0) / picture.data_range


class ImageCases:
    """Makes the cases of image files.

    Of the options, ``phi`` and ``mask`` are folders with a file for each subrate.
    """

    def __init__(self, options: Options, subrates: Sequence[float]) -> None:
        self._matrices = options.phi
        self._subrates = list(dict.fromkeys(subrates))  # without repeats
        self._options = replace(options, phi=None, seed=0, noise_std=None)
        self._options.check_operator()
        self._needs_size = not options.is_blockwise and options.mask is None
        self._operators: dict[tuple[float, Size | None], Operator] = {}
        if not self._needs_size:  # so a missing matrix is reported before any work
            for subrate in subrates:
                self._operator(subrate, size=None)

    def __call__(self, dataset: str, paths: Sequence[Path]) -> list[Case]:
        """Return a case for each of the files at each subrate."""
        return [
            Case(
                dataset,
                path.name,
                subrate,
                partial(self._load, path, subrate),
                self._options.operator_kind,
            )
            for subrate in self._subrates
            for path in paths
        ]

    def _load(self, path: Path, subrate: float) -> tuple[Sampler, Tensor]:
        """Return the operator, and the luma ``(H, W)`` or for joint colour ``(3, H, W)``."""
        in_colour = bool(self._options.joint_colour)
        image = read_truth(path, self._options.limits, in_colour)
        if in_colour and image.ndim == 2:
            raise ValueError("it is grey, and --joint-colour scores colour images")
        if self._options.operator == AdaptiveCS.kind:
            return partial(AdaptiveCS.acquire, subrate=subrate), image
        size = (image.shape[-2], image.shape[-1])
        return self._operator(subrate, size if self._needs_size else None), image

    def _operator(self, subrate: float, size: Size | None) -> Operator:
        """Return the operator of this subrate and size, which is made only once."""
        if (subrate, size) not in self._operators:
            self._operators[subrate, size] = self._make_operator(subrate, size)
        return self._operators[subrate, size]

    def _make_operator(self, subrate: float, size: Size | None) -> Operator:
        """Read the standard matrix or mask of this subrate, or else make a seeded operator."""
        options = self._options
        if self._matrices is not None:
            return read_standard_operator(self._matrices, subrate)
        if options.mask is not None:
            mask = options.mask / f"mask_{round(100 * subrate)}.mat"
            return make_operator(replace(options, mask=mask), ignore)
        return make_operator(replace(options, subrate=subrate, size=size), note)


def clip_cases(options: Options, dataset: str, paths: Sequence[Path]) -> list[Case]:
    """Return a case for each file of snapshots that has its true frames, behind its own masks."""
    limits_alone = Options(max_megapixels=options.max_megapixels, max_phi=options.max_phi)

    def load(path: Path) -> tuple[Operator, Tensor]:
        with recording(ignore):
            shots = read_shots(path, limits_alone)
        frames = shots.inputs.leading[-1]
        if shots.truth is None or len(shots.truth) < frames:
            raise _NoTruthError
        whole_shots = shots.truth[: len(shots.truth) // frames * frames]
        return shots.op, whole_shots.unflatten(0, (-1, frames)) / white_of(whole_shots)

    cases: list[Case] = []
    for path in paths:
        try:
            subrate = load(path)[0].subrate
        except _NoTruthError:
            note(f"{path}: passed over, as it has no `orig` to score against")
            continue
        except ValueError:  # its case fails in the same way, and is then reported
            subrate = cases[-1].subrate if cases else 1 / 8
        cases.append(Case(dataset, path.name, subrate, load=partial(load, path)))
    return cases


class _NoTruthError(Exception):
    """A file of snapshots lacks the true frames."""
