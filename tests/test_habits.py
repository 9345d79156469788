"""What people who work with NumPy and PyTorch expect to do."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import dct, patches, photo, psnr, python, randn, round_trip, short
from torch import nn

import alsb_torch as alsb

OP, X = alsb.BlockCS.gaussian(0.4, 8), photo(20, 24)
CALLS = {
    "op": (OP, X),
    "adjoint": (OP.adjoint, OP(X)),
    "recover": (lambda y: alsb.recover(y, OP, preset=short()), OP(X)),
    "ALSB": (alsb.ALSB(OP, short()), OP(X)),
    "baseline": (lambda y: alsb.baselines.tv(y, OP), OP(X)),
    "BlockCS": (lambda phi: alsb.BlockCS(phi)(X), OP.phi),
    "dictionary": (lambda atoms: round_trip(X, OP, short(dictionary=atoms)), dct()),
    "omp": (lambda *pair: alsb.omp(*pair, 640.0).values, patches(20), dct()),
    "ksvd": (lambda *pair: alsb.ksvd(*pair, 640.0, 1), patches(20), dct()),
    **{name: (getattr(alsb.metrics, name), X, X**2) for name in alsb.metrics.__all__},
}
FORMS = {
    "plain": lambda a: a,
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "reversed strides": lambda a: a[::-1].copy()[::-1],
    "Fortran, big-endian": lambda a: np.asfortranarray(a.astype(">f4")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CALLS)
def test_an_array_does_what_its_tensor_does(name, form):
    call, *tensors = CALLS[name]
    assert torch.equal(call(*(FORMS[form](t.numpy()) for t in tensors)), call(*tensors))


def test_integer_arrays_are_numbers_and_other_kinds_are_named():
    counts = np.arange(64, dtype=np.uint16).reshape(8, 8)
    assert torch.equal(OP(counts), OP(torch.arange(64.0).view(8, 8)))
    with pytest.raises(TypeError, match="x .*U5"):
        OP(counts.astype(str))
    with pytest.raises(ValueError, match="x .*masked"):
        OP(np.ma.masked_equal(counts, 3))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 100))
def test_masks_of_any_shape_and_number_measure_as_a_convolution(height, width, count):
    weight, x = randn(count, 1, height, width).double(), randn(1, 3 * height, 2 * width).double()
    expected = torch.conv2d(x, weight, stride=(height, width)).movedim(0, -1)
    for op in (alsb.BlockCS(weight), alsb.BlockCS(weight[:, 0])):
        torch.testing.assert_close(op(x[0]), expected)
        torch.testing.assert_close((x * op.adjoint(expected)).sum(), expected.square().sum())


@pytest.mark.parametrize("method", ["fast", "best", "paper", "dwt", "tv", "mh", "cos"])
@pytest.mark.parametrize(("shape", "least"), [((80, 8, 20), 25), ((200, 6, 20), 50)])
def test_oblong_and_surplus_masks_recover(method, shape, least):
    op, x = alsb.BlockCS(randn(*shape) > 0), photo(30, 45)
    if method in alsb.PRESETS:
        assert psnr(round_trip(x, op, short(method, 8)), x) > least
    else:
        assert psnr(getattr(alsb.baselines, method)(op(x), op, x.shape), x) > least


@pytest.mark.parametrize("view", [lambda w: w, lambda w: w.flatten(1)])
def test_a_convolution_trains_through_its_operator(view):
    convolution = nn.Conv2d(1, 16, 8, 8, bias=False)
    op = alsb.BlockCS(view(convolution.weight))
    optimiser = torch.optim.SGD(convolution.parameters(), 1.0)
    for _ in range(2):
        optimiser.zero_grad()
        (round_trip(X, op, short()) - X).square().mean().backward()
        assert convolution.weight.grad.abs().sum() > 0
        optimiser.step()
        torch.testing.assert_close(op(X[:16]), convolution(X[None, :16]).movedim(0, -1))


def test_the_parameter_is_the_convolutions_own():
    convolution = nn.Conv2d(1, 16, 8, 8, bias=False)
    model = alsb.ALSB(alsb.BlockCS(convolution.weight))
    assert model.op.phi is convolution.weight is next(model.parameters())
    with pytest.raises(ValueError, match=r"movedim\(-3, -1\)"):
        model(convolution(X[None]))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.alsb = alsb.ALSB(alsb.BlockCS(nn.Parameter(OP.phi.clone())), short("best"))

    def forward(self, x):
        return 2 * self.alsb(self.alsb.op(x / 2), x.shape)


def test_compiling_leaves_the_recovery_alone():
    model, graphs, found = Network(), [], []

    def backend(graph, inputs):
        graphs.append([node.target.__name__ for node in graph.graph.nodes if "call" in node.op])
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    for call in (model, torch.compile(model, backend=backend)):
        x = X.clone().requires_grad_()
        result = call(x)
        found.append([result, *torch.autograd.grad(result.square().sum(), (x, model.alsb.op.phi))])
    assert all(map(torch.equal, *found)) and graphs == [["truediv"], ["mul"]]


def test_recovering_does_not_load_the_compiler():
    code = """
import sys, torch, alsb_torch as alsb
op = alsb.BlockCS.gaussian(0.5, 4)
alsb.recover(op(torch.eye(8)), op, preset="fast", backend="torch")
print("torch._dynamo" in sys.modules)
"""
    assert python("-c", code).stdout == "False\n"


@pytest.mark.parametrize("call", [OP, lambda x: alsb.metrics.psnr(x, x)])
def test_colour_on_the_last_axis_is_not_silent(call):
    with pytest.warns(UserWarning, match=r"20 images of 24x3.*movedim\(-1, -3\)") as caught:
        call(np.zeros((20, 24, 3)))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for shape in ((3, 20, 24), (20, 3), (3, 20, 3)):
            call(torch.zeros(shape))
