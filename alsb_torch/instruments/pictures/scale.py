"""Which values of a result, in the readings' units, a picture shows as black and as white."""

from typing import NamedTuple

from torch import Tensor

from ...calibration.detector import Known
from ...calibration.exposure import USUAL_WHITES, expose
from ...operators.contract import Operator
from ...solvers.units import Calibration
from ..acquisition import Acquisition
from ..measurements import MeasurementFile
from .images import FLOAT_DEPTH


class Scale(NamedTuple):
    """How a result is shown.

    Attributes:
        black, white: in the result's units.
        bit_depth: of the picture that is written, or ``FLOAT_DEPTH``.
        is_stated: whether an option, a file or a convention such as 0 to 255 gives black and white.
            If not, they only follow this result's extremes, and its true brightness is unknown.
    """

    black: float
    white: float
    bit_depth: int
    is_stated: bool

    def normalise(self, image: Tensor) -> Tensor:
        """Return ``(image − black) / (white − black)``."""
        return (image - self.black) / (self.white - self.black)


def scale_before_recovery(data: Acquisition, known: Known, found: Calibration) -> Scale:
    """Return the scale that the user or the file states, or else the calibration's rough one."""
    if isinstance(data, MeasurementFile):
        white = known.white or data.data_range
        return Scale(known.black or 0.0, white, data.bit_depth, is_stated=True)
    is_stated = known.white is not None
    return Scale(found.black, found.white, _bit_depth_for(found.white), is_stated)


def scale_to_fit(
    image: Tensor, op: Operator, *, known: Known, found: Calibration, is_clamped: bool
) -> Scale:
    """Return a scale that shows a ``(channels, H, W)`` result well, where no white was stated.

    ``is_clamped`` tells that the method keeps a result within its range.
    """
    black, white = expose(image, op, found, is_clamped)
    if known.black is not None:
        black = known.black
        if white <= black:
            white = found.white
    if black == 0 and white in USUAL_WHITES:
        return Scale(black, white, bit_depth=_bit_depth_for(white), is_stated=True)
    return Scale(black, white, bit_depth=8, is_stated=False)


def _bit_depth_for(white: float) -> int:
    """Return the depth of which this white is the full scale; or else 8 up to 256, then float."""
    for bits in range(9, 17):
        if white == 2**bits - 1:
            return bits
    return FLOAT_DEPTH if white > 256 else 8
