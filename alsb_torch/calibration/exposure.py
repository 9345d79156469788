"""Which values of a recovered image to show as black and as white."""

from torch import Tensor

from ..config import CALIBRATION
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..operators.hadamard import HadamardCS
from ..solvers.units import Calibration
from .sketch import Levels, levels

USUAL_WHITES = (1.0, 255.0, 65535.0)
_HALF = 0.51  # of the grey scale, with room for rounding


def _came_through_a_detector(op: Operator, units: Calibration) -> bool:
    """A detector's gain is anything, so only computed readings have cause to be in usual units."""
    two_valued = isinstance(op, HadamardCS)
    if isinstance(op, BlockCS):
        two_valued = bool(((op.phi == op.phi.min()) | (op.phi == op.phi.max())).all())
    return two_valued or bool(units.offset) or units.sign < 0


def usual_white(op: Operator, seen: Levels, units: Calibration) -> float | None:
    """Return the usual white that a rough picture comes close to."""
    overshoot = CALIBRATION.overshoot[_came_through_a_detector(op, units)]
    for white in USUAL_WHITES:
        high, most = seen.high / white, seen.mostly_high / white
        if CALIBRATION.bright <= high <= 1 + overshoot and most <= 1 + overshoot / 3:
            return white
    return None


def expose(image: Tensor, op: Operator, units: Calibration, clamps: bool) -> tuple[float, float]:
    """Return black and white for ``(channels, H, W)`` whose range was not given.

    A picture keeps its brightness where a usual white fits it. ``clamps`` tells that the method
    passes a bound only where the image does, and never by overshooting.
    """
    seen, slack = levels(image), CALIBRATION.slack[clamps]
    span = seen.high - seen.low
    from_zero = not units.black and seen.low >= -slack * span
    if seen.low >= -slack * span:
        for white in USUAL_WHITES:
            if seen.high > (1 + slack) * white:
                continue
            dim = seen.high >= CALIBRATION.dim * white and not _came_through_a_detector(op, units)
            if span > _HALF * white or dim:
                return 0.0, white
    black = 0.0 if from_zero else max(float(image.min()), seen.low - CALIBRATION.highlights * span)
    white = min(float(image.max()), seen.high + CALIBRATION.highlights * span)
    return (black, white) if white > black else (units.black, units.white)
