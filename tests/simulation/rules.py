"""What a real device refuses, and what makes the host wait for it.

An operation here is one of torch's lowest, such as ``aten.add.Tensor``. Its name is ``add``.
"""

import math

import torch

from .tensors import on_device, tensors_in

# Their second argument is a list of indices, which may lie on the CPU.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}

# Operations that wait on CUDA although torch's tags do not say so: they read a status back, or,
# for a batch, go through MAGMA.
_WAITING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "cholesky_inverse",
    "cholesky_solve",
    "linalg_eig",
    "linalg_inv_ex",
    "linalg_pinv",
}

# From the documentation of torch.use_deterministic_algorithms. Those that depend on their
# arguments are in _is_nondeterministic.
_NONDETERMINISTIC = {
    "_adaptive_avg_pool2d_backward",
    "_adaptive_avg_pool3d_backward",
    "_ctc_loss_backward",
    "adaptive_max_pool2d_backward",
    "avg_pool3d_backward",
    "fractional_max_pool2d_backward",
    "fractional_max_pool3d_backward",
    "grid_sampler_2d_backward",
    "grid_sampler_3d_backward",
    "histc",
    "max_unpool2d",
    "max_unpool3d",
    "nll_loss2d_forward",
    "put",
    "put_",
    "reflection_pad1d_backward",
    "reflection_pad2d_backward",
    "reflection_pad3d_backward",
    "upsample_bicubic2d_backward",
    "upsample_bilinear2d_backward",
    "upsample_linear1d_backward",
    "upsample_trilinear3d_backward",
}


class DeviceError(BaseException):
    """Code did what a real device refuses.

    It is no ``Exception``, so that no fallback in the code under test can swallow it.
    """


def name_of(operation):
    """Return ``"add"`` for ``aten.add.Tensor``."""
    return operation.overloadpacket.__name__


def require_one_device(operation, args, kwargs):
    """Refuse CPU tensors beside the device's, other than scalars and indices."""
    name = name_of(operation)
    if name in _INDEXING and on_device(args[0]):
        args = (args[0], *args[2:])
    written = [args[0]] if name.endswith("_") else []
    if not all(map(on_device, tensors_in(written, kwargs.get("out")))):
        raise DeviceError(f"{operation} mixes devices: it writes to a CPU tensor")
    for tensor in tensors_in(*args, *kwargs.values()):
        if not on_device(tensor) and tensor.ndim > 0:
            shape = tuple(tensor.shape)
            raise DeviceError(f"{operation} mixes devices: a tensor {shape} is on the CPU")
    if kwargs.get("generator") is not None:
        raise DeviceError(f"{operation} mixes devices: its generator is on the CPU")


def _is_nondeterministic(operation, args):
    """Return whether CUDA has no deterministic form of this call."""
    name = name_of(operation)
    if name in ("median", "nanmedian"):
        return len(args) > 1  # along an axis, which also gives indices
    if name == "bincount":
        return len(tensors_in(*args)) > 1  # with weights
    if name in ("scatter_reduce", "scatter_reduce_"):
        return args[4] == "prod"
    return name in _NONDETERMINISTIC


def require_determinism(operation, args):
    """In deterministic mode, refuse what CUDA refuses in it."""
    if torch.are_deterministic_algorithms_enabled() and _is_nondeterministic(operation, args):
        raise DeviceError(f"{operation} has no deterministic implementation on CUDA")


def require_no_float64(operation, result):
    """Refuse double precision, real or complex, which MPS lacks."""
    for tensor in tensors_in(result):
        if tensor.dtype in (torch.float64, torch.complex128):
            raise DeviceError(f"{operation} gives {tensor.dtype}, which MPS lacks")


def makes_host_wait(operation, args, kwargs):
    """Return whether the host needs a value from the device before this call can return."""
    name = name_of(operation)
    if name == "copy_":
        return not on_device(args[0])
    if name in _INDEXING:  # how many items a mask selects is such a value
        return any(on_device(index) and index.dtype == torch.bool for index in args[1])
    if kwargs.get("output_size") is not None:  # repeat_interleave, told what it would ask
        return False
    tags = operation.tags
    depends_on_values = (
        torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags
    )
    return depends_on_values or name in _WAITING


def uploads(operation, args):
    """Return whether this call, whose result is on the device, copies CPU data there."""
    name = name_of(operation)
    if name == "_to_copy":
        return not on_device(args[0])
    if name == "copy_":
        return not on_device(args[1])
    if name in _INDEXING:
        return not all(map(on_device, tensors_in(args[1])))
    return False


def poison_if_uninitialised(operation, result):
    """Fill the result of ``empty`` and its like with values that spoil whatever reads them.

    Fresh CPU memory is often zero, which hides such a read. A GPU's is recycled.
    """
    if name_of(operation) not in ALLOCATING:
        return
    if result.is_floating_point() or result.is_complex():
        result.fill_(math.nan)
    elif result.dtype == torch.bool:
        result.fill_(True)
    else:
        result.fill_(torch.iinfo(result.dtype).max)
