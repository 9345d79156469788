"""Giving a gradient to a value that a fast back end computed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .compiling import opaque
from .precision import no_autocast


def is_wanted(*tensors: Tensor) -> bool:
    """Tell whether autograd is recording any of these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, replay: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.replay = replay
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    @opaque
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        inputs = [
            saved.detach().requires_grad_(need)
            for saved, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad(), no_autocast(gradient.device):
            wanted = [tensor for tensor in inputs if tensor.requires_grad]
            found = iter(torch.autograd.grad(ctx.replay(*inputs), wanted, gradient))
        return None, None, *(next(found) if need else None for need in needed)


def attach(value: Tensor, replay: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``value``, with the gradient of ``replay(*inputs)``, which must equal it.

    The replay runs only during the backward pass, so only ``inputs`` are kept until then.
    """
    if not is_wanted(*inputs):
        return value
    return _Replay.apply(value.detach(), replay, *inputs)
