"""What every file of measurements is read into."""

import math
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from torch import Tensor

from ..formats.guards import describe
from ..operators.contract import Operator
from ..solvers.inputs import Inputs
from ..solvers.units import Calibration
from .options import Options


@dataclass(eq=False, repr=False)
class Acquisition:
    """Readings with their operator, in units that may be unknown.

    Attributes:
        y: the readings, as :func:`alsb_torch.recover` takes them. A run may have more or fewer
            than the operator has patterns.
        op: the operator.
        size: the image's ``(H, W)``.
        has_frames: whether y's first axis counts grey frames or wavelengths, and not channels.
        most_noise: an upper bound on the standard deviation of the noise, if the file shows one.
        truth: the true image or frames, if they are known. Only the scores see them.
        options: what the user said about it.
        notes: what was inferred, dropped or doubted while it was read.
        files: those that were read, beginning with its own. No result is written over them.
    """

    y: Tensor
    op: Operator
    size: tuple[int, int]
    _: KW_ONLY
    has_frames: bool = False
    most_noise: float = math.inf
    truth: Tensor | None = None
    options: Options = Options()
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    @property
    def family(self) -> str:
        """The family of its signal: ``"picture"``, ``"kspace"`` or ``"video"``."""
        return self.op.signal.family

    @property
    def calibration(self) -> Calibration | None:
        """The units, if the file states them."""
        return None

    @property
    def inputs(self) -> Inputs:
        """y, the operator and the size, checked against each other."""
        return Inputs(self.y, self.op, self.size, any_count=True)

    @property
    def channels(self) -> int:
        """3 for a colour picture; 1 for a grey one, or for frames."""
        is_picture = self.family == "picture" and not self.has_frames
        return 3 if is_picture and self.inputs.leading == (3,) else 1

    def without_first_axis(self) -> Tensor:
        """Return y without the axis that counts a grey picture's one channel, or a single shot."""
        is_single = self.inputs.leading[:1] == (1,) and not self.has_frames
        return self.y[0] if is_single else self.y

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.family} of {describe(self.size)}>"
