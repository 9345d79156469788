"""Finding whatever part of a ``Calibration`` is not known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch

from .. import checks
from ..kernels.choice import Backend, choose
from ..notes import warn
from ..operators.contract import Readings
from ..operators.holography import PART_SCALE
from ..runtime.precision import convert, to_double
from ..solvers.repair import repair
from ..solvers.units import Calibration
from ..solvers.weights import without_clipped
from . import agreement
from .complex_image import misfit, noise_in_finest_readings, peak_magnitude
from .gaps import filled, find_limits
from .masks import MaskReadings
from .runs.search import Faults, survey_run
from .sketch import Levels, Sketch, levels
from .snapshot import find_unmasked, is_snapshot
from .whole_image import WholeReadings

# White is so many times the start's highlights: the start is blurred, and too low a white does more
# harm than too high a one.
_HEADROOM = 1.25
_PEDESTAL = 0.5  # of its span: a picture that lies this far above zero has another black
_FLAT = 1e-6  # contrast below this share of the brightness is rounding error
_HARMLESS = 0.01  # the share of a shot that may be saturated with no warning
_EXTREME = 2**40  # a picture this far above or below 1 has squares that float32 can hardly hold


@dataclass(frozen=True, kw_only=True)
class Known:
    """The fields of a ``Calibration`` that are given; None is to be found."""

    black: float | None = None
    white: float | None = None
    noise_std: float | None = None
    offset: float | None = None
    sign: int | None = None
    lag: int | None = None
    surplus: int | None = None
    left_out: tuple[int, ...] | None = None
    drift: int | None = None
    keeps_clipped: bool = False  # whether readings at the detector's limits are taken as they are
    seeks_explained: bool = False  # whether to find ``Survey.explained`` even with no fault sought
    most_noise: float = math.inf  # a bound on the noise that is found

    @classmethod
    def all_of(cls, units: Calibration) -> "Known":
        """Return what leaves nothing to be found, so that a survey only checks the model."""
        names = {each.name for each in fields(cls)} & {each.name for each in fields(units)}
        return cls(**{name: getattr(units, name) for name in names})


# What is known of computed readings: they have no offset, a positive gain and no faults.
PLAIN_DETECTOR: dict[str, Any] = {
    "offset": 0.0,
    "sign": 1,
    "lag": 0,
    "surplus": 0,
    "left_out": (),
    "drift": 0,
}


@dataclass(frozen=True)
class Survey:
    """A calibration, and what the readings could not decide.

    Attributes:
        explained: the share of the readings' variance that the others predict, if they can tell.
        doubt: why the readings may not belong to the operator.
        misfit: the share of a scan's signal that no image explains, if that is more than usual.
    """

    calibration: Calibration
    sees_level: bool = True
    sees_offset: bool = True
    sees_sign: bool = True
    explained: float | None = None
    doubt: str | None = None
    misfit: float = 0.0


UsualWhite = Callable[[Levels, Calibration], float | None]
Scaled = TypeVar("Scaled", Known, Calibration)


@torch.no_grad()
def survey(
    readings: Readings, known: Known, backend: str, usual_white: UsualWhite | None = None
) -> Survey:
    """Calibrate a batch as the readings of one detector: faults, offset, sign, range, then noise.

    It warns if the readings do not agree with the operator.
    ``usual_white`` may name a white that fits the picture's levels; that is then taken as a bound.
    """
    sampling, y = readings
    kernels = choose(backend, y.new_empty(0, dtype=torch.float32))
    scale = checks.finite("y", y.nan_to_num()) / sampling.gain
    if scale and not 1 / _EXTREME < scale < _EXTREME:
        moderate = Readings(sampling, convert(to_double(y) / scale, y))
        found = survey(moderate, _rescaled(known, scale, 1.0), backend)
        return replace(found, calibration=_rescaled(found.calibration, 1.0, scale))

    doubt_of_masks = None
    if is_snapshot(readings):
        unmasked = find_unmasked(readings)
        if known.offset is None:
            known = replace(known, offset=unmasked.dark_level)
        doubt_of_masks = agreement.doubt_of_shot(unmasked, known.offset or 0.0)

    offset = 0.0 if sampling.signal.is_complex else known.offset
    limits = Calibration()
    if _seeks_limits(readings, known):
        floor, ceiling = find_limits(readings, offset, kernels)
        limits = Calibration(floor=floor, ceiling=ceiling)
    y = without_clipped(y, limits)
    missing = int(y.isnan().sum())
    if missing:
        readings = Readings(sampling, filled(Readings(sampling, y), offset, kernels))

    if sampling.signal.is_complex:
        found = _survey_complex(readings, known, kernels)
    else:
        found = _survey_real(readings, known, kernels, usual_white)
    units = replace(found.calibration, floor=limits.floor, ceiling=limits.ceiling)
    if missing and known.noise_std is None:  # what was filled in has no noise
        units = replace(units, noise_std=units.noise_std / math.sqrt(1 - missing / y.numel()))
    doubt = doubt_of_masks or found.doubt
    if is_snapshot(readings) and units.ceiling is not None and missing > _HARMLESS * y.numel():
        warn(
            f"the shot is saturated at {units.ceiling:.6g}. Those pixels are left out "
            "(--keep-clipped), but bright parts of the clip lose detail; only less exposure helps"
        )
    if doubt:
        warn(doubt)
    return replace(found, calibration=units, doubt=doubt)


def _seeks_limits(readings: Readings, known: Known) -> bool:
    """Tell whether clipped readings are to be sought. Those of one run are among its faults."""
    sampling, y = readings
    is_one_run = sampling.run_length is not None and y.numel() == y.shape[-1]
    is_declined = known.keeps_clipped or known.left_out is not None
    return not (is_one_run or is_declined or sampling.signal.is_complex)


def _rescaled(levels: Scaled, old: float, new: float) -> Scaled:
    """Return a copy in which each level that is given is divided by ``old``, and times ``new``."""
    names = {"black", "white", "noise_std", "offset", "floor", "ceiling", "most_noise"}
    given = {name: value for name, value in vars(levels).items() if name in names and value}
    return replace(levels, **{name: value / old * new for name, value in given.items()})


def _survey_real(
    readings: Readings, known: Known, kernels: Backend, usual_white: UsualWhite | None = None
) -> Survey:
    """Calibrate the readings of real images."""
    seeks_picture = None in (known.white, known.offset, known.sign)
    has_masks = readings.sampling.masks is not None
    needs_model = known.seeks_explained or (
        has_masks and (seeks_picture or known.noise_std is None)
    )
    run = survey_run(readings, Faults(known.lag, known.left_out, known.drift), needs_model)

    source: MaskReadings | WholeReadings
    if has_masks and run.model is not None:
        source = MaskReadings(readings, run, known.offset, kernels)
    else:
        source = WholeReadings(repair(readings, run.faults), known.offset, kernels)

    if known.white is None or known.offset is None or known.sign is None:
        found = _survey_picture(source.sketch(), known, usual_white)
    else:
        stated = Calibration(
            black=known.black or 0.0, white=known.white, offset=known.offset, sign=known.sign
        )
        found = Survey(stated)

    noise_std = known.noise_std
    if noise_std is None:
        noise_std = min(source.noise_std(found.calibration), known.most_noise)
    units = replace(
        found.calibration,
        noise_std=noise_std,
        lag=run.faults.lag,
        surplus=run.faults.surplus,
        left_out=run.faults.left_out,
        drift=run.faults.drift,
        lamp=run.faults.lamp,
    )
    if run.explained is not None:
        doubt = agreement.doubt_of_prediction(run.explained)
    elif is_snapshot(readings):
        doubt = None
    else:
        is_hadamard = readings.sampling.run_length is not None and not has_masks
        doubt = agreement.doubt_of_detail(repair(readings, units), units.offset, is_hadamard)
    if isinstance(source, MaskReadings) and readings.sampling.masks is not None:
        doubt = doubt or agreement.doubt_of_zero(source.shift_of_masks(), readings.sampling.masks)
    return replace(found, calibration=units, explained=run.explained, doubt=doubt)


def _survey_complex(readings: Readings, known: Known, kernels: Backend) -> Survey:
    """Calibrate the readings of complex images: a run's faults, white, and the noise."""
    parts = readings.sampling.parts(readings.y)
    found = Survey(Calibration())
    noise_std = known.noise_std
    if parts is not None:
        # Each part is a real picture, with values of both signs.
        of_part = None if noise_std is None else noise_std / PART_SCALE
        known_of_parts = replace(known, white=None, noise_std=of_part, offset=0.0, sign=1)
        found = _survey_real(parts, known_of_parts, kernels)
        if noise_std is None:
            noise_std = found.calibration.noise_std * PART_SCALE
    sound = repair(readings, found.calibration)
    white = known.white or peak_magnitude(sound, kernels)
    units = replace(found.calibration, black=0.0, white=white, bounded=known.white is not None)
    if parts is not None:
        return replace(found, calibration=replace(units, noise_std=noise_std or 0.0))

    finest = noise_in_finest_readings(sound)
    miss, is_ill_conditioned = misfit(sound, kernels)
    if noise_std is None:
        units = replace(units, keeps_noise=finest is not None and not is_ill_conditioned)
        if finest is None:
            finest = WholeReadings(sound, offset=0.0, backend=kernels).noise_std(units)
        # An error of the operator, such as coil maps that cannot hold a folded object, must count
        # as noise. An ill-conditioned fit would otherwise magnify it into stripes.
        noise_std = max(finest, miss) if is_ill_conditioned else finest
    share = 0.0
    if finest is not None:
        share = agreement.share_of_misfit(sound, miss, max(finest, known.noise_std or 0.0))
    doubt = agreement.doubt_of_detail(sound, offset=0.0) or agreement.doubt_of_maps(share)
    return Survey(replace(units, noise_std=noise_std), doubt=doubt, misfit=share)


