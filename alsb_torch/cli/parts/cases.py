"""The cases that ``alsb evaluate`` scores: each file of its folders, with the flags' operator."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ...evaluation.comparison import Case
from ...evaluation.standard import read_standard_operator
from ...formats.guards import ignore
from ...instruments.hints import Hints
from ...instruments.operators import make_operator
from ...instruments.pictures.images import read_image
from ...instruments.video.shots import read_shots
from ...metrics.clips import white_of
from ...operators.contract import Operator, Size
from . import console, operator_flags, options


class ImageCases:
    """Makes the cases of image files."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._limits = options.limits(args)
        # This command's --phi is a folder of matrices, and its --seed is that of the noise.
        self._hints = replace(operator_flags.hints(args), phi=None, seed=0)
        self._hints.check_operator()
        self._needs_size = not self._hints.is_blockwise and args.mask is None
        self._operators: dict[tuple[float, Size | None], Operator] = {}
        if not self._needs_size:  # so a missing matrix is reported before any work
            for subrate in args.subrates:
                self._operator(subrate, size=None)

    def __call__(self, dataset: str, paths: Sequence[Path]) -> list[Case]:
        """Return a case for each of the files at each subrate."""
        return [
            Case(dataset, path.name, subrate, load=partial(self._load, path, subrate))
            for subrate in dict.fromkeys(self._args.subrates)  # without repeats
            for path in paths
        ]

    def _load(self, path: Path, subrate: float) -> tuple[Operator, Tensor]:
        """Return the operator, and the luma ``(H, W)`` or for joint colour ``(3, H, W)``."""
        in_colour = self._args.joint_colour
        picture = read_image(path, self._limits, console.notes_on(path), gray=not in_colour)
        image = torch.from_numpy(picture.pixels).squeeze(0) / picture.data_range
        if in_colour and image.ndim == 2:
            raise ValueError("it is grey, and --joint-colour scores colour images")
        size = (image.shape[-2], image.shape[-1])
        return self._operator(subrate, size if self._needs_size else None), image

    def _operator(self, subrate: float, size: Size | None) -> Operator:
        """Return the operator of this subrate and size, which is made only once."""
        if (subrate, size) not in self._operators:
            self._operators[subrate, size] = self._make_operator(subrate, size)
        return self._operators[subrate, size]

    def _make_operator(self, subrate: float, size: Size | None) -> Operator:
        """Read the standard matrix or mask of this subrate, or else make a seeded operator."""
        if self._args.phi is not None:
            return read_standard_operator(self._args.phi, subrate)
        if self._args.mask is not None:
            hints = replace(self._hints, mask=self._args.mask / f"mask_{round(100 * subrate)}.mat")
            return make_operator(hints, self._limits, note=ignore)
        hints = replace(self._hints, subrate=subrate, size=size)
        return make_operator(hints, self._limits, note=console.say)


def clip_cases(args: argparse.Namespace, dataset: str, paths: Sequence[Path]) -> list[Case]:
    """Return a case for each file of snapshots that has its true frames, behind its own masks."""
    limits = options.limits(args)

    def load(path: Path) -> tuple[Operator, Tensor]:
        shots = read_shots(path, Hints(), limits, ignore)
        frames = shots.op.channels
        if shots.truth is None or len(shots.truth) < frames:
            raise _NoTruthError
        whole_shots = shots.truth[: len(shots.truth) // frames * frames]
        return shots.op, whole_shots.unflatten(0, (-1, frames)) / white_of(whole_shots)

    cases: list[Case] = []
    for path in paths:
        try:
            subrate = load(path)[0].subrate
        except _NoTruthError:
            console.say(f"{path}: passed over, as it has no `orig` to score against")
            continue
        except ValueError:  # its case fails in the same way, and is then reported
            subrate = cases[-1].subrate if cases else 1 / 8
        cases.append(Case(dataset, path.name, subrate, load=partial(load, path)))
    return cases


class _NoTruthError(Exception):
    """A file of snapshots lacks the true frames."""
