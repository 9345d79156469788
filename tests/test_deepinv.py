"""The adapters for deepinv."""

import pytest
import torch
from scanner import coil_maps, head, lines, scan
from simulation import CUDA, simulated_cuda
from support import colour_photo, photo, psnr, randn, short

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
    y = randn(2, 1, 2, 3, 12, seed=1).double()
    z = randn(2, 1, 6, 9, seed=2).double()
    torch.testing.assert_close(
        physics.A_dagger(y).flatten(1), y.flatten(1) @ torch.linalg.pinv(matrix).T
    )
    for gamma in (0.75, torch.tensor([0.5, 30.0]).view(2, 1, 1, 1)):
        x = physics.prox_l2(z, y, gamma)
        torch.testing.assert_close(gamma * physics.A_adjoint(y - physics.A(x)), x - z)


@pytest.mark.parametrize("z", [None, 0, 0.4])
def test_prox_takes_none_or_a_number(z):
    y = PHYSICS(X)
    assert torch.equal(PHYSICS.prox_l2(z, y, 2.0), PHYSICS.prox_l2(0 * X + (z or 0), y, 2.0))


def test_the_operator_goes_to_the_given_device_and_otherwise_stays():
    op = alsb.BlockCS.gaussian(0.5, 4)
    with simulated_cuda():
        assert BlockCSPhysics(op, (8, 8), device=CUDA).op.phi.device == CUDA
        assert BlockCSPhysics(op, (8, 8)).op.phi.device == CUDA


def reconstruct_inpainting(x):
    mask = (randn(1, *x.shape[-2:]) > 0).float()
    physics = dinv.physics.Inpainting(mask.shape, mask).to(x.device)
    return ALSBReconstructor(short())(physics(x), physics)


ADAPTERS = {
    "pseudo-inverse": lambda x: PHYSICS.A_dagger(PHYSICS(x)),
    "proximal step": lambda x: PHYSICS.prox_l2(x / 2, PHYSICS(x), torch.tensor([0.5, 30.0])),
    "reconstructor": lambda x: ALSBReconstructor(short(iterations=1))(PHYSICS(x), PHYSICS),
    "reconstructor for any physics": reconstruct_inpainting,
    "denoiser": lambda x: DictionaryDenoiser(1)(x, x.new_tensor([0.05, 0.1])),
}


@pytest.mark.parametrize("name", ADAPTERS)
def test_on_the_simulated_gpu_each_adapter_agrees_with_the_cpu(name):
    expected = ADAPTERS[name](X)
    with simulated_cuda():
        result = ADAPTERS[name](X.to(CUDA))
        assert result.device == CUDA
        assert alsb.metrics.psnr(result.cpu(), expected).min() > 70


def test_the_reconstructor_is_recover_with_the_physics_noise():
    noisy = BlockCSPhysics(PHYSICS.op, (50, 60), noise_model=dinv.physics.GaussianNoise(0.03125))
    y = noisy(X)
    expected = alsb.recover(y, noisy.op, (50, 60), "fast", noise_std=0.03125)
    assert torch.equal(ALSBReconstructor("fast")(y, noisy), expected)


def test_recovery_from_plain_noise_is_as_good_as_the_denoiser():
    noisy = X + 0.1 * randn(*X.shape)
    physics = dinv.physics.Denoising(dinv.physics.GaussianNoise(0.1))
    denoised = DictionaryDenoiser()(noisy, 0.1)
    assert psnr(ALSBReconstructor()(noisy, physics), X) > psnr(denoised, X) - 0.3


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


def generator():
    return torch.Generator().manual_seed(0)


SCENES = torch.stack([photo(64, 64), photo(64, 64, 110)])[:, None]
COLOUR = colour_photo(32, 32, top=90, left=100)[None]
ANY = {
    "single pixel": lambda: dinv.physics.SinglePixelCamera(1200, (1, 64, 64)),
    "single pixel, zigzag": lambda: dinv.physics.SinglePixelCamera(
        1200, (1, 64, 64), ordering="zig_zag"
    ),
    "single pixel, random": lambda: dinv.physics.SinglePixelCamera(
        400, (3, 32, 32), False, rng=generator()
    ),
    "inpainting": lambda: dinv.physics.Inpainting((1, 64, 64), 0.5, rng=generator()),
    "inpainting, a mask an image": lambda: dinv.physics.Inpainting(
        (1, 64, 64), (randn(2, 1, 64, 64) > 0).float()
    ),
    "compressed sensing": lambda: dinv.physics.CompressedSensing(
        1200, (1, 64, 64), rng=generator()
    ),
    "compressed sensing, channels mixed": lambda: dinv.physics.CompressedSensing(
        1400, (3, 32, 32), rng=generator()
    ),
}


@pytest.mark.parametrize("name", ANY)
def test_any_linear_physics_well_above_its_pseudo_inverse(name):
    physics = ANY[name]()
    x = COLOUR if physics.img_size[0] == 3 else SCENES
    y = physics(x)
    result = ALSBReconstructor("fast")(y, physics)
    assert result.shape == x.shape
    assert psnr(result, x) > psnr(physics.A_dagger(y), x) + (2 if "pixel" in name else 10)


def test_an_approximate_adjoint_is_replaced():
    physics = dinv.physics.LinearPhysics(
        A=lambda x, **_: torch.nn.functional.avg_pool2d(x, 2),
        A_adjoint=lambda y, **_: torch.nn.functional.interpolate(y, scale_factor=2.0),
    )
    y = physics(SCENES)
    result = ALSBReconstructor("fast")(y, physics)
    assert psnr(result, SCENES) > psnr(physics.A_adjoint(y), SCENES) + 1


def test_noise_without_a_sigma_is_found():
    physics = ANY["inpainting"]()
    physics.noise_model = dinv.physics.PoissonNoise(0.02, rng=generator())
    y = physics(SCENES)
    found = ALSBReconstructor("fast")(y, physics)
    ignored = ALSBReconstructor("fast", noise_std=0)(y, physics)
    assert psnr(found, SCENES) > psnr(ignored, SCENES) + 1


@pytest.mark.parametrize("coils", [1, 4])
def test_mri_physics_do_what_kspace_does(coils):
    x = head()
    mask = lines(x.shape)
    maps = coil_maps(coils, x.shape) if coils > 1 else None
    y = 700 * scan(x, coils) * mask
    direct = alsb.recover(y, alsb.KSpaceCS(mask, maps), None, "fast", "auto", "auto")
    parts = torch.stack([y.real, y.imag])[None]
    if coils > 1:
        physics = dinv.physics.MultiCoilMRI(mask.float()[None, None], maps[None], img_size=x.shape)
    else:
        physics = dinv.physics.MRI(mask.float()[None, None])
        parts = parts[:, :, 0]
    ((real, imaginary),) = ALSBReconstructor("fast")(parts, physics)
    assert psnr(torch.complex(real, imaginary) / 700, x) > psnr(direct / 700, x) - 0.3


def test_demosaicing_uses_joint_colour():
    physics = dinv.physics.Demosaicing((3, 32, 32))
    y = physics(COLOUR)
    apart = [
        alsb.recover(plane, alsb.PixelCS(mask), preset="fast")
        for plane, mask in zip(y[0], physics.mask[0], strict=True)
    ]
    assert (
        psnr(ALSBReconstructor("fast")(y, physics), COLOUR)
        > psnr(torch.stack(apart), COLOUR[0]) + 2
    )