def _survey_picture(rough: Sketch, known: Known, usual_white: UsualWhite | None) -> Survey:
    """Return all that a rough picture shows, which is everything but the noise."""
    seen = Levels(*(value + rough.level for value in levels(rough.image, blur=3)))
    sign = known.sign
    if sign is None:
        sign = -1 if seen.low < 0 and _is_positive(_negated(seen)) else 1
    if sign < 0:
        seen = _negated(seen)
    units = Calibration(offset=rough.offset, sign=sign)
    white = known.white
    if white is None and usual_white is not None and not known.black and _is_positive(seen):
        white = usual_white(seen, units)
    if white is not None:
        units = replace(units, black=known.black or 0.0, white=white)
    else:
        black, white = _range(seen, known.black)
        if white <= black and not known.black:  # a black picture has no scale
            white = black + 1
        units = replace(units, black=black, white=white, bounded=False)
    return Survey(
        units,
        sees_level=rough.sees_level,
        sees_offset=rough.sees_offset,
        sees_sign=_is_positive(seen),
    )


def _is_positive(seen: Levels) -> bool:
    """Tell whether a picture is positive, but for the overshoot of an estimate."""
    return seen.low >= -0.3 * seen.high and seen.mostly_low >= -0.08 * seen.high


def _negated(seen: Levels) -> Levels:
    """Return the levels of the picture times −1."""
    return Levels(*(-value for value in reversed(seen)))


def _range(seen: Levels, black: float | None) -> tuple[float, float]:
    """Return black and white. Black is zero unless the picture lies below it, or far above."""
    span = seen.high - seen.low
    if span <= _FLAT * abs(seen.high):
        if black is None:
            black = min(seen.low, 0.0)
        return black, max(seen.high, 0.0)
    if black is None:
        begins_at_zero = _is_positive(seen) and seen.low < _PEDESTAL * span
        black = 0.0 if begins_at_zero else seen.low
    return black, black + _HEADROOM * (seen.high - black)
