"""The first estimate."""

import torch
from torch import Tensor

from .multihypothesis import predict_and_refine
from .problem import Problem


def first_estimate(problem: Problem, start: str) -> Tensor:
    """Return the start of this name."""
    if start == "mh":
        with torch.no_grad():
            return predict_and_refine(problem)
    return problem.start if start == "linear" else torch.zeros_like(problem.start)
