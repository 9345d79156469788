"""An operator of its own for each image."""

import pytest
import torch
from support import photo, short

import alsb_torch as alsb

SIZE = 24, 32
IMAGES = torch.stack([photo(*SIZE, top, 100) for top in (70, 110, 150)])
MAKERS = {
    "blocks": lambda seed: alsb.BlockCS.gaussian(0.4, block_size=8, seed=seed),
    "pixels": lambda seed: alsb.PixelCS(torch.rand(SIZE, generator=torch.manual_seed(seed)) > 0.6),
}


@pytest.mark.parametrize("units", [{}, {"data_range": "auto"}])
@pytest.mark.parametrize("name", MAKERS)
def test_each_image_is_recovered_as_it_is_alone(name, units):
    operators = [MAKERS[name](seed) for seed in range(3)]
    op = alsb.PerImage(operators)
    x = torch.stack([IMAGES, IMAGES.flip(-1)], 1)  # with an axis of channels
    y = op(x)
    together = alsb.recover(y, op, SIZE, "fast", **units)
    for number, own in enumerate(operators):
        assert torch.equal(y[number], own(x[number]))
        assert torch.equal(op.adjoint(y, SIZE)[number], own.adjoint(y[number], SIZE))
        alone = alsb.recover(y[number], own, SIZE, "fast", **units)
        torch.testing.assert_close(together[number], alone, atol=1e-5, rtol=0)


def test_gradients_reach_every_matrix():
    phis = [MAKERS["blocks"](seed).phi.clone().requires_grad_() for seed in range(3)]
    op = alsb.PerImage(map(alsb.BlockCS, phis))
    result = alsb.recover(op(IMAGES), op, SIZE, short(iterations=2))
    (result - IMAGES).square().sum().backward()
    assert all(phi.grad.any() for phi in phis)


def test_refusals():
    op = alsb.PerImage(map(MAKERS["blocks"], range(3)))
    with pytest.raises(ValueError, match="each of the 3 operators"):
        op(IMAGES[:2])
    with pytest.raises(ValueError, match="of one kind"):
        alsb.PerImage(make(0) for make in MAKERS.values())
    for function in (
        alsb.solve,
        alsb.calibrate,
        lambda *given: alsb.validate(alsb.recover, *given),
    ):
        with pytest.raises(ValueError, match="with its own operator"):
            function(op(IMAGES), op, SIZE)
