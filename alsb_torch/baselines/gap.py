"""GAP-TV (Yuan, 2016), the usual baseline for snapshot video.

It is the accelerated generalised alternating projection. Each iteration projects the clip on the
shot plus all earlier residuals, and then denoises each frame by total variation.
"""

import torch
from torch import Tensor

from ..solvers.problem import Problem
from .variation import gradient, gradient_adjoint

_ITERATIONS = 100
# The denoiser is Chambolle's (2004), stopped early, as the field calls it in scikit-image.
_WEIGHT = 0.3  # of the variation, for images in [0, 1]
_DUAL_STEPS = 4
_STEP = 1 / 4


def gap_tv(problem: Problem) -> Tensor:
    """Return the clips. With noise, the residuals are not added up, or they would bring it back."""
    clips = problem.data.correction(torch.zeros_like(problem.start))
    earlier_corrections = torch.zeros_like(clips)
    for _ in range(_ITERATIONS):
        correction = problem.data.correction(clips)
        if not problem.data.noise:
            earlier_corrections += correction
        clips = _denoise(clips + correction + earlier_corrections)
    return clips


def _denoise(frames: Tensor) -> Tensor:
    """Approach ``argmin ½‖x − frames‖² + weight · Σ ‖∇x‖`` by a few steps on its dual field."""
    field = frames.new_zeros(2, *frames.shape)
    smooth = frames
    for _ in range(_DUAL_STEPS):
        slopes = gradient(smooth)
        lengths = torch.hypot(slopes[0], slopes[1])
        field = field.add(slopes, alpha=_STEP) / (1 + lengths * (_STEP / _WEIGHT))
        smooth = frames - gradient_adjoint(field)
    return smooth
