"""Calling a user's denoiser without keeping its activations, and without changing it."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from ..runtime.memory import release_freed_heap

# Takes images (B, C, H, W) in [0, 1] and σ, (B,) or (B, 1, H, W), and returns cleaner images.
Network = Callable[[Tensor, Tensor], Tensor]

# Modules whose call cannot be repeated in a backward pass, nor be given other weights.
_UNREPEATABLE = (torch.jit.ScriptModule, nn.DataParallel, nn.parallel.DistributedDataParallel)


def call_network(network: Network, images: Tensor, sigmas: Tensor, *, moved: bool) -> Any:
    """Return ``network(images, sigmas)``. A backward pass repeats the call for its activations.

    Args:
        moved: whether the recovery has left the module's device, so that it needs copies of its
            weights on that of the images.
    """
    first = again = network
    is_repeatable = not isinstance(network, _UNREPEATABLE)
    if is_repeatable and isinstance(network, nn.Module):
        again = _as_it_is_now(network, images.device if moved else None)
        first = again if moved else network
    calls = itertools.chain([first], itertools.repeat(again))

    def call(images: Tensor, sigmas: Tensor) -> Any:
        # It gets copies, since it may work in place.
        return next(calls)(images.clone(memory_format=torch.contiguous_format), sigmas.clone())

    if not (is_repeatable and torch.is_grad_enabled()):
        return call(images, sigmas)
    with set_checkpoint_early_stop(False):  # it stops by an exception, which TorchScript garbles
        result = checkpoint(call, images, sigmas, use_reentrant=False)
    if images.is_cpu:
        # The graph's small nodes lie between the freed activations, whose room is then not reused.
        release_freed_heap()
    return result


def _as_it_is_now(module: nn.Module, device: torch.device | None) -> Network:
    """Return a function that calls the module with its present weights, buffers and mode.

    It leaves the module as it finds it, so that batch statistics do not count a call twice.
    """
    weights = dict(module.named_parameters())
    buffers = {name: buffer.clone() for name, buffer in module.named_buffers()}
    modes = {part: part.training for part in module.modules()}

    def call(images: Tensor, sigmas: Tensor) -> Tensor:
        state = {name: weight.to(device) for name, weight in weights.items()}
        state |= {name: buffer.to(device, copy=True) for name, buffer in buffers.items()}
        later_modes = {part: part.training for part in modes}
        _set_modes(modes)
        try:
            return torch.func.functional_call(module, state, (images, sigmas))
        finally:
            _set_modes(later_modes)

    return call


def _set_modes(modes: dict[nn.Module, bool]) -> None:
    """Put each of these modules into training or out of it, without its children."""
    for part, is_training in modes.items():
        part.training = is_training
