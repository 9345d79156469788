"""Conjugate gradients, the probe and the held-out readings, against dense linear algebra."""

import pytest
import torch
from support import randn

import alsb_torch as alsb
from alsb_torch.calibration.holdout import Fold
from alsb_torch.operators.matrix_free.conditioning import probe
from alsb_torch.operators.matrix_free.conjugate_gradients import solve


def test_systems_are_solved_apart_and_stay_solved():
    root = randn(6, 6).double()
    matrix = root @ root.T + torch.eye(6)
    scales = torch.tensor([1.0, 1e-6, 0.0]).view(3, 1, 1)
    target = (scales * randn(3, 1, 6, seed=1).double()).requires_grad_()
    solution = solve(lambda x: x @ matrix, target, batch=3, steps=50)
    torch.testing.assert_close(solution @ matrix, target, rtol=1e-4, atol=0)
    solution.sum().backward()
    assert target.grad.isfinite().all()


@pytest.mark.parametrize(("second_gain", "steps"), [(3.0, 0), (1.0, 2)])
def test_the_probe_finds_the_singular_values(second_gain, steps):
    gains = torch.tensor([3.0, second_gain, 0.0, 0.0]).repeat(32)
    found = probe(lambda x: x * gains**2, (1, 128, 128), gains)
    assert found.subrate == pytest.approx(0.5, rel=0.05)
    assert found.gain == pytest.approx(((9 + second_gain**2) / 2) ** 0.5, rel=0.05)
    assert found.steps == steps


def test_folds_hold_out_different_readings_and_spare_the_coarsest():
    op = alsb.HadamardCS((32, 32), 0.25, "zigzag")
    readings, _ = op.bind(torch.zeros(op.count), None)
    held = torch.cat([Fold(readings, fold).held for fold in range(3)])
    assert len(held.unique()) == len(held) == 3 * op.count // 8
    assert held.min() >= 10
