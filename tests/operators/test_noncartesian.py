"""MRI along spokes and spirals."""

import sys
from types import SimpleNamespace

import finufft
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scanner import coil_maps, exact_samples, head, spokes
from support import SHARED, needs_data, randn

import alsb_torch as alsb
from alsb_torch.kernels.choice import REFERENCE
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares
from alsb_torch.operators import nufft
from alsb_torch.operators.matrix_free.conjugate_gradients import solve

SIZE = 48, 48
HEAD = head(SIZE)
MAPS = coil_maps(4, SIZE)
SPOKES = spokes(20, 48)
CLEAN = exact_samples(HEAD * MAPS, SPOKES)
Y = CLEAN + 0.01 * randn(*CLEAN.shape, dtype=CLEAN.dtype)
AUTO = {"data_range": "auto", "noise_std": "auto"}


def score(image):
    return magnitude_psnr(image, HEAD.abs())


def plain_solve(op, y, steps=20):
    def normal(parts):
        return torch.view_as_real(op.adjoint(op(torch.view_as_complex(parts))))

    return torch.view_as_complex(
        solve(normal, torch.view_as_real(op.adjoint(y)), batch=1, steps=steps)
    )


@given(st.integers(3, 12), st.integers(3, 12), st.integers(1, 3))
def test_the_transform_is_the_plain_sum_and_has_its_adjoint(height, width, coils):
    size = height, width
    trajectory = (randn(2, 5, 2).sigmoid() - 0.5) * torch.tensor(size)
    maps = randn(coils, *size, dtype=torch.complex64)
    x = randn(*size, dtype=torch.complex64)
    op = alsb.NonCartesianCS(trajectory, size, maps)
    y = op(x)
    torch.testing.assert_close(y, exact_samples(x * maps, trajectory), atol=2e-3, rtol=0)
    v = randn(*y.shape, dtype=y.dtype)
    left, right = (v.conj() * y).sum(), (op.adjoint(v).conj() * x).sum()
    torch.testing.assert_close(left, right, atol=2e-3, rtol=1e-3)


class PlainNonCartesianCS(alsb.NonCartesianCS):
    """A subclass, which does not get the Toeplitz embedding."""


def test_the_toeplitz_embedding_is_the_fit_to_the_samples():
    changes = []
    for kind in (alsb.NonCartesianCS, PlainNonCartesianCS):
        (sampling, y), _ = kind(SPOKES, SIZE, MAPS).bind(Y, None)
        changes.append(sampling.project(y, 0.05, REFERENCE).correction(randn(2, *SIZE)))
    torch.testing.assert_close(*changes, atol=5e-3, rtol=0)


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_no_preset_ends_below_the_plain_solve(preset):
    op = alsb.NonCartesianCS(SPOKES, SIZE, MAPS)
    as_functions = alsb.LinearCS(op, op.adjoint, SIZE, complex=True)
    found = alsb.NonCartesianCS.from_kspace(Y, SPOKES, SIZE)
    plain = score(plain_solve(op, Y))
    for each in (op, as_functions, found):
        assert score(alsb.recover(Y, each, preset=preset, **AUTO)) > plain


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_another_library_has_the_same_convention():
    from torchkbnufft import KbNufft

    radians = (2 * torch.pi / 48 * SPOKES).reshape(-1, 2).T
    theirs = KbNufft(SIZE)(HEAD[None, None], radians).view(1, 20, 96) / 48
    torch.testing.assert_close(alsb.NonCartesianCS(SPOKES, SIZE)(HEAD), theirs, atol=0.05, rtol=0)


def test_gradients_pass_the_transform():
    op = alsb.NonCartesianCS(spokes(3, 4).double(), (4, 4))
    x = randn(4, 4, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(op, x)
    y = Y.clone().requires_grad_()
    config = alsb.preset("fast", op, iterations=2)
    alsb.recover(y, alsb.NonCartesianCS(SPOKES, SIZE, MAPS), preset=config).abs().sum().backward()
    assert y.grad.isfinite().all() and y.grad.any()


def test_missing_samples_and_the_estimate_of_the_error():
    op = alsb.NonCartesianCS(SPOKES, SIZE, MAPS)
    whole = alsb.solve(Y, op, check=True, device="cpu")
    true_error = (whole.image - HEAD).abs().square().mean()
    assert abs(10 * (whole.error.square().mean() / true_error).log10()) < 3
    gappy = Y.clone()
    gappy[:, 3] = torch.nan
    assert score(alsb.solve(gappy, op, device="cpu").image) > score(whole.image) - 2


@pytest.mark.parametrize("coils", [1, 4])
def test_an_object_beyond_the_field_gets_a_wider_one(coils):
    wide = head((80, 80))
    trajectory = spokes(60, 48)
    seen = wide * (coil_maps(coils, (80, 80)) if coils > 1 else torch.ones(1, 1, 1))
    y = exact_samples(seen, trajectory, field=SIZE)
    result = alsb.solve(y, alsb.NonCartesianCS.from_kspace(y, trajectory, SIZE), device="cpu")
    assert any("wider than the field" in line for line in result.findings) and not result.warnings
    assert magnitude_psnr(result.image, wide[16:-16, 16:-16].abs()) > 27


@pytest.mark.parametrize(
    ("trajectory", "message"),
    [
        (SPOKES.movedim(-1, 0), "shape"),
        (SPOKES / 48, "cycles across the field"),
        (SPOKES * 2, "reaches ±48"),
        (SPOKES * torch.nan, "finite"),
    ],
)
def test_refusals(trajectory, message):
    with pytest.raises(ValueError, match=message):
        alsb.NonCartesianCS(trajectory, SIZE)


class OnTheGpu(torch.Tensor):
    is_cuda = True


def test_cufinufft_gets_tensors_and_the_stream(monkeypatch):
    def on_tensors(function):
        def call(*arguments, gpu_device_id, gpu_stream, **options):
            assert gpu_stream == 7 and all(each.is_contiguous() for each in arguments[:3])
            return function(*(each.numpy() for each in arguments[:3]), *arguments[3:], **options)

        return call

    stand_in = {name: on_tensors(getattr(finufft, name)) for name in ("nufft2d1", "nufft2d2")}
    frequencies = randn(2, 9)
    expected = nufft.grid(nufft.sample(MAPS, frequencies), frequencies, SIZE)
    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(**stand_in))
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setattr(nufft, "is_installed", lambda name: True)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=7))
    samples = nufft.sample(MAPS.as_subclass(OnTheGpu), frequencies)
    found = nufft.grid(samples.as_subclass(OnTheGpu), frequencies, SIZE)
    torch.testing.assert_close(found.as_subclass(torch.Tensor), expected)


@needs_data("kspace")
def test_the_real_spiral_beats_gridding():
    with np.load(SHARED / "kspace" / "spiral.npz") as file:
        kspace, trajectory = (torch.from_numpy(file[name]) for name in ("kspace", "trajectory"))
    size = 160, 160
    reference = root_sum_of_squares(alsb.NonCartesianCS(trajectory, size).gridded_kspace(kspace))
    y = kspace[:, ::3]
    op = alsb.NonCartesianCS.from_kspace(y, trajectory[::3], size)
    result = alsb.solve(y, op, preset="fast", device="cpu")
    gridded = root_sum_of_squares(op.gridded_kspace(y))
    assert magnitude_psnr(result.image, reference) > magnitude_psnr(gridded, reference) + 2
