"""How a detector's readings relate to an image in [0, 1], on which all solvers work."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import checks
from ..operators.contract import Readings, Sampling
from ..runtime.precision import convert, to_double, working_dtype

_LONGEST_RUN = 10**9  # readings


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What is known of the readings ``y = sign · op(x) + offset + noise``, in their units.

    Attributes:
        black, white: the values of x that stand for black and white.
        noise_std: the noise's standard deviation.
        offset: a constant in every reading, such as a dark current.
        sign: 1, or -1 behind an inverting amplifier.
        bounded: whether x is known not to pass ``white``; an estimate of white is no bound.
        lag: reading ``i + lag`` belongs to pattern i.
        surplus: how many more readings there are than patterns; negative if there are fewer.
        left_out: the numbers of the readings that are not used, counted from 0.
        drift: how many slow shapes in time the readings may hold, in any amounts.
        lamp: the shares of those shapes by which the readings' variation is raised, to undo a
            drifting lamp.
        floor, ceiling: the detector's limits, if it clips. A reading at one is missing.
        keeps_noise: whether a result is at last fitted to the readings, noise and all. So it is if
            the noise of one coil is found, since that includes its finest detail.
    """

    black: float = 0.0
    white: float = 1.0
    noise_std: float = 0.0
    offset: float = 0.0
    sign: int = 1
    bounded: bool = True
    lag: int = 0
    surplus: int = 0
    left_out: tuple[int, ...] = ()
    drift: int = 0
    lamp: tuple[float, ...] = ()
    floor: float | None = None
    ceiling: float | None = None
    keeps_noise: bool = False

    def __post_init__(self) -> None:
        checks.real("black", self.black)
        checks.real("white", self.white)
        checks.real("offset", self.offset)
        checks.number("noise_std", self.noise_std)
        for name in ("floor", "ceiling"):
            if getattr(self, name) is not None:
                checks.real(name, getattr(self, name))
        checks.integer("lag", self.lag, -_LONGEST_RUN, _LONGEST_RUN)
        checks.integer("surplus", self.surplus, -_LONGEST_RUN, _LONGEST_RUN)
        checks.integer("drift", self.drift, 0)
        if not isinstance(self.left_out, Iterable):
            raise TypeError(f"left_out must list the numbers of readings, got {self.left_out!r}")
        numbers = {checks.integer("a number in left_out", number, 0) for number in self.left_out}
        object.__setattr__(self, "left_out", tuple(sorted(numbers)))
        if not isinstance(self.lamp, Iterable):
            raise TypeError(f"lamp must list the shares of slow shapes, got {self.lamp!r}")
        shares = tuple(checks.real("a share in lamp", share) for share in self.lamp)
        object.__setattr__(self, "lamp", shares)
        if self.white <= self.black:
            raise ValueError(f"white ({self.white:g}) must lie above black ({self.black:g})")
        if self.sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1, got {self.sign!r}")

    @property
    def data_range(self) -> float:
        """The distance from black to white."""
        return self.white - self.black

    @property
    def has_faults(self) -> bool:
        """Whether the run has a lag, a surplus, bad readings or a drift."""
        return bool(self.lag or self.surplus or self.left_out or self.drift or self.lamp)

    @property
    def clips(self) -> bool:
        """Whether the detector has a floor or a ceiling."""
        return self.floor is not None or self.ceiling is not None


def stated_calibration(
    data_range: object, noise_std: object, calibration: Calibration | None
) -> Calibration:
    """Return the calibration that a caller states: as two numbers, or as a ``Calibration``."""
    if calibration is None:
        white = checks.number("data_range", data_range, positive=True)
        noise = checks.number("noise_std", noise_std)
        return Calibration(white=white, noise_std=noise)
    if not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must be a Calibration, got {calibration!r}")
    if data_range != 1.0 or noise_std != 0.0:
        raise ValueError("give either calibration, or data_range and noise_std")
    return calibration


def flat_response(sampling: Sampling, like: Tensor) -> Tensor:
    """Return the readings of an image of ones, with the dtype and the device of ``like``."""
    return sampling.measure(like.new_ones(sampling.channels, *sampling.size))


def normalise(readings: Readings, units: Calibration) -> Readings:
    """Return the readings that the image would give if it ran from 0 to 1.

    They are ``(y − offset − sign · black · op(1)) / (sign · data_range)``, in the working dtype.
    """
    sampling, y = readings
    scale = units.sign * units.data_range
    like = y.new_empty(0, dtype=working_dtype(y))
    if not (units.offset or units.black):
        return Readings(sampling, y.to(like.dtype) / scale)
    if sampling.signal.is_complex:
        raise ValueError("a complex image has no black and no offset; take an offset from y itself")
    y = to_double(y)  # what is taken away may dwarf what is left
    black_response = units.sign * units.black * flat_response(sampling, y)
    return Readings(sampling, convert((y - black_response - units.offset) / scale, like))


def denormalise(images: Tensor, units: Calibration, dtype: torch.dtype) -> Tensor:
    """Return ``black + data_range · images`` in this dtype, which undoes :func:`normalise`."""
    images = images * units.data_range
    if units.black:
        images = images + units.black
    return images.to(dtype)
