"""A prior beyond the paper's: each group of similar patches has a low rank."""

from collections.abc import Callable

from torch import Tensor

from .. import gradients
from ..config import Groups
from ..patches import PatchGrid, shifted_offset
from .low_rank import Request, filter_groups
from .matching import match

_GUIDE_RATE = 0.3


class GroupPrior:
    """``r, σ -> image``. Patches are matched on a running mean of the results, which is cleaner.

    The reference patches just tile the image. Their grid shifts from call to call, and the
    averaging of the iterations makes up for the overlap that is saved.

    Attributes:
        frozen: the last call's map, with its groups held fixed.
    """

    def __init__(self, config: Groups, backend: str) -> None:
        self._config, self._backend, self._calls = config, backend, 0
        self._guide: Tensor | None = None
        self._corners: dict[int, Tensor] = {}
        self.frozen: Callable[[Tensor], Tensor] | None = None

    def __call__(self, image: Tensor, sigma: float) -> Tensor:
        config = self._config
        turn, scale = divmod(self._calls, len(config.scales))
        matching, age = divmod(turn, config.rematch)
        self._calls += 1
        side, members = config.scales[scale]
        grid = PatchGrid(
            (image.shape[1], image.shape[2]), side, side, shifted_offset(matching, side)
        )
        guide = image.detach() if self._guide is None else self._guide
        corners = self._corners.get(scale)
        if corners is None or not age:
            corners = match(self._backend, grid.pad(guide), grid, config.radius, members)
        if config.rematch > 1:
            self._corners[scale] = corners
        # The largest singular value that noise of this level would give a group, squared.
        cut = (sigma * (corners.shape[-1] ** 0.5 + side)) ** 2
        request = Request(grid, config.radius, cut, config.sharpness)
        padded = grid.pad(image.detach())

        def average(totals: Tensor) -> Tensor:
            return grid.crop(totals[:, 0]) / grid.crop(totals[:, 1])

        def frozen(source: Tensor) -> Tensor:
            return average(filter_groups(grid.pad(source), corners, request))

        if self._backend == "numba":
            from . import low_rank_numba

            totals = low_rank_numba.filter_groups(padded, corners, request)
        else:
            totals = filter_groups(padded, corners, request)
        result = average(totals)
        self._guide, self.frozen = guide.lerp(result, _GUIDE_RATE), frozen
        return gradients.attach(result, frozen, image)
