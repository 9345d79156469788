"""Every operator on the simulated devices, against the same work on the CPU."""

import pytest
import torch
from operator_list import OPERATORS, each_operator, scene_for
from simulation import CUDA, MPS, simulated_cuda, simulated_mps
from support import deterministic_mode, psnr, randn, short

import alsb_torch as alsb

SIZE = 16, 32
AGREEMENT = 70  # dB between two results; an error of 2 % in the loop gives about 50


def both_priors(op, iterations=2):
    """Return a few iterations of the dictionary, and then of the groups."""
    return short("best", iterations, made_for=op.signal.family)


def problem(name, size=SIZE):
    """Return an operator, and its readings of a photograph."""
    op = OPERATORS[name](size)
    return op, op(scene_for(op, size))


def with_noise(y, share=0.05):
    """Return ``y`` with noise of a share of its spread, and that noise's standard deviation."""
    noise_std = share * float(y.std())
    return y + noise_std * randn(*y.shape, dtype=y.dtype), noise_std


@each_operator
@pytest.mark.parametrize("op_device", ["cpu", CUDA], ids=["op on the CPU", "op on the GPU"])
def test_measuring_and_the_adjoint_follow_the_data(name, op_device):
    op, y = problem(name)
    back = op.adjoint(y, SIZE)
    with simulated_cuda():
        op = OPERATORS[name](SIZE).to(op_device)
        for device in (CUDA, torch.device("cpu")):
            measured = op(scene_for(op, SIZE).to(device))
            spread = op.adjoint(y.to(device), SIZE)
            assert measured.device == spread.device == device
            torch.testing.assert_close(measured.cpu(), y)
            torch.testing.assert_close(spread.cpu(), back)


@each_operator
@pytest.mark.parametrize("noisy", [False, True], ids=["clean", "noisy"])
def test_recovery_agrees_with_the_cpu_and_its_loop_leaves_the_host_alone(name, noisy):
    op, y = problem(name)
    y, noise_std = with_noise(y, 0.05 if noisy else 0)
    expected = alsb.recover(y, op, SIZE, both_priors(op), noise_std=noise_std)
    with simulated_cuda() as gpu:

        def watch(progress):
            assert progress.backend == "triton"
            gpu.mark()

        op.to(CUDA)
        result = alsb.recover(
            y.to(CUDA), op, SIZE, both_priors(op), noise_std=noise_std, callback=watch
        )
        assert result.device == CUDA
        assert psnr(result.cpu(), expected) > AGREEMENT
    assert gpu.between_marks() == []


@each_operator
def test_auto_finds_what_it_finds_on_the_cpu(name):
    # The CPU has its own kernel for the products with blocks, which rounds differently. With few
    # readings, that alone can double the noise that is found. The other operators are slower.
    size = (32, 64) if isinstance(OPERATORS[name](SIZE), alsb.BlockCS) else SIZE
    op, y = problem(name, size)
    y, noise_std = with_noise(-300 * y, 0.2)
    expected = alsb.calibrate(y, op, size)
    seen = []
    with simulated_cuda():
        op.to(CUDA)
        config = short(iterations=1, made_for=op.signal.family)
        result = alsb.recover(y.to(CUDA), op, size, config, "auto", "auto", callback=seen.append)
        assert result.isfinite().all()
    (found,) = seen[0].calibrations
    assert found.sign == expected.sign
    assert found.white == pytest.approx(expected.white, rel=0.01)
    assert found.offset == pytest.approx(expected.offset, abs=0.1 * noise_std)
    assert found.noise_std == pytest.approx(expected.noise_std, abs=0.3 * noise_std)


@each_operator
def test_the_gradient_is_the_cpus_in_deterministic_mode(name):
    op, y = problem(name)

    def gradient(y):
        y = y.clone().requires_grad_()
        result = alsb.recover(y, op, SIZE, both_priors(op, 1))
        # A smooth weighting would see little but the data step, and hide the priors.
        result.backward(randn(*result.shape, seed=1, dtype=result.dtype).to(y.device))
        return y.grad

    expected = gradient(y)
    with simulated_cuda(), deterministic_mode():
        found = gradient(y.to(CUDA))
        assert found.device == CUDA
        assert (found.cpu() - expected).norm() < 0.01 * expected.norm()


@each_operator
def test_no_float64_reaches_a_device_that_lacks_it(name):
    op, y = problem(name)
    y, noise_std = with_noise(y)
    options = {"preset": both_priors(op, 1), "noise_std": noise_std}
    expected = alsb.recover(y, op, SIZE, **options)
    with simulated_mps():
        result = alsb.recover(y.to(MPS), op.double(), SIZE, **options)
        assert result.device == MPS
        assert psnr(result.cpu(), expected) > AGREEMENT
