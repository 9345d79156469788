"""The simulated devices give true results, catch planted faults, and leave nothing behind."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from simulation import CUDA, MPS, DeviceError, simulated_cuda, simulated_mps
from support import dct, deterministic_mode, patches, photo, randn, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels.choice import Backend
from alsb_torch.priors.dictionary import DictionaryPrior

OP = alsb.BlockCS.gaussian(0.3, 8)
X = randn(4, 4)


def write_through_a_view(x):
    x = x.clone()
    x[1:, [0, 2]] = 7
    x.diagonal().mul_(2)
    return x


SOUND = {
    "a write through a view": write_through_a_view,
    "a change of shape in place": lambda x: x.clone().unsqueeze_(0).transpose_(0, 2) + x,
    "an output that grows": lambda x: torch.add(x, 1, out=x.new_empty(0)),
    "a conjugate": lambda x: torch.fft.fft2(x).conj() @ torch.fft.fft(x),
    "a conjugate's imaginary part": lambda x: torch.fft.fft2(x).conj().imag + 1,
    "a complex pseudo-inverse": lambda x: torch.linalg.pinv(torch.fft.fft2(x)),
    "a CPU scalar": lambda x: x * torch.tensor(2.0),
    "CPU indices": lambda x: x[torch.tensor([2, 0])],
    "Python data": lambda x: x.new_tensor([1, 2]) + torch.tensor([3, 4], device=x.device),
    "a module": lambda x: torch.nn.PReLU().to(x.device)(x),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_code_gives_what_the_cpu_gives(name):
    with simulated_cuda():
        result = SOUND[name](X.to(CUDA))
        assert result.device == CUDA and result.is_cuda
        assert not (result.is_cpu or result.is_meta)
        torch.testing.assert_close(result.cpu(), SOUND[name](X))


def test_gradients_cross_to_the_device_and_back():
    x = X.clone().requires_grad_()
    with simulated_cuda():
        x.to(CUDA)[1:].square().sum().backward()
    assert torch.equal(x.grad[1:], 2 * X[1:]) and not x.grad[0].any()


MIXED = {
    "an operand": lambda x: x + X,
    "one of a list": lambda x: torch.cat([x, X]),
    "a CPU tensor by device indices": lambda x: X[x.argmax(0)],
    "CPU indices for gather": lambda x: x.gather(0, X.argsort(0)),
    "a CPU scalar in place": lambda x: torch.zeros(()).add_(x.sum()),
    "a CPU generator": lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
    "the default GPU by name": lambda x: torch.ones(3, device="cuda"),
    "the default GPU by method": lambda x: x.cuda(),
}


@pytest.mark.parametrize("name", MIXED)
def test_mixed_devices_are_refused(name):
    with simulated_cuda(), pytest.raises(DeviceError, match="mixes devices|was asked for"):
        MIXED[name](X.to(CUDA))


def test_mixed_devices_are_refused_in_a_backward_pass():
    with simulated_cuda():
        x = X.to(CUDA).requires_grad_()
        x.register_hook(lambda gradient: gradient * X)
        with pytest.raises(DeviceError, match="mixes devices"):
            x.sum().backward()


def test_numpy_cannot_read_the_device():
    with simulated_cuda(), pytest.raises(TypeError, match="cuda:1"):
        X.to(CUDA).numpy()


def test_a_kernel_refuses_a_cpu_tensor():
    with simulated_cuda(), pytest.raises(DeviceError, match="kernel got a CPU tensor"):
        Backend("triton").pursue(patches(5)[None].to(CUDA), dct()[None], 640.0, 8)


def test_a_read_of_empty_memory_shows():
    with simulated_cuda():
        x = X.to(CUDA)
        for empty in (torch.empty(3, device=CUDA), torch.empty_like(x), x.new_empty(3)):
            assert (0 * empty).isnan().all()
        with pytest.raises(IndexError):
            x[x.new_empty(1, dtype=torch.long)]


# Each with the waits and the uploads that it costs.
TRAFFIC = {
    "arithmetic": (lambda x: torch.where(x > 0, x @ x, 2 * x)[x.argmax(0)], 0, 0),
    "a number": (lambda x: float(x.sum()), 1, 0),
    "a condition": (lambda x: bool(x.any()), 1, 0),
    "a list": (lambda x: x.tolist(), 1, 0),
    "a copy to the host": (lambda x: torch.empty(4, 4).copy_(x), 1, 0),
    "a mask": (lambda x: x[x > 0], 1, 0),
    "nonzero": (lambda x: x.nonzero(), 1, 0),
    "a checked factorisation": (lambda x: torch.linalg.cholesky(x @ x.T), 1, 0),
    "synchronize": (lambda x: torch.cuda.synchronize(x.device), 1, 0),
    "a constant": (lambda x: x.new_tensor([1.0, 2.0]), 0, 1),
    "a copy to the device": (lambda x: x.copy_(X), 0, 1),
    "a list of indices": (lambda x: x[[0, 2]], 0, 1),
}


@pytest.mark.parametrize("name", TRAFFIC)
def test_waits_and_uploads_are_counted(name):
    work, waits, uploads = TRAFFIC[name]
    with simulated_cuda() as gpu:
        x = X.to(CUDA)
        gpu.uploads.clear()
        work(x)
    assert (len(gpu.waits), len(gpu.uploads)) == (waits, uploads)


def test_a_wait_planted_in_the_loop_is_found_with_its_line(monkeypatch):
    denoise = DictionaryPrior.__call__

    def look_and_denoise(self, planes, sigma):
        float(planes.sum())
        return denoise(self, planes, sigma)

    monkeypatch.setattr(DictionaryPrior, "__call__", look_and_denoise)
    with simulated_cuda() as gpu:
        round_trip(photo(16, 16).to(CUDA), OP, short(), callback=gpu.mark)
    assert len(gpu.between_marks()) == 2
    assert all(__file__ in wait for wait in gpu.between_marks())


NONDETERMINISTIC = {
    "median along an axis": lambda x: x.median(0),
    "the gradient of reflection": lambda x: F.pad(x, (1, 1), mode="reflect").sum().backward(),
}


@pytest.mark.parametrize("name", NONDETERMINISTIC)
def test_nondeterministic_operations_are_refused_in_deterministic_mode_only(name):
    with simulated_cuda():
        x = X.to(CUDA).requires_grad_()
        NONDETERMINISTIC[name](x)
        with deterministic_mode(), pytest.raises(DeviceError, match="no deterministic"):
            NONDETERMINISTIC[name](x)


def test_mps_refuses_float64():
    with simulated_mps():
        for make in (lambda: X.double().to(MPS), lambda: X.to(MPS).double()):
            with pytest.raises(DeviceError, match="MPS lacks"):
                make()


def test_a_warning_is_an_error():
    with simulated_cuda(), pytest.raises(UserWarning):
        warnings.warn("the torch back end runs", stacklevel=1)


def test_nothing_stays_behind_even_after_a_fault():
    def state():
        patched = Backend._run, torch.cuda.mem_get_info, torch.autograd._engine_run_backward
        modes = torch._C._len_torch_dispatch_stack(), torch._C._len_torch_function_stack()
        return patched, modes, list(warnings.filters), torch.cuda.is_initialized()

    expected = round_trip(photo(16, 16), OP, short())
    with simulated_cuda():  # the first one imports modules, which may add filters
        pass
    before = state()
    with pytest.raises(DeviceError), simulated_cuda():
        result = round_trip(photo(16, 16).to(CUDA), OP, short())
        result + expected
    assert state() == before
    assert torch.equal(round_trip(photo(16, 16), OP, short()), expected)
    with pytest.raises(RuntimeError, match="outside its simulation"):
        result + 1
