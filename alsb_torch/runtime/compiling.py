"""Keeping ``torch.compile`` out of code that it cannot trace."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def opaque(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a compiled model call ``function`` as it is, between two of its graphs.

    As a decorator, ``torch.compiler.disable`` would import the compiler, which takes seconds.
    Nothing can be compiling unless it is loaded already.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return call
