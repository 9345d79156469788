"""A prior beyond the paper's: each group of similar patches has a low rank."""

from collections.abc import Callable

from torch import Tensor

from ..config import PRIOR, Groups
from ..kernels.choice import REFERENCE, Backend
from ..kernels.contract import Filtering
from ..kernels.patches import PatchGrid, shifted_offset
from ..runtime import gradients


class GroupPrior:
    """``r, σ -> image``. Patches are matched on a running mean of the results, which is cleaner.

    The reference patches just tile the image. Their grid shifts from call to call, and the
    averaging of the iterations makes up for the overlap that is saved.

    Attributes:
        frozen: the last call's map, with its groups held fixed.
    """

    def __init__(self, config: Groups, backend: Backend) -> None:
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
            corners = self._backend.match(grid.pad(guide), grid, config.radius, members)
        if config.rematch > 1:
            self._corners[scale] = corners
        # The largest singular value that noise of this level would give a group, squared.
        cut = (sigma * (corners.shape[-1] ** 0.5 + side)) ** 2
        request = Filtering(grid, config.radius, cut, config.sharpness, PRIOR.falloff)
        padded = grid.pad(image.detach())

        def average(totals: Tensor) -> Tensor:
            return grid.crop(totals[:, 0]) / grid.crop(totals[:, 1])

        def frozen(source: Tensor) -> Tensor:
            return average(REFERENCE.filter_groups(grid.pad(source), corners, request))

        result = average(self._backend.filter_groups(padded, corners, request))
        self._guide, self.frozen = guide.lerp(result, PRIOR.guide_rate), frozen
        return gradients.attach(result, frozen, image)
