"""Declaring Triton kernels, and launching them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

# The registers of a thread. Left to itself, the assembler may spill to memory to stay under 128.
_REGISTERS = 255


def kernel(function: Callable[..., None]) -> Any:
    """Compile a function as a kernel that has one build for each value of its constants.

    By itself, Triton would build it again for an argument that is 1 or divisible by 16, and that
    build would not be the one that passed the self-check.
    """
    return triton.jit(do_not_specialize=_variables(function))(function)


def launch(function: Any, grid: tuple[int, ...], **arguments: Any) -> None:
    """Run a grid of a kernel's programs, on the device of the tensor that is its first parameter.

    ``arguments`` are the kernel's own, by name, and Triton's options such as ``num_warps``.
    """
    variables = list(map(arguments.pop, _variables(function.fn)))
    start(function, grid, *variables, maxnreg=_REGISTERS, **arguments)


def start(function: Any, grid: tuple[int, ...], *variables: Any, **settings: int) -> None:
    """Hand a kernel to Triton, which builds it for these ``settings`` unless it has done so."""
    device = variables[0].device
    if device.type != "cuda":  # in the interpreter
        function.run(*variables, grid=grid, warmup=False, **settings)
        return
    with torch.cuda.device(device):  # Triton launches on the current device
        function.run(*variables, grid=grid, warmup=False, **settings)


def block_size(size: int, least: int) -> int:
    """Return the power of two that holds ``size`` numbers, or ``least``, so as to share builds."""
    return max(least, 1 << (size - 1).bit_length())


def blocks_for(size: int, block: int) -> int:
    """Return how many blocks hold ``size`` numbers. Triton's own ``cdiv`` is slow on the host."""
    return -(-size // block)


@functools.cache
def _variables(function: Callable[..., None]) -> list[str]:
    """Return the names of the parameters that are not ``tl.constexpr``, in their order."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
