"""Channels that are measured and recovered together."""

import json
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_list import OPERATORS, each_joint_operator
from PIL import Image
from support import colour_photo, portrait, psnr, randn, round_trip, short
from torch.autograd import gradcheck

import alsb_torch as alsb
from alsb_torch import plots

PICTURE = portrait().crop((90, 70, 160, 130))
X = colour_photo(60, 70, top=70, left=90)  # the same crop
SIZE = X.shape[1:]


def pooled(result, x=X):
    """Return the PSNR of the three channels' errors taken together."""
    return psnr(result.flatten(-3, -2), x.flatten(-3, -2))


@each_joint_operator
@given(st.integers(1, 20), st.integers(5, 20), st.sampled_from([(), (2,), (0,), (1, 2)]))
def test_the_adjoint_is_exact_at_any_size(name, height, width, leading):
    op = OPERATORS[name]((height, width))
    x = randn(*leading, 3, height, width).double()
    y = randn(*op(x).shape, seed=1).double()
    torch.testing.assert_close((op(x) * y).sum(), (x * op.adjoint(y, (height, width))).sum())
    assert op.adjoint(y, (height, width)).shape == x.shape and op.subrate <= 1 / 3


def test_a_weight_measures_as_its_convolution():
    weight = randn(10, 3, 4, 6)
    x = randn(2, 3, 8, 18)
    expected = torch.conv2d(x, weight, stride=(4, 6)).movedim(1, -1)
    torch.testing.assert_close(alsb.BlockCS(weight)(x), expected)
    with pytest.raises(ValueError, match=r"\(\.\.\., 3, H, W\)"):
        alsb.BlockCS(weight)(x[0, 0])


@each_joint_operator
@pytest.mark.parametrize("preset", ["fast", "best"])
def test_together_beats_apart(name, preset):
    op = OPERATORS[name](SIZE)
    config = short(preset, 20)
    apart = (
        alsb.BlockCS.gaussian(0.25, 8) if isinstance(op, alsb.BlockCS) else alsb.ScrambledCS(SIZE)
    )
    assert pooled(round_trip(X, op, config)) > pooled(round_trip(X, apart, config)) + 2


@each_joint_operator
def test_noise_told_or_found_helps(name):
    op = OPERATORS[name](SIZE)
    noise = 0.06 * op.bind(op(X), SIZE)[0].sampling.gain
    y = op(X) + noise * randn(*op(X).shape, seed=3)
    untold = pooled(alsb.recover(y, op, SIZE, "fast"))
    told = pooled(alsb.recover(y, op, SIZE, "fast", noise_std=noise))
    found = pooled(alsb.recover(9 - 7 * y, op, SIZE, "fast", "auto", "auto") / 7)
    assert told > untold + 0.5 and found > told - 0.5


def test_channelwise_masks_give_what_general_ones_give():
    op = OPERATORS["joint gaussian"](SIZE)
    seen = []
    general = alsb.BlockCS(torch.nn.Parameter(op.phi.clone()))
    x = torch.stack([X, X.flip(0)]).double()
    results = [
        round_trip(x, o, short(iterations=1), noise_std=0.02, callback=seen.append)
        for o in (op, general)
    ]
    torch.testing.assert_close(seen[0].start, seen[1].start, atol=1e-5, rtol=0)
    assert pooled(results[0], results[1].detach()) > 80
    results[1].square().sum().backward()
    assert general.phi.grad[op.phi == 0].any()


@each_joint_operator
def test_the_gradient_is_exact_with_cut_blocks(name):
    op = OPERATORS[name]((8, 9))
    config = short(iterations=2, dictionary="dct", clamp=False)
    y = op(X[:, 30:38, 30:39].double()).requires_grad_()
    assert gradcheck(lambda y: alsb.recover(y, op, (8, 9), config), y, fast_mode=True)


@each_joint_operator
def test_the_papers_method_is_for_grey_blocks(name):
    with pytest.raises(ValueError, match="one channel"):
        round_trip(X, OPERATORS[name](SIZE), "paper")


def test_the_command(alsb_command):
    def score(*line):
        return json.loads(alsb_command(*line, "--preset", "fast", "--json").out)["psnr"]

    Path("in").mkdir()
    PICTURE.save("in/a.png")
    alsb_command("sample", "in/a.png", "--joint-colour", "--subrate", 0.25, "--block-size", 32)
    joint = score("recover", "a.npz", "--reference", "in/a.png")
    assert joint == pytest.approx(
        score("evaluate", "in", "--joint-colour", "--subrates", 0.25), abs=0.01
    )
    assert joint > score("recover", "in/a.png", "--subrate", 0.25) + 2
    assert score("recover", "a.npz", "--gray", "--reference", "in/a.png", "--figure", "f.png") > 25
    assert Image.open("a_recovered.png").mode == "L"

    weight = randn(100, 3, 10, 10)
    bias = randn(100, seed=1)
    torch.save({"sampling.weight": weight, "sampling.bias": bias}, "net.pth")
    torch.save(torch.conv2d(X[None], weight, bias, 10), "features.pt")
    assert score("recover", "features.pt", "--phi", "net.pth", "--reference", "in/a.png") > 25


@pytest.mark.parametrize(
    ("flags", "plane", "title"),
    [((), 1, "atoms (green channel)"), (("--joint-colour",), 0, "atoms (brightness)")],
)
def test_the_figure_names_the_atoms_that_it_shows(flags, plane, title, alsb_command, monkeypatch):
    shown = []
    seen = []
    monkeypatch.setattr(plots, "show_atoms", lambda _, *drawn: shown.extend(drawn))
    PICTURE.save("a.png")
    alsb_command("recover", "a.png", "--preset", "fast", "--figure", "f.png", *flags)
    round_trip(X, alsb.BlockCS.gaussian(0.3, channels=3 if flags else 1), callback=seen.append)
    assert shown[1] == title and torch.equal(shown[0], seen[-1].dictionary[plane])
