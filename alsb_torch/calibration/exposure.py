"""Which values of a recovered image to show as black and as white."""

from torch import Tensor

from ..operators.contract import Operator
from ..solvers.units import Calibration
from .sketch import Levels, levels

USUAL_WHITES = (1.0, 255.0, 65535.0)
_PATTERNS = 8  # the first so many show whether all have two values

# A rough picture is taken to be bounded by a usual white if it reaches this share of it,
_LEAST_PEAK = 0.6
# and passes it by no more than this share. A detector's gain is anything, so it must come closer.
_COMPUTED_OVERSHOOT = 0.5
_DETECTED_OVERSHOOT = 0.02

# A result keeps its brightness if it spans this share of a usual white,
_LEAST_SPAN = 0.51
_LEAST_COMPUTED_PEAK = 0.25  # or if it is computed and reaches this share.
# It may pass black and white by this share: less if the method clamps.
_SLACK = 0.25
_CLAMPED_SLACK = 0.03

_HIGHLIGHTS = 0.15  # of a picture's span: the room for those too small to count in it


def _came_through_a_detector(op: Operator, units: Calibration) -> bool:
    """Tell real readings from computed ones, by two-valued masks, an offset or a negative gain.

    A detector's gain is anything, so only computed readings have cause to be in usual units.
    """
    is_two_valued = False
    if op.run_length:
        patterns = op.patterns(stop=_PATTERNS)
        is_two_valued = bool(((patterns == patterns.min()) | (patterns == patterns.max())).all())
    return is_two_valued or bool(units.offset) or units.sign < 0


def usual_white(op: Operator, seen: Levels, units: Calibration) -> float | None:
    """Return the usual white that a rough picture comes close to, if there is one."""
    overshoot = _DETECTED_OVERSHOOT if _came_through_a_detector(op, units) else _COMPUTED_OVERSHOOT
    for white in USUAL_WHITES:
        highlights_fit = _LEAST_PEAK <= seen.high / white <= 1 + overshoot
        if highlights_fit and seen.mostly_high / white <= 1 + overshoot / 3:
            return white
    return None


def expose(image: Tensor, op: Operator, units: Calibration, clamps: bool) -> tuple[float, float]:
    """Return black and white for ``(channels, H, W)`` whose range was not given.

    A picture keeps its brightness where a usual white fits it. ``clamps`` tells that the method
    passes a bound only where the image does, and never by overshooting.
    """
    seen = levels(image)
    slack = _CLAMPED_SLACK if clamps else _SLACK
    span = seen.high - seen.low
    is_positive = seen.low >= -slack * span
    if is_positive:
        is_computed = not _came_through_a_detector(op, units)
        for white in USUAL_WHITES:
            fills_enough = span > _LEAST_SPAN * white or (
                is_computed and seen.high >= _LEAST_COMPUTED_PEAK * white
            )
            if fills_enough and seen.high <= (1 + slack) * white:
                return 0.0, white
    black = 0.0
    if units.black or not is_positive:
        black = max(float(image.min()), seen.low - _HIGHLIGHTS * span)
    white = min(float(image.max()), seen.high + _HIGHLIGHTS * span)
    if white <= black:
        return units.black, units.white
    return black, white
