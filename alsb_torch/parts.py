"""Recovering an acquisition part by part: its frames, slices or shots."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .config import Config
from .formats.guards import cause_of
from .instruments.contract import Instrument
from .instruments.pictures.instrument import as_planes
from .methods import Method, Outcome, Part
from .notes import warn
from .operators.per_image import PerImage
from .progress import Callback, Progress
from .runtime import memory
from .solvers.problem import are_alike
from .validation.error import estimate_error

# The memory that a slice's recovery takes, with room to spare.
_BYTES_A_READING = 200
_BYTES_A_PIXEL = 2000

Batch = dict[int, Part]  # by their numbers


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
    for batch in _batches(instrument, method, causes):
        first, *_ = batch.values()
        size = first.size or instrument.data.size
        try:
            config = method.config_for(first.op)
            counted = partial(_count_on, callback, batch, instrument.count)
            outcome = method.recover(_as_one(batch), size, counted)
        except ValueError as cause:
            causes |= dict.fromkeys(batch, cause)
            continue
        if planes is None:
            planes = outcome.image.new_zeros(total, *instrument.shape[-2:])
        for (number, part), image in zip(batch.items(), _apart(batch, outcome.image), strict=True):
            own = slice(number * instrument.planes, (number + 1) * instrument.planes)
            planes[own] = as_planes(_finished(part, image))
            error = estimate_error(method, part, size, image) if check else None
            if error is not None:
                if errors is None:
                    errors = error.new_full(planes.shape, math.nan)
                errors[own] = as_planes(_finished(part, error))

    if planes is None:
        raise next(iter(causes.values()), ValueError("its readings are all zeros"))
    failures = {
        number: f"{instrument.part_name} {number} (from 0) is left black: {cause_of(cause)}"
        for number, cause in sorted(causes.items())
    }
    for sentence in failures.values():
        warn(sentence)
    errors = None if errors is None else errors.view(instrument.shape)
    return outcome._replace(image=planes.view(instrument.shape)), errors, config, failures


def _batches(
    instrument: Instrument, method: Method, causes: dict[int, ValueError]
) -> Iterator[Batch]:
    """Yield the parts in their order, like slices together. Add failures to ``causes``."""
    batch: Batch = {}
    for number in range(instrument.count):
        try:
            part = _part(instrument, number, method)
        except ValueError as cause:
            causes[number] = cause
            continue
        if part is None:
            continue
        if batch and not _is_like(part, next(iter(batch.values()))):
            yield batch
            batch = {}
        batch[number] = part
        if len(batch) >= _most_in_a_batch(part, method):
            yield batch
            batch = {}
    if batch:
        yield batch


def _most_in_a_batch(part: Part, method: Method) -> int:
    """Return how many parts like this one may be recovered together. Only a scan's slices are."""
    if part.size is None or part.noise_stds is not None or method.name != "alsb":
        return 1
    needed = _BYTES_A_READING * part.y.numel() + _BYTES_A_PIXEL * math.prod(part.size)
    return memory.budget(method.device) // needed


def _is_like(part: Part, first: Part) -> bool:
    """Tell whether a slice has the shape of another, and much the same noise for its brightness."""
    layouts = [(each.y.shape, each.size, each.op.channels) for each in (part, first)]
    noises = [each.calibration.noise_std / each.calibration.data_range for each in (part, first)]
    return layouts[0] == layouts[1] and are_alike(*noises)


def _scales(batch: Batch) -> list[float]:
    """Return each part's noise over the first one's; or its white, if they have no noise.

    In the first one's units each then has its true noise, and a white that is nearly its own.
    """
    levels = [part.calibration.noise_std or part.calibration.data_range for part in batch.values()]
    return [level / levels[0] for level in levels]


def _as_one(batch: Batch) -> Part:
    """Return the parts as one, in the units of the first."""
    parts = list(batch.values())
    if len(parts) == 1:
        return parts[0]
    y = torch.stack([part.y / scale for part, scale in zip(parts, _scales(batch), strict=True)])
    return Part(y, PerImage(part.op for part in parts), parts[0].calibration)


def _apart(batch: Batch, images: Tensor) -> list[Tensor]:
    """Return each part's own image, given what :func:`_as_one` was recovered to."""
    if len(batch) == 1:
        return [images]
    return [image * scale for image, scale in zip(images, _scales(batch), strict=True)]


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


def _count_on(callback: Callback, batch: Batch, count: int, progress: Progress) -> bool | None:
    """Hand on a batch's progress as its last part's, with the iterations of all parts counted."""
    *_, (number, last) = batch.items()
    done = (number + 1 - len(batch)) * progress.iterations + len(batch) * progress.iteration
    counted = replace(
        progress,
        iteration=done,
        iterations=count * progress.iterations,
        calibrations=progress.calibrations if len(batch) == 1 else (last.calibration,),
        _result=lambda: _finished(last, _apart(batch, progress.image)[-1]),
        _start=lambda: _finished(last, _apart(batch, progress.start)[-1]),
    )
    return callback(counted)
