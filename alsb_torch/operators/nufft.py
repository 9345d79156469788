"""The non-uniform Fourier transform and its adjoint, by FINUFFT (Barnett and others, 2019).

Frequencies are ``(2, samples)``, in radians a pixel, rows first. The image's origin is the pixel
``[H // 2, W // 2]``. Neither transform is scaled. On CUDA they use cuFINUFFT if that is installed,
and on any other device they go through the CPU.
"""

from typing import Any

import torch
from torch import Tensor

from ..runtime.packages import is_installed
from .contract import Size

_TOLERANCES = {torch.complex64: 1e-4, torch.complex128: 1e-12}  # relative


def sample(images: Tensor, frequencies: Tensor) -> Tensor:
    """Return the ``(..., samples)`` spectrum of complex ``(..., H, W)`` at these frequencies."""
    size = (images.shape[-2], images.shape[-1])
    samples = _Transform.apply(images.reshape(-1, *size), frequencies, size)
    return samples.reshape(*images.shape[:-2], -1)


def grid(samples: Tensor, frequencies: Tensor, size: Size) -> Tensor:
    """Return the adjoint of :func:`sample`, as ``(..., H, W)``."""
    images = _Transform.apply(samples.reshape(-1, samples.shape[-1]), frequencies, size)
    return images.reshape(*samples.shape[:-1], *size)


class _Transform(torch.autograd.Function):
    """From ``(n, H, W)`` to ``(n, samples)``, or back. Each way is the other's derivative."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, frequencies: Tensor, size: Size) -> Tensor:
        ctx.frequencies = frequencies
        ctx.size = size
        is_adjoint = values.ndim == 2
        if values.is_meta:
            return values.new_empty(len(values), *(size if is_adjoint else frequencies.shape[1:]))
        values = values.detach().resolve_conj().contiguous()
        frequencies = frequencies.to(values.real).contiguous()
        options: dict[str, Any] = {"eps": _TOLERANCES[values.dtype]}
        arguments: list[Any] = [*frequencies, values]
        if values.is_cuda and is_installed("cufinufft"):
            import cufinufft as library

            options["gpu_device_id"] = values.device.index
            options["gpu_stream"] = torch.cuda.current_stream(values.device).cuda_stream
        else:
            import finufft as library

            options["nthreads"] = 1  # several would add up in any order
            arguments = [each.cpu().numpy() for each in arguments]
        if is_adjoint:
            result = library.nufft2d1(*arguments, size, isign=1, **options)
        else:
            result = library.nufft2d2(*arguments, isign=-1, **options)
        return torch.as_tensor(result).to(values.device)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Transform.apply(gradient, ctx.frequencies, ctx.size), None, None
