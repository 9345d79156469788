"""What people train through a recovery, and the other kinds of derivative."""

import pytest
import torch
from scanner import coil_maps, with_phase
from support import photo, psnr, randn, short
from torch import nn
from torch.autograd import forward_ad

import alsb_torch as alsb
from alsb_torch.deepinv import ALSBReconstructor
from alsb_torch.sparse.dictionaries import overcomplete_dct

SIZE = 16, 16
X = photo(*SIZE).double()
OP = alsb.BlockCS.gaussian(0.4, 8)
Y = OP(X)
DIRECTION = randn(*Y.shape).double()


def loss(y):
    return alsb.recover(y, OP, preset=short(iterations=3)).square().sum()


def test_the_jvp_of_autograd_is_the_gradient_along_the_direction():
    y = Y.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(y), y)
    _, slope = torch.autograd.functional.jvp(loss, Y, DIRECTION)
    assert float(slope) == pytest.approx(float((gradient * DIRECTION).sum())) and slope != 0


def test_omp_has_its_second_derivative():
    signals, atoms = (randn(*shape).double().requires_grad_() for shape in ((3, 5), (7, 5)))
    assert torch.autograd.gradgradcheck(
        lambda *given: alsb.omp(*given, 0, 2).values, (signals, atoms)
    )


def by_dual_numbers():
    with forward_ad.dual_level():
        return loss(forward_ad.make_dual(Y, DIRECTION))


@pytest.mark.parametrize(
    "call",
    [
        by_dual_numbers,
        lambda: torch.func.jvp(loss, (Y,), (DIRECTION,)),
        lambda: torch.func.grad(loss)(Y),
        lambda: torch.func.vjp(loss, Y),
        lambda: torch.vmap(loss)(Y[None]),
        lambda: torch.func.jacfwd(lambda y: alsb.baselines.tv(y, OP))(Y),
        lambda: torch.func.jvp(lambda x: alsb.omp(x, torch.eye(16)).values, (X,), (X,)),
    ],
)
def test_other_modes_are_refused_with_what_works(call):
    with pytest.raises(NotImplementedError, match="use backward"):
        call()


MASKED = {
    "pixels": (alsb.PixelCS, X),
    "fourier": (alsb.FourierCS, X),
    "k-space": (alsb.KSpaceCS, with_phase(X)),
    "coils": (lambda mask: alsb.KSpaceCS(mask, coil_maps(2, SIZE)), with_phase(X)),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_soft_mask_weighs_the_readings_and_has_its_adjoint(name):
    make, x = MASKED[name]
    mask = randn(*SIZE).sigmoid().double()
    op = make(mask)
    y = op(x)
    torch.testing.assert_close(y, mask * make(torch.ones(SIZE))(x))
    v = randn(*y.shape, dtype=y.dtype)
    torch.testing.assert_close((v.conj() * y).sum().real, (op.adjoint(v).conj() * x).sum().real)
    assert psnr(alsb.solve(y, op, preset="fast", check=True).image.abs(), X) > 30


@pytest.mark.parametrize("is_binary", [True, False])
@pytest.mark.parametrize("name", MASKED)
def test_a_mask_that_is_a_parameter_is_trained(name, is_binary):
    make, x = MASKED[name]
    values = (randn(*SIZE) + 0.5).sigmoid().index_fill(0, torch.tensor([0, 8]), 1)
    mask = nn.Parameter(values.round() if is_binary else values)
    model = alsb.ALSB(make(mask), short(iterations=2), noise_std=0.02)
    assert model.op.mask is mask and list(model.parameters()) == [mask]
    (model(model.op(x)) - x).abs().square().sum().backward()
    assert mask.grad.isfinite().all() and mask.grad.count_nonzero() > 50


def test_a_dictionary_that_is_a_parameter_gets_its_exact_gradient():
    atoms = nn.Parameter(overcomplete_dct(4, 25).double())
    model = alsb.ALSB(OP, alsb.preset("fast", OP, dictionary=atoms, iterations=2))
    assert list(model.parameters()) == [atoms]
    (model(Y) - X).square().sum().backward()
    step = 1e-7 * randn(*atoms.shape).double()
    losses = []
    with torch.no_grad():
        for factor in (1, -2):
            atoms += factor * step
            losses.append(float((model(Y) - X).square().sum()))
    assert losses[0] - losses[1] == pytest.approx(2 * float((atoms.grad * step).sum()), rel=0.01)


def test_the_reconstructor_registers_its_denoiser():
    network = nn.Conv2d(1, 1, 1)
    model = ALSBReconstructor(denoiser=network).double()
    assert list(model.parameters()) == list(network.parameters())
    assert network.weight.dtype == torch.float64


@pytest.mark.parametrize("units", [{"data_range": 255}, {"data_range": "auto"}])
def test_a_start_is_where_the_loop_begins(units):
    x = 255 * torch.stack([X, X.T])
    start = x.clone().requires_grad_()
    seen = []
    options = {"preset": short(iterations=1, sigma=(4.0, 4.0)), **units}
    refined = alsb.recover(OP(x), OP, start=start, callback=seen.append, **options)
    torch.testing.assert_close(seen[0].start, x)
    assert (
        psnr(refined / 255, x / 255) > psnr(alsb.recover(OP(x), OP, **options) / 255, x / 255) + 3
    )
    refined.sum().backward()
    assert start.grad.any()


@pytest.mark.parametrize(
    ("start", "message"), [(X[1:], "result's shape"), (X * 1j, "complex"), (X / 0, "finite")]
)
def test_a_wrong_start_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        alsb.recover(Y, OP, start=start)
