"""The simulated devices: CUDA, with stand-ins for its driver and its kernels, and MPS."""

import contextlib
import warnings
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

from alsb_torch.kernels import choice

from .modes import DeviceNames, Simulator
from .rules import DeviceError
from .tensors import map_leaves, on_device, tensors_in, unwrap, wrap

CUDA = torch.device("cuda:1")  # not the default GPU, so that a bare "cuda" shows as a fault
MPS = torch.device("mps:0")

_FREE_BYTES = 14 * 2**30  # those of a T4
_CAPABILITY = (7, 5)
_PRIVATE_INTERFACES = [
    (torch.Tensor, "_make_wrapper_subclass"),
    (torch._C, "_set_conj"),
    (torch._C, "_set_neg"),
    (torch.autograd, "_engine_run_backward"),
]


@contextlib.contextmanager
def _simulated(device):
    """Yield the ``Simulator`` of a device. A warning, such as a fallback's, is an error."""
    for owner, name in _PRIVATE_INTERFACES:
        if not hasattr(owner, name):
            pytest.skip(f"the simulated device needs {name}, which torch {torch.__version__} lacks")
    run_backward = torch.autograd._engine_run_backward

    def run_backward_with_names(*args, **kwargs):
        """torch switches ``DeviceNames`` off inside ``backward()``, where our Python runs too."""
        with DeviceNames(device):
            return run_backward(*args, **kwargs)

    with (
        warnings.catch_warnings(),
        mock.patch.object(torch.autograd, "_engine_run_backward", run_backward_with_names),
        DeviceNames(device),
        Simulator(device) as simulator,
    ):
        warnings.simplefilter("error", UserWarning)
        yield simulator


@contextlib.contextmanager
def simulated_mps():
    """Yield the ``Simulator`` of ``MPS``, a device without float64."""
    if torch.backends.mps.is_available():
        pytest.skip("a real MPS device would share the package's caches with the simulated one")
    with _simulated(MPS) as simulator:
        yield simulator


@contextlib.contextmanager
def simulated_cuda():
    """Yield the ``Simulator`` of ``CUDA``, on which Numba answers for the Triton kernels."""
    if torch.cuda.is_available():
        pytest.skip("a real GPU would share the package's caches with the simulated one")
    pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
    with _simulated(CUDA) as simulator, _driver(simulator), _numba_for_triton(simulator):
        yield simulator


def _driver(simulator):
    """Return a patch of the functions in ``torch.cuda`` by which the package asks the driver."""
    return mock.patch.multiple(
        torch.cuda,
        current_device=lambda: 0,
        get_device_capability=lambda device: _CAPABILITY,
        get_device_name=lambda device: "simulated",
        mem_get_info=lambda device: (_FREE_BYTES, _FREE_BYTES),
        max_memory_allocated=lambda device: 0,
        memory_allocated=lambda device: 0,
        memory_reserved=lambda device: 0,
        synchronize=lambda device=None: simulator.waits.append("synchronize"),
    )


@contextlib.contextmanager
def _numba_for_triton(simulator):
    """Give each call of a Triton kernel to the Numba back end, if its tensors are on the device.

    The Triton back end's own host code runs first, with its kernels counted and not started.
    What Triton has no kernel for runs in torch on the device, as it does on a GPU.
    """
    run = choice.Backend._run
    numba = choice.Backend("numba")

    def run_or_stand_in(backend, kernel, device, sizes, *arguments):
        if backend.name != "triton" or not backend.has(kernel):
            return run(backend, kernel, device, sizes, *arguments)

        def for_numba(value):
            if torch.is_tensor(value) and not on_device(value):
                raise DeviceError(f"the {kernel} kernel got a CPU tensor {tuple(value.shape)}")
            if isinstance(value, choice.Backend):
                return numba
            return unwrap(value) if on_device(value) else value

        on_host = map_leaves(for_numba, arguments)
        run(backend, kernel, device, sizes, *arguments)
        with _disable_current_modes():
            result = run(numba, kernel, torch.device("cpu"), sizes, *on_host)
            return wrap(map_leaves(_laid_out_as_by_triton, result))

    def count_kernel(kernel, grid, *variables, **settings):
        if not all(map(on_device, tensors_in(*variables))):
            raise DeviceError(f"{kernel.__name__} got a CPU tensor")
        simulator.count_launch(kernel.__name__, *variables)

    with (
        mock.patch.object(choice.Backend, "_run", run_or_stand_in),
        mock.patch("alsb_torch.kernels.cuda.launching.start", count_kernel),
        mock.patch.object(choice, "_checked", set()),
        mock.patch.object(choice, "self_check", lambda *arguments: None),  # it would launch them
    ):
        yield


def _laid_out_as_by_triton(value):
    return value.contiguous() if torch.is_tensor(value) else value
