"""Where work is done, and all that is not an operator's on the simulated GPU."""

import functools

import pytest
import torch
from simulation import CUDA, simulated_cuda
from support import dct, deterministic_mode, patches, photo, psnr, randn, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels.choice import REFERENCE
from alsb_torch.operators.blocks import covariance
from alsb_torch.runtime import devices

OP = alsb.BlockCS.gaussian(0.3, 16)
SIZE = 20, 40  # whole blocks, and all three kinds of cut ones
X = photo(*SIZE)
Y = OP(X)
BLOCKS = photo(16, 32)  # whole blocks only, which take a quarter of the operations
AGREEMENT = 70  # dB between two results


def test_mps_runs_only_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [devices.find(name).type for name in ("auto", "mps")] == ["cpu", "mps"]


@pytest.fixture
def factored_on(monkeypatch):
    """The devices on which a Cholesky factor has been taken."""
    places = set()
    cholesky = torch.linalg.cholesky

    def noting_the_device(matrix):
        places.add(matrix.device)
        return cholesky(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky", noting_the_device)
    return places


@pytest.mark.parametrize(("op_device", "y_device"), [("cpu", "cuda:1"), ("cuda:1", "cpu")])
def test_phi_is_factored_where_y_is_and_stays_where_it_was(op_device, y_device, factored_on):
    with simulated_cuda():
        op = alsb.BlockCS(OP.phi.clone()).to(op_device)
        # Nothing else has this noise, so no factors are remembered for it.
        result = alsb.recover(Y.to(y_device), op, SIZE, short(), noise_std=0.00123)
        assert result.device == torch.device(y_device)
        assert op.phi.device == torch.device(op_device)
    assert factored_on == {torch.device(y_device)}


@pytest.fixture
def full_gpu(monkeypatch):
    """The GPU has no memory to factor a matrix."""
    for name in ("cholesky", "eigh"):
        factorise = getattr(torch.linalg, name)

        def on_the_cpu_only(matrix, factorise=factorise):
            if matrix.is_cuda:
                raise torch.cuda.OutOfMemoryError("CUDA out of memory")
            return factorise(matrix)

        monkeypatch.setattr(torch.linalg, name, on_the_cpu_only)


def test_out_of_memory_a_recovery_moves_to_the_cpu_with_phi(full_gpu):
    expected = alsb.recover(Y, OP, SIZE, short())
    with simulated_cuda():
        op = alsb.BlockCS(OP.phi.to(CUDA))
        with pytest.warns(UserWarning, match="moves to the CPU"):
            result = alsb.recover(Y.to(CUDA), op, SIZE, short())
        assert result.device == CUDA
        assert torch.equal(result.cpu(), expected)


def test_out_of_memory_a_calibration_moves_to_the_cpu_with_phi(full_gpu):
    expected = alsb.calibrate(OP(BLOCKS), OP)
    with simulated_cuda():
        op = alsb.BlockCS(OP.phi.to(CUDA))
        with pytest.warns(UserWarning, match="moves to the CPU"):
            assert alsb.calibrate(OP(BLOCKS).to(CUDA), op) == expected


@pytest.mark.parametrize("side", [15, 63])  # as a matrix, and by FFT; no other test has these
def test_the_covariance_is_uploaded_once(side):
    with simulated_cuda() as gpu:
        rows = torch.ones(3, side**2, device=CUDA)
        for _ in range(2):
            covariance.times_covariance(rows, (side, side), REFERENCE)
            assert len(gpu.uploads) == 1


@pytest.mark.parametrize("preset", alsb.PRESETS)
def test_each_preset_agrees_with_the_cpu_on_a_batch(preset):
    batch = torch.stack([BLOCKS, 1 - BLOCKS])
    expected = round_trip(batch, OP, short(preset))
    with simulated_cuda() as gpu, deterministic_mode():
        result = round_trip(batch.to(CUDA), OP, short(preset), callback=gpu.mark)
        assert psnr(result.cpu(), expected) > AGREEMENT
    assert preset == "paper" or gpu.between_marks() == []


def test_the_torch_back_end_agrees_with_the_cpu():
    expected = alsb.recover(Y, OP, SIZE, short("best", 2), backend="torch")
    with simulated_cuda(), deterministic_mode():
        result = alsb.recover(Y.to(CUDA), OP, SIZE, short("best", 2), backend="torch")
        assert result.device == CUDA
        assert psnr(result.cpu(), expected) > AGREEMENT


@pytest.mark.parametrize(
    ("dtype", "backend"),
    [(torch.float16, "triton"), (torch.bfloat16, "triton"), (torch.float64, "torch")],
)
def test_each_dtype_is_kept_and_has_its_back_end(dtype, backend):
    seen = []
    expected = alsb.recover(Y.to(dtype), OP, SIZE, short())
    with simulated_cuda():
        result = alsb.recover(Y.to(CUDA, dtype), OP, SIZE, short(), callback=seen.append).cpu()
    assert result.dtype == dtype and seen[0].backend == backend
    assert psnr(result, expected) > AGREEMENT


def test_the_gradient_of_phi_is_the_cpus():
    def gradient(device):
        op = alsb.BlockCS(torch.nn.Parameter(OP.phi.clone())).to(device)
        x = X.to(device)
        error = round_trip(x, op, short("best", 1)) - x
        error.square().sum().backward()
        return op.phi.grad.cpu()

    expected = gradient("cpu")
    with simulated_cuda(), deterministic_mode():
        assert (gradient(CUDA) - expected).norm() < 0.01 * expected.norm()


@functools.cache
def baseline_on_the_gpu(name):
    """Return a baseline's recovery of ``BLOCKS``, and its waits and uploads."""
    with simulated_cuda() as gpu, deterministic_mode():
        result = getattr(alsb.baselines, name)(OP(BLOCKS).to(CUDA), OP)
        assert result.device == CUDA
        return result.cpu(), gpu.waits + gpu.uploads


@pytest.mark.parametrize("name", ["dwt", "tv", "mh", "cos"])
def test_each_baseline_is_as_good_as_on_the_cpu(name):
    expected = getattr(alsb.baselines, name)(OP(BLOCKS), OP)
    result, _ = baseline_on_the_gpu(name)
    assert psnr(result, BLOCKS) == pytest.approx(psnr(expected, BLOCKS), abs=0.1)


@pytest.mark.parametrize("name", ["dwt", "tv", "cos"])
def test_a_baselines_loop_leaves_the_host_alone(name):
    """Each takes 40 iterations or more. MH is left out: it solves systems in each of its passes."""
    _, traffic = baseline_on_the_gpu(name)
    assert len(traffic) < 40, traffic


NOISY = X + 0.05 * randn(*SIZE)


@pytest.mark.parametrize("name", ["psnr", "ssim", "fsim"])
def test_each_metric_follows_its_first_image(name):
    metric = getattr(alsb.metrics, name)
    with simulated_cuda():
        for reference in (X, X.to(CUDA)):
            score = metric(NOISY.to(CUDA), reference)
            assert score.device == CUDA
            torch.testing.assert_close(score.cpu(), metric(NOISY, X))


@pytest.mark.parametrize("name", ["psnr", "ssim", "fsim"])
def test_each_metric_has_a_gradient_in_deterministic_mode(name):
    def gradient(image):
        image = image.clone().requires_grad_()
        getattr(alsb.metrics, name)(image, X).backward()
        return image.grad.cpu()

    expected = gradient(NOISY)
    with simulated_cuda(), deterministic_mode():
        torch.testing.assert_close(gradient(NOISY.to(CUDA)), expected)


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_omp_and_ksvd_agree_with_the_cpu(backend):
    signals = patches(100)
    on_cpu = "numba" if backend == "triton" else backend
    codes = alsb.omp(signals, dct(), 640.0, backend=on_cpu).to_dense()
    atoms = alsb.ksvd(signals, dct(), 640.0, 2, backend=on_cpu)
    with simulated_cuda(), deterministic_mode():
        signals = signals.to(CUDA)
        found_codes = alsb.omp(signals, dct(), 640.0, backend=backend).to_dense()
        found_atoms = alsb.ksvd(signals, dct(), 640.0, 2, backend=backend)
        assert found_codes.device == found_atoms.device == CUDA
        torch.testing.assert_close(found_codes.cpu(), codes)
        torch.testing.assert_close(found_atoms.cpu(), atoms)
