"""What a callback is told after each iteration."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .priors.contract import Prior
from .priors.dictionary import pad_atoms
from .solvers.inputs import Inputs
from .solvers.run import Run, State
from .solvers.units import Calibration


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees after an iteration. Its tensors are computed only if they are read.

    Attributes:
        iteration: the number of the iteration just done, from 1.
        iterations: how many there are.
        backend: the back end that codes the patches.
        calibrations: what was given or found for each image, with the leading axes flattened.
            Colours that are measured together share one.
    """

    iteration: int
    iterations: int
    backend: str
    _dictionary: Callable[[], Tensor] = field(repr=False)
    _result: Callable[[], Tensor] = field(repr=False)
    _start: Callable[[], Tensor] = field(repr=False)
    calibrations: tuple[Calibration, ...] = field(default=(), repr=False)

    @cached_property
    def dictionary(self) -> Tensor:
        """``(..., atoms, patch_size²)``, one for each image.

        A complex image has two, on one more axis: for the real and the imaginary part, once its
        smooth phase is out. A clip has one, whose atoms may span several frames.
        """
        return self._dictionary()

    @property
    def image(self) -> Tensor:
        """``(..., H, W)``: what the recovery returns if it stops now."""
        with torch.no_grad():
            return self._result()

    @property
    def start(self) -> Tensor:
        """``(..., H, W)``: the estimate before the first iteration."""
        with torch.no_grad():
            return self._start()


Callback = Callable[[Progress], bool | None]


@dataclass(frozen=True)
class Reporter:
    """Makes the ``Progress`` of one recovery, which has a run for each calibration."""

    inputs: Inputs
    calibrations: Sequence[Calibration]
    runs: Sequence[Run]

    def __call__(self, iteration: int, states: Sequence[State]) -> Progress:
        """Return the progress at these states, one of each run."""
        inputs = self.inputs
        calibrations = self.calibrations
        starts = [run.start for run in self.runs]
        priors = [copy.copy(run.priors[0]) for run in self.runs]  # as they are now
        images_per_run = len(inputs) // len(self.runs)
        return Progress(
            iteration=iteration,
            iterations=self.runs[0].iterations,
            backend=priors[0].backend.name,
            _dictionary=lambda: self._dictionaries(priors),
            _result=lambda: inputs.restore([state.result() for state in states], calibrations),
            _start=lambda: inputs.restore(starts, calibrations),
            calibrations=tuple(calibrations) * images_per_run,
        )

    def _dictionaries(self, priors: Sequence[Prior]) -> Tensor:
        """Return the first stage's dictionaries, or no atoms if its prior has none.

        The patch size follows each image's noise, so smaller atoms are padded to the largest.
        """
        found = [prior.dictionary for prior in priors]
        dictionaries = [dictionary for dictionary in found if dictionary is not None]
        if not dictionaries:
            return self.runs[0].start.new_empty(*self.inputs.leading, 0, 0)
        if priors[0].context.frames > 1:
            length = max(dictionary.shape[2] for dictionary in dictionaries)
            clips = torch.cat([F.pad(each, (0, length - each.shape[2])) for each in dictionaries])
            return clips.reshape(*self.inputs.leading[:-1], *clips.shape[1:])
        side = math.isqrt(max(dictionary.shape[2] for dictionary in dictionaries))
        padded = [pad_atoms(dictionary, side) for dictionary in dictionaries]
        batch = padded[0] if len(padded) == 1 else torch.cat(padded)
        if not self.inputs.readings.sampling.signal.is_complex:
            return batch.reshape(*self.inputs.leading, *batch.shape[1:])
        # Of a folded object's two images, the first is shown.
        return batch.reshape(*self.inputs.leading, -1, 2, *batch.shape[1:])[..., 0, :, :, :]
