"""What every file of measurements is read into."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..formats.guards import describe
from ..operators.contract import Operator
from ..solvers.repair import bind_run


@dataclass(frozen=True)
class Acquisition:
    """The y, operator and size of one picture or of many frames, in units that may be unknown.

    Attributes:
        y: ``op(x)`` for a picture x of shape ``(channels, H, W)``. So its first axis is the
            channel, unless the operator measures the colours jointly, or takes snapshots, which it
            then counts. A run may have more or fewer readings than the operator has patterns.
        op: the operator.
        size: ``(H, W)``.
        most_noise: an upper bound on the standard deviation of the noise in y, if the file shows
            one.
        has_frames: whether y's first axis counts grey frames or wavelengths, and not channels.
    """

    y: Tensor
    op: Operator
    size: tuple[int, int]
    most_noise: float = field(default=math.inf, kw_only=True)
    has_frames: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _, leading_axes = bind_run(self.op, self.y, self.size)
        is_stack = self.has_frames and len(leading_axes) == 1
        is_clips = self.op.kind == "snapshot" and len(leading_axes) == 2
        if not (is_stack or is_clips) and leading_axes not in ((1,), (3,)):
            raise ValueError(f"y must have 1 or 3 channels, got shape {describe(self.y.shape)}")

    @property
    def channels(self) -> int:
        """1 for a grey picture or for frames, or 3 for a colour picture."""
        if self.has_frames or self.op.kind == "snapshot":
            return 1
        return 3 if self.op.joint else len(self.y)
