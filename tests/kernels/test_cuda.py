"""A real GPU against the CPU. These tests skip where there is none."""

import pytest
import torch
from support import dct, patches, photo, psnr, randn, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels import choice

pytestmark = pytest.mark.cuda
OP = alsb.BlockCS.gaussian(0.3)


@pytest.mark.parametrize(("atoms", "max_atoms"), [(7, 3), (256, 64), (320, 32), (1024, 16)])
def test_the_kernels_pass_their_self_checks(atoms, max_atoms):
    sizes_by_kernel = {
        "pursuit": (atoms, max_atoms),
        "learning": (atoms, 100, max_atoms),
        "coding": (atoms, 49, max_atoms),
        "replacement": (atoms, 49),
        "matching": (min(max_atoms, 31), 1),
        "low_rank": (max_atoms,),
    }
    for kernel, sizes in sizes_by_kernel.items():
        choice.self_check(choice.Backend("triton"), torch.device("cuda"), kernel, *sizes)


def test_omp_agrees_with_the_cpu():
    signals = patches(3000) + 0.01 * randn(3000, 64)
    on_cpu = alsb.omp(signals, dct(), tol=640.0, max_atoms=32)
    on_gpu = alsb.omp(signals.cuda(), dct(), tol=640.0, max_atoms=32)
    has_same_atoms = (on_cpu.indices == on_gpu.indices.cpu()).all(1)
    assert has_same_atoms.float().mean() > 0.99


@pytest.mark.parametrize("preset", list(alsb.PRESETS))
def test_recovery_agrees_with_the_cpu(preset):
    x = photo(100, 120)
    on_cpu = round_trip(x, OP, preset)
    on_gpu = round_trip(x.cuda(), OP, preset)
    assert on_gpu.is_cuda
    assert psnr(on_gpu.cpu(), x) == pytest.approx(psnr(on_cpu, x), abs=0.3)


@pytest.mark.parametrize("name", ["dwt", "tv", "mh", "cos"])
def test_baselines_agree_with_the_cpu(name):
    x = photo()
    method = getattr(alsb.baselines, name)
    on_cpu = method(OP(x), OP)
    on_gpu = method(OP(x).cuda(), OP)
    assert psnr(on_gpu.cpu(), x) == pytest.approx(psnr(on_cpu, x), abs=0.3)


def test_deterministic_mode_with_gradients_and_autocast(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    y = OP(photo()).cuda().requires_grad_()
    torch.use_deterministic_algorithms(True)
    try:
        plain = alsb.recover(y, OP, preset=short("best"))
        plain.sum().backward()
        with torch.autocast("cuda"):
            assert torch.equal(alsb.recover(y, OP, preset=short("best")), plain)
    finally:
        torch.use_deterministic_algorithms(False)
    assert y.grad.isfinite().all()
