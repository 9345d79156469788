"""The four methods that the paper compares ALSB with, on the same measurements.

Each takes ``y``, ``op``, ``size``, ``data_range`` and ``noise_std`` as ``recover`` does, and
returns ``(..., H, W)`` without a gradient. ``docs/baselines.md`` says where each one departs from
its publication.

>>> import torch
>>> from alsb_torch import BlockCS
>>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
>>> tv(op(torch.zeros(10, 12)), op, size=(10, 12)).shape
torch.Size([10, 12])
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..operators.contract import Operator
from ..runtime.compiling import opaque
from ..solvers.inputs import Inputs
from ..solvers.problem import Problem
from ..solvers.units import Calibration, stated_calibration
from .collaborative import collaborative_sparsity
from .gap import gap_tv
from .landweber import smoothed_landweber
from .multihypothesis import predict_and_refine
from .variation import total_variation

__all__ = ["cos", "dwt", "mh", "tv"]


Solver = Callable[[Problem], Tensor]


def _baseline(name: str, method: Solver, for_video: Solver | None = None) -> Callable[..., Tensor]:
    """Return a public function that checks its input and runs ``method`` on images in [0, 1]."""

    @torch.no_grad()
    def baseline(
        y: Tensor,
        op: Operator,
        size: tuple[int, int] | None = None,
        data_range: float = 1.0,
        noise_std: float = 0.0,
        *,
        calibration: Calibration | None = None,
    ) -> Tensor:
        units = stated_calibration(data_range, noise_std, calibration)
        inputs = Inputs(y, op, size, any_count=units.surplus != 0)
        solve = for_video if op.signal.family == "video" else method
        if solve is None:
            raise ValueError(f"{name} does not take video; use tv, which is GAP-TV there, or ALSB")

        def recover_on(device: torch.device, backend: str) -> Tensor:
            calibrations = inputs.sharing(units)
            problems = inputs.pose(calibrations, device, backend)
            for problem in problems:
                problem.check_range(units)
            return inputs.restore([solve(problem) for problem in problems], calibrations)

        return inputs.run(recover_on, "auto")

    baseline.__name__ = name
    baseline.__qualname__ = name
    baseline.__doc__ = method.__doc__
    return opaque(baseline)


dwt = _baseline("dwt", smoothed_landweber)
tv = _baseline("tv", total_variation, for_video=gap_tv)
mh = _baseline("mh", predict_and_refine)
cos = _baseline("cos", collaborative_sparsity)
