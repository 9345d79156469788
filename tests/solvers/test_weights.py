"""A noise level for each reading, and NaN as a missing one."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_list import OPERATORS, each_operator, scene_for
from support import photo, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.solvers.weights import noise_and_weights

X = photo(48, 48)
BLOCKS = alsb.BlockCS.gaussian(0.5, 16)
SIZE = (16, 32)


def some_of(y, seed=0):
    """Flag about a tenth of the entries of y, but not its first few, which may be the coarse."""
    flags = randn(*y.shape, seed=seed) > 1.3
    flags.view(-1)[:8] = False
    return flags


@each_operator
def test_a_missing_reading_is_one_of_infinite_noise_whatever_it_reads(name):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)
    y = op(x)
    config = short(made_for=op.signal.family)
    is_bad = some_of(y)
    missing = alsb.recover(y.masked_fill(is_bad, torch.nan), op, SIZE, config)
    stds = torch.where(is_bad, torch.inf, 0.0)
    wild = alsb.recover(y.masked_fill(is_bad, 7), op, SIZE, config, noise_std=stds)
    assert psnr(wild, missing) > 50
    kept = ~is_bad & (y != 0)
    assert (op(missing) - y)[kept].norm() < 0.05 * y[kept].norm()


@pytest.mark.parametrize("op", [BLOCKS, alsb.ScrambledCS(X.shape, 0.5)], ids=["blocks", "whole"])
def test_weights_beat_the_best_single_level(op):
    y = op(X)
    stds = torch.where(some_of(y), 0.3, 0.003)
    y = y + stds * randn(*y.shape, seed=1)
    levels = [0.03, 0.1, stds]
    *single, weighted = (psnr(alsb.recover(y, op, None, "fast", 1.0, each), X) for each in levels)
    assert weighted > max(single) + 3


def test_equal_levels_are_one_number():
    y = BLOCKS(X)
    of_tensor = alsb.recover(y, BLOCKS, None, short(), noise_std=torch.full((128,), 0.125))
    assert torch.equal(of_tensor, alsb.recover(y, BLOCKS, None, short(), noise_std=0.125))


def test_each_image_of_a_batch_has_its_own_gaps():
    y = BLOCKS(torch.stack([X, X.T]))
    y = y.masked_fill(some_of(y), torch.nan)
    together = alsb.recover(y, BLOCKS, None, short())
    assert torch.equal(together[1], alsb.recover(y[1], BLOCKS, None, short()))


def test_a_missing_reading_has_no_gradient():
    y = BLOCKS(X)
    is_missing = some_of(y)
    y = y.masked_fill(is_missing, torch.nan).requires_grad_()
    alsb.recover(y, BLOCKS, None, short()).square().sum().backward()
    assert not y.grad[is_missing].any() and y.grad[~is_missing].abs().min() > 0


@pytest.mark.parametrize("method", ["dwt", "tv", "mh", "cos"])
def test_baselines_take_gaps(method):
    y = BLOCKS(X)
    recover = getattr(alsb.baselines, method)
    with_gaps = recover(y.masked_fill(some_of(y), torch.nan), BLOCKS)
    assert psnr(with_gaps, X) > psnr(recover(y, BLOCKS), X) - 2.5


def test_the_papers_preset_takes_gaps():
    y = BLOCKS(X)
    config = short("paper")
    with_gaps = alsb.recover(y.masked_fill(some_of(y), torch.nan), BLOCKS, None, config)
    assert psnr(with_gaps, X) > psnr(alsb.recover(y, BLOCKS, None, config), X) - 2.5


def test_solve_takes_weights_in_any_units():
    y = BLOCKS(X)
    stds = torch.where(some_of(y), 0.3, 0.003)
    y = y + stds * randn(*y.shape, seed=1)
    told = alsb.recover(y, BLOCKS, None, "fast", noise_std=stds)
    result = alsb.solve(40 * y, BLOCKS, preset="fast", noise_std=40 * stds)
    assert psnr(result.image / 40, X) > psnr(told, X) - 1


@given(st.lists(st.floats(1, 9), min_size=2, max_size=20), st.floats(1e-9, 1e9))
def test_weights_make_all_noise_equal(stds, unit):
    stds = unit * torch.tensor(stds, dtype=torch.float64)
    level, weights = noise_and_weights(stds, torch.zeros_like(stds))
    weights = torch.ones_like(stds) if weights is None else weights
    torch.testing.assert_close(weights * stds / level, torch.ones_like(stds))
    assert float(weights.square().mean()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("stds", "message"),
    [(torch.ones(5), "broadcast"), (-torch.ones(128), "0 or more"), (torch.ones(128) / 0, "inf")],
)
def test_bad_levels_are_named(stds, message):
    with pytest.raises(ValueError, match=f"noise_std.*{message}"):
        alsb.recover(BLOCKS(X), BLOCKS, noise_std=stds)
