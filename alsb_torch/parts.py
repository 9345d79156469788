"""Recovering an acquisition part by part: its frames, slices or shots."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from .config import Config
from .formats.guards import cause_of
from .instruments.contract import Instrument
from .instruments.pictures.instrument import as_planes
from .methods import Method, Outcome, Part
from .notes import warn
from .progress import Callback, Progress
from .validation.error import estimate_error


def recover_parts(
    instrument: Instrument, method: Method, callback: Callback, check: bool
) -> tuple[Outcome, Tensor | None, Config | None, dict[int, str]]:
    """Return the outcome of all parts together, its error, the settings, and the parts that failed.

    A part that fails stays black, so that the others are not lost, unless all of them fail. Its
    error is NaN, as is that of a part whose readings cannot tell.
    """
    total = math.prod(instrument.shape[:-2])
    planes: Tensor | None = None
    errors: Tensor | None = None
    causes: dict[int, ValueError] = {}
    for number in range(instrument.count):
        own = slice(number * instrument.planes, (number + 1) * instrument.planes)
        try:
            part = _part(instrument, number, method)
            if part is None:
                continue
            size = part.op.size if part.finish else instrument.data.size
            config = method.config_for(part.op)
            counted = partial(_count_on, callback, part, number, instrument.count)
            outcome = method.recover(part, size, counted)
        except ValueError as cause:
            causes[number] = cause
            continue
        if planes is None:
            planes = outcome.image.new_zeros(total, *instrument.shape[-2:])
        planes[own] = as_planes(_finished(part, outcome.image))
        error = estimate_error(method, part, size, outcome.image) if check else None
        if error is not None:
            if errors is None:
                errors = error.new_full(planes.shape, math.nan)
            errors[own] = as_planes(_finished(part, error))

    if planes is None:
        raise next(iter(causes.values()), ValueError("its readings are all zeros"))
    failures = {
        number: f"{instrument.part_name} {number} (from 0) is left black: {cause_of(cause)}"
        for number, cause in causes.items()
    }
    for sentence in failures.values():
        warn(sentence)
    errors = None if errors is None else errors.view(instrument.shape)
    return outcome._replace(image=planes.view(instrument.shape)), errors, config, failures


def _part(instrument: Instrument, number: int, method: Method) -> Part | None:
    """Return a part, with the noise of its own readings. The parts take those in their order."""
    part = instrument.part(number, method)
    stds = instrument.noise_stds
    if part is None or stds is None:
        return part
    first = number * instrument.planes * stds.numel() // math.prod(instrument.shape[:-2])
    own_stds = stds.flatten()[first : first + part.y.numel()]
    return part._replace(noise_stds=own_stds.view(part.y.shape))


def _finished(part: Part, images: Tensor) -> Tensor:
    return part.finish(images) if part.finish else images


def _count_on(
    callback: Callback, part: Part, number: int, count: int, progress: Progress
) -> bool | None:
    """Hand on the progress of one of ``count`` parts, with the iterations of all counted."""
    counted = replace(
        progress,
        iteration=number * progress.iterations + progress.iteration,
        iterations=count * progress.iterations,
        _result=lambda: _finished(part, progress.image),
        _start=lambda: _finished(part, progress.start),
    )
    return callback(counted)
