"""Which values of a recovered image to show as black and as white."""

from torch import Tensor

from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..operators.hadamard import HadamardCS
from ..solvers.units import Calibration
from .sketch import Levels, levels

USUAL_WHITES = (1.0, 255.0, 65535.0)
_DIM = 0.25  # of a usual white: the least that a computed picture's brightest part reaches
_HEADROOM = 0.15  # of the span, for highlights too small to count in it


def usual_white(seen: Levels) -> float | None:
    """Return the usual white that a rough picture comes close to, overshoot allowed for."""
    return next(
        (
            w
            for w in USUAL_WHITES
            if 0.6 * w <= seen.high <= 1.5 * w and seen.mostly_high <= 1.15 * w
        ),
        None,
    )


def _came_through_a_detector(op: Operator, units: Calibration) -> bool:
    """A detector's gain is anything, so only computed readings have cause to be in usual units."""
    two_valued = isinstance(op, HadamardCS)
    if isinstance(op, BlockCS):
        two_valued = bool(((op.phi == op.phi.min()) | (op.phi == op.phi.max())).all())
    return two_valued or bool(units.offset) or units.sign < 0


def expose(image: Tensor, op: Operator, units: Calibration, clamps: bool) -> tuple[float, float]:
    """Return black and white for ``(channels, H, W)`` whose range was not given.

    A picture keeps its brightness where a usual white fits it. ``clamps`` tells that the method
    passes a bound only where the image does, and never by overshooting.
    """
    seen, slack = levels(image), 0.02 if clamps else 0.25
    span = seen.high - seen.low
    from_zero = not units.black and seen.low >= -slack * span
    if seen.low >= -slack * span:
        for white in USUAL_WHITES:
            if seen.high > (1 + slack) * white:
                continue
            dim = seen.high >= _DIM * white and not _came_through_a_detector(op, units)
            if span > 0.51 * white or dim:
                return 0.0, white
    black = 0.0 if from_zero else max(float(image.min()), seen.low - _HEADROOM * span)
    white = min(float(image.max()), seen.high + _HEADROOM * span)
    return (black, white) if white > black else (units.black, units.white)
