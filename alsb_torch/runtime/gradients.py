"""Giving a gradient to a value that was computed outside autograd, as by a fast back end."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .compiling import opaque
from .precision import no_autocast


def refuse_other_modes() -> None:
    """Refuse forward-mode derivatives and ``torch.func``, which the back ends would not follow."""
    if forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "forward-mode derivatives and torch.func's transforms (grad, vjp, jvp, vmap) do not "
            "work here; use backward(), torch.autograd.grad or torch.autograd.functional.jvp, and "
            "a leading axis in place of vmap"
        )


def is_wanted(*tensors: Tensor) -> bool:
    """Tell whether autograd is recording any of these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def attach(value: Tensor, replay: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``value``, with the gradient that ``replay(*inputs)`` has with respect to ``inputs``.

    ``replay`` must compute the same value with torch's operations. It runs only during the
    backward pass, so until then nothing but ``inputs`` is kept.
    """
    if not is_wanted(*inputs):
        return value
    return _Replay.apply(value.detach(), replay, *inputs)


class _Replay(torch.autograd.Function):
    """The node that :func:`attach` puts into autograd's graph."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, replay: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.replay = replay
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    @opaque
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Replay, and return a gradient or None for each argument of ``forward``."""
        needs_gradient = ctx.needs_input_grad[2:]  # ``value`` and ``replay`` get none
        keeps_graph = torch.is_grad_enabled()  # as ``create_graph`` asks
        with torch.enable_grad(), no_autocast(gradient.device):
            # Each input gets a node of its own, so that one's gradient does not pass into another.
            inputs = [
                saved.view_as(saved) if keeps_graph else saved.detach().requires_grad_(is_needed)
                for saved, is_needed in zip(ctx.saved_tensors, needs_gradient, strict=True)
            ]
            variables = list(itertools.compress(inputs, needs_gradient))
            replayed = ctx.replay(*inputs)
            found = iter(
                torch.autograd.grad(replayed, variables, gradient, create_graph=keeps_graph)
            )
        input_gradients = [next(found) if is_needed else None for is_needed in needs_gradient]
        return None, None, *input_gradients
