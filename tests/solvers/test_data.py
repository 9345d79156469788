"""Any Φ."""

import pytest
import scipy.linalg
import torch
from support import CPU_BACKENDS, photo, psnr, randn, round_trip

import alsb_torch as alsb
from alsb_torch.kernels.choice import REFERENCE, Backend
from alsb_torch.operators.blocks import covariance
from alsb_torch.solvers.problem import Problem

RAW = randn(77, 256)
HADAMARD = torch.from_numpy(scipy.linalg.hadamard(256)).float()
MATRICES = {
    "raw Gaussian": RAW,
    "±1": RAW.sign(),
    "0/1": (RAW > 0).float(),
    "Hadamard": HADAMARD[[*randn(255).argsort()[:76].add(1), 0]],
    "repeated rows": torch.cat([RAW, RAW[:30], torch.zeros(1, 256)]),
    "dependent rows": torch.cat([RAW[:20] + 2 * RAW[20:40], RAW]),
    "uneven rows": RAW * torch.logspace(-4, 4, 77)[:, None],
    "ill-conditioned": torch.linalg.qr(randn(77, 77, seed=1)).Q * torch.logspace(0, -3, 77) @ RAW,
}


def orthonormal_rows(phi):
    _, values, rows = torch.linalg.svd(torch.nn.functional.normalize(phi.double()), False)
    return rows[values > 1e-6 * values[0]]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("backend", CPU_BACKENDS)
def test_the_u_step_is_exact(name, backend):
    op, x, v = alsb.BlockCS(MATRICES[name]), photo(16, 16).double(), randn(1, 16, 16).double()
    basis = orthonormal_rows(op.phi)
    data = Problem.pose(op.bind(op(x), None)[0], 0.0, Backend(backend)).data
    assert data.subrate == len(basis) / 256
    normal = basis.T @ basis
    expected = torch.linalg.solve(
        normal + 0.3 * torch.eye(256), normal @ x.flatten() + 0.3 * v.flatten()
    )
    torch.testing.assert_close(data.solve(v, 0.3).flatten(), expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize("name", MATRICES)
def test_only_the_row_space_matters(name):
    x, phi = photo(200, 200, 20, 30), MATRICES[name]
    scores = [psnr(round_trip(x, alsb.BlockCS(m)), x) for m in (phi, orthonormal_rows(phi).float())]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_scaling_phi_and_y_together_changes_nothing(scale, noise):
    y = alsb.BlockCS(RAW)(photo(40, 50))
    results = [
        alsb.recover(y * s, alsb.BlockCS(RAW * s), (40, 50), "fast", noise_std=noise * s)
        for s in (1, scale)
    ]
    assert torch.equal(*results)


def test_one_block_may_cover_the_image():
    x = photo()
    whole, blocks = (psnr(round_trip(x, alsb.BlockCS.gaussian(0.25, b)), x) for b in (64, 32))
    assert whole > blocks - 0.5


def test_the_covariance_by_fft_is_the_matrix(monkeypatch):
    rows = randn(20, 35).double()
    expected = covariance.times_covariance(rows, (5, 7), REFERENCE)
    monkeypatch.setattr(covariance, "_SMALL", 0)
    torch.testing.assert_close(covariance.times_covariance(rows, (5, 7), REFERENCE), expected)
