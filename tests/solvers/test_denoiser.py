"""A user's denoiser, as one more stage."""

import pickle

import pytest
import torch
from ffdnet import FFDNet
from operator_list import OPERATORS, scene_for
from simulation import CUDA, simulated_cuda
from support import SHARED, colour_photo, needs_data, photo, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.priors.texture import blur

X = photo(24, 40, 90, 100)
OP = alsb.BlockCS.gaussian(0.3, 8)
QUICK = short(iterations=2)
with_and_without_map = pytest.mark.parametrize("sigma_map", [False, True])


def smoothing(images, sigma):
    share = (8 * sigma.reshape(len(images), 1, *sigma.shape[2:] or (1, 1))).clamp(max=1)
    return images.lerp(blur(images.flatten(0, 1)).view_as(images), share)


class Tiny(torch.nn.Module):
    """A residual convolution, which takes only its own number of channels."""

    def __init__(self, channels):
        super().__init__()
        self.weight = torch.nn.Parameter(0.01 * randn(channels, channels, 3, 3))
        self.seen = set()

    def forward(self, images, sigma):
        change = torch.nn.functional.conv2d(images, self.weight, padding=1)
        self.seen.add((images.shape[1], sigma.ndim))
        return smoothing(images, sigma) + 0.1 * change


@with_and_without_map
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", ["grey", "apart", "joint"])
def test_grey_and_colour_denoisers_take_every_kind_of_picture(kind, channels, sigma_map):
    x = X if kind == "grey" else colour_photo(24, 40, 90, 100)
    op = alsb.BlockCS.gaussian(0.3, 8, channels=3) if kind == "joint" else OP
    network = Tiny(channels)
    result = alsb.recover(op(x), op, preset=QUICK, denoiser=network, sigma_map=sigma_map)
    assert psnr(result, x) > psnr(alsb.recover(op(x), op, preset=QUICK), x) - 1
    assert network.seen == {(channels, 1), (channels, 4 if sigma_map else 1)}


@with_and_without_map
def test_gradients_reach_y_phi_and_the_denoiser_whose_parameters_are_the_models(sigma_map):
    op = alsb.BlockCS(torch.nn.Parameter(OP.phi.clone()))
    model = alsb.ALSB(op, QUICK, denoiser=Tiny(1), sigma_map=sigma_map)
    y = OP(X).requires_grad_()
    (model(y) - X).square().sum().backward()
    assert [name for name, _ in model.named_parameters()] == ["op.phi", "denoiser.weight"]
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (y, *model.parameters()))


@with_and_without_map
def test_the_same_call_gives_the_same_and_a_batch_what_its_images_give(sigma_map):
    state = torch.get_rng_state()
    options = {"preset": QUICK, "denoiser": smoothing, "sigma_map": sigma_map}
    y = OP(torch.stack([X, 1 - X]))
    together = alsb.recover(y, OP, **options)
    assert torch.equal(alsb.recover(y, OP, **options), together)
    assert psnr(alsb.recover(y[1], OP, **options), together[1]) > 70
    assert torch.equal(torch.get_rng_state(), state)


@with_and_without_map
def test_on_the_simulated_gpu(sigma_map):
    options = {"preset": QUICK, "denoiser": smoothing, "sigma_map": sigma_map, "noise_std": 0.02}
    expected = alsb.recover(OP(X), OP, **options)
    with simulated_cuda():
        result = alsb.recover(OP(X).to(CUDA), OP, **options)
        assert result.device == CUDA and psnr(result.cpu(), expected) > 60


@pytest.mark.parametrize(
    ("name", "is_random"),
    [("gaussian", True), ("pixels", True), ("scrambled", False), ("fourier", False)],
)
def test_messages_are_passed_only_behind_random_masks(name, is_random):
    op = OPERATORS[name]((32, 64))
    network = Tiny(1)
    alsb.recover(op(scene_for(op, (32, 64))), op, (32, 64), QUICK, denoiser=network, sigma_map=True)
    assert ((1, 4) in network.seen) == is_random


def cropping(images, sigma):
    return images[..., 1:]


def without_map(images, sigma):
    return images * (1 - sigma.view(len(images), 1, 1, 1))


class Broken(Tiny):
    def forward(self, images, sigma):
        super().forward(images, sigma)
        raise RuntimeError("its own fault")


def poisoning(images, sigma):
    return images * torch.nan


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoiser": cropping}, r"cropping must return .*\(1, 1, 24, 39\)"),
        ({"denoiser": poisoning}, "poisoning returned NaN"),
        ({"denoiser": Tiny(2)}, "Tiny takes neither 1 channel nor 3"),
        ({"denoiser": Broken(1)}, "Broken raised RuntimeError: its own fault$"),
        ({"denoiser": Broken(3)}, "Broken raised RuntimeError: its own fault$"),
        ({"denoiser": without_map, "sigma_map": True}, "raised .*is invalid.* sigma_map=True"),
        ({"sigma_map": True}, "none is given"),
    ],
)
def test_a_bad_denoiser_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        alsb.recover(OP(X), OP, preset=QUICK, **options)


def test_a_complex_image_is_refused_and_a_model_pickles():
    with pytest.raises(ValueError, match="real pictures"):
        alsb.recover(1j * OP(X), OP, denoiser=smoothing)
    model = pickle.loads(pickle.dumps(alsb.ALSB(OP, QUICK, denoiser=torch.nn.Identity())))
    assert isinstance(model.denoiser, torch.nn.Identity)


@needs_data("denoiser")
@pytest.mark.parametrize(
    "name", ["gaussian", "designed", "zigzag", "fourier", "pixels", "snapshot"]
)
def test_ffdnet_improves_on_the_preset(name):
    network = FFDNet(SHARED / "denoiser" / "ffdnet_grey.npz").requires_grad_(False)
    op = OPERATORS[name]((32, 64))
    x = scene_for(op, (32, 64))
    alone = psnr(alsb.recover(op(x), op, (32, 64), "fast"), x)
    result = alsb.recover(op(x), op, (32, 64), "fast", denoiser=network, sigma_map=True)
    assert psnr(result, x) > alone
