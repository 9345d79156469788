import pytest
import torch
from support import photo, psnr, randn

import alsb_torch as alsb

dinv = pytest.importorskip("deepinv", reason="deepinv is an optional dependency")
from alsb_torch.deepinv import ALSBReconstructor, BlockCSPhysics, DictionaryDenoiser  # noqa: E402

X = torch.stack([photo(50, 60), photo(50, 60, 110)])[:, None]
PHYSICS = BlockCSPhysics(alsb.BlockCS.gaussian(0.4, 16), (50, 60))


def test_adjointness():
    assert abs(float(PHYSICS.adjointness_test(X.double()))) < 1e-8


def test_dagger_and_prox_are_exact_with_cut_blocks_and_repeated_rows():
    physics = BlockCSPhysics(alsb.BlockCS(randn(6, 16).double().repeat(2, 1), "column"), (6, 9))
    matrix = physics.A(torch.eye(54).double().view(54, 1, 6, 9)).flatten(1).T
    y, z = randn(2, 1, 2, 3, 12, seed=1).double(), randn(2, 1, 6, 9, seed=2).double()
    torch.testing.assert_close(
        physics.A_dagger(y).flatten(1), y.flatten(1) @ torch.linalg.pinv(matrix).T
    )
    for gamma in (0.75, torch.tensor([0.5, 30.0]).view(2, 1, 1, 1)):
        x = physics.prox_l2(z, y, gamma)
        torch.testing.assert_close(gamma * physics.A_adjoint(y - physics.A(x)), x - z)


def test_the_reconstructor_is_recover_with_the_physics_noise():
    noisy = BlockCSPhysics(PHYSICS.op, (50, 60), noise_model=dinv.physics.GaussianNoise(0.03125))
    y = noisy(X)
    expected = alsb.recover(y, noisy.op, (50, 60), "fast", noise_std=0.03125)
    assert torch.equal(ALSBReconstructor("fast")(y, noisy), expected)


def test_the_denoiser_takes_a_level_for_each_image():
    noisy = X + 0.08 * randn(*X.shape)
    cleaned = DictionaryDenoiser()(noisy, torch.tensor([0.08, 0.0]))
    assert psnr(cleaned[0], X[0]) > psnr(noisy[0], X[0]) + 4 and torch.equal(cleaned[1], noisy[1])


@pytest.mark.parametrize(
    ("physics", "denoiser"),
    [
        (PHYSICS, DictionaryDenoiser(1)),
        (PHYSICS, dinv.models.MedianFilter(3)),
        (
            dinv.physics.Inpainting((1, 50, 60), (randn(1, 50, 60) > -0.5).float()),
            DictionaryDenoiser(1),
        ),
    ],
)
def test_deepinvs_plug_and_play_loop(physics, denoiser):
    levels = torch.logspace(-0.4, -1.5, 25).tolist()
    model = dinv.optim.optim_builder(
        "HQS",
        prior=dinv.optim.PnP(denoiser),
        data_fidelity=dinv.optim.L2(),
        params_algo={"stepsize": 100.0, "g_param": levels},
        max_iter=25,
    )
    y = physics(X)
    assert psnr(model(y, physics), X) > max(psnr(physics.A_adjoint(y), X) + 8, 22)
