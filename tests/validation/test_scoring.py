"""``validate`` scores a method by readings that it does not get."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_list import OPERATORS, each_operator, scene_for
from support import photo, randn

import alsb_torch as alsb

X = photo(96, 96)
OP = alsb.BlockCS.gaussian(0.3)
SIZE = (32, 32)


@each_operator
def test_the_method_gets_fewer_readings_that_fit_its_operator(name):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)

    def oracle(y, fewer, size):
        assert size == SIZE and 0.6 < y.count_nonzero() / op(x).count_nonzero() < 1
        torch.testing.assert_close(y, fewer(x), atol=1e-4 * float(y.abs().max()), rtol=0)
        return x

    assert alsb.validate(oracle, op(x), op, SIZE) > 80


@given(st.floats(0.01, 0.3), st.floats(-9, 9), st.sampled_from([1, -1]))
def test_white_error_scores_its_psnr_whatever_the_offset_and_the_sign(error, offset, sign):
    image = X + error * randn(96, 96, seed=3)
    score = alsb.validate(lambda *_: image, offset + sign * OP(X), OP)
    assert float(score) == pytest.approx(float(alsb.metrics.psnr(image, X)), abs=1)


def test_it_finds_the_better_level_of_noise():
    y = OP(X) + 0.08 * randn(3, 3, 307)
    methods = [partial(alsb.recover, preset="fast", noise_std=each) for each in (0, 0.08)]
    untold, told = (alsb.validate(method, y, OP) for method in methods)
    assert told > untold


def test_each_image_has_a_score():
    images = torch.stack([X, X.T])
    errors = torch.tensor([0.1, 0.01])[:, None, None] * randn(96, 96)
    scores = alsb.validate(lambda *_: images + errors, OP(images), OP)
    assert scores.tolist() == pytest.approx([20, 40], abs=1)


@pytest.mark.parametrize(
    ("method", "message"),
    [("best", "must be a function"), (lambda *_: X[1:], "95x96"), (lambda *_: X / 0, "result")],
)
def test_a_bad_method_is_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        alsb.validate(method, OP(X), OP)
