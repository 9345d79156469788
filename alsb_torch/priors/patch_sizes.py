"""How large the dictionary's patches are. The more detail is measured, the smaller they can be."""

import math
from typing import NamedTuple

from ..config import LARGEST_PATCH, Config
from .contract import Context
from .texture import detail_above_noise


class _Thresholds(NamedTuple):
    """The effective subrates from which patches are 7×7, begin to shrink, and are 6×6.

    Below the first they are 8×8. Between the other two, ever more of the last iterations take 6×6:
    large atoms find a texture, and small ones finish it cheaply.
    """

    seven: float
    shrinking: float
    six: float

    def side(self, subrate: float) -> int:
        """Return the side with which a run begins."""
        if subrate < self.seven:
            return LARGEST_PATCH
        return 7 if subrate < self.six else 6


# Smaller patches are mainly quicker. At 25 % they earn 0.02 dB over 8×8; at 30 %, beginning with
# 7×7 earns 0.05 dB over 6×6 throughout.
_THRESHOLDS = _Thresholds(seven=0.21, shrinking=0.26, six=0.35)
# A run of at most so many iterations has less time to learn, and does better with shorter atoms:
# by 0.05 dB at 20 %.
_SHORT_RUN = 24
_SHORT_RUN_THRESHOLDS = _Thresholds(seven=0.19, shrinking=0.26, six=0.29)


class PatchSizes(NamedTuple):
    """The first side of a patch, and the iterations after which it falls by one, if it does."""

    first: int
    shrinks_after: int | None = None


def patch_sizes(config: Config, context: Context) -> PatchSizes:
    """Return the patch sizes that the settings give, or else those for the effective subrate.

    An operator that sees more detail than a random one raises that subrate, and noise lowers it.
    """
    if config.given_patch_size is not None:
        return PatchSizes(config.given_patch_size)
    thresholds = _SHORT_RUN_THRESHOLDS if config.iterations <= _SHORT_RUN else _THRESHOLDS
    least_side = max(6, config.stride)  # patches must cover the image
    subrate = context.subrate
    if thresholds.side(subrate) > least_side:
        subrate = max(subrate, context.probe_subrate())
    subrate *= detail_above_noise(context.noise)
    side = max(thresholds.side(subrate), least_side)

    # Only atoms that are kept and improved can be cut down on the way.
    can_shrink = side == 7 and config.stride <= 6 and config.learns and not config.sweeps
    can_shrink = can_shrink and context.frames == 1
    share_at_seven = (thresholds.six - subrate) / (thresholds.six - thresholds.shrinking)
    if not can_shrink or share_at_seven >= 1:
        return PatchSizes(side)
    return PatchSizes(side, shrinks_after=math.ceil(share_at_seven * config.iterations))
