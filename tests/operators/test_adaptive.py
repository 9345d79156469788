"""Adaptive sampling."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from simulation import CUDA, simulated_cuda
from support import colour_photo, photo, portrait, psnr, randn

import alsb_torch as alsb
from alsb_torch.evaluation.store import fingerprint

SIZE = 70, 90
X = photo(*SIZE, 60, 80)
acquire = alsb.AdaptiveCS.acquire
sides = st.integers(1, 60)


@given(sides, sides, st.sampled_from([1, 3]), st.floats(0.002, 1), st.sampled_from([0, 1]))
def test_the_rows_are_orthonormal_and_the_decoder_finds_them(
    height, width, channels, subrate, gain
):
    x = gain * randn(channels, height, width).squeeze(0)
    op, y = acquire(x, subrate)
    assert len(y) == max(int(subrate * x.numel() + 1e-6), 1) == len(op.picks.unique())
    assert torch.equal(op(x), y)
    torch.testing.assert_close(op(op.adjoint(y)), y, atol=1e-4, rtol=0)
    again = alsb.AdaptiveCS.from_readings(y.double().numpy(), (height, width), channels=channels)
    assert torch.equal(again.picks, op.picks)


@pytest.mark.parametrize("x", [X, colour_photo(40, 50)], ids=["grey", "colour"])
def test_an_instrument_gets_few_rounds_and_its_readings_decide(x):
    shown = []

    def camera(patterns):
        shown.append(patterns)
        return (patterns * x).flatten(1).sum(1) + 0.01 * randn(len(patterns))

    size = x.shape[-2:]
    op, y = acquire(camera, 0.2, size=size, channels=3 if x.ndim == 3 else 1)
    assert len(shown) <= 20 and sum(map(len, shown)) == len(y) == int(0.2 * x.numel())
    torch.testing.assert_close(torch.cat(shown), op.adjoint(torch.eye(len(y))), atol=1e-5, rtol=0)
    for units in (1, 255):
        assert torch.equal(alsb.AdaptiveCS.from_readings(units * y, size, 0.2).picks, op.picks)


def test_a_gpu_makes_the_same_choice():
    expected, _ = acquire(X, 0.2, noise_std=0.01)
    with simulated_cuda():
        op, y = acquire(X.to(CUDA), 0.2, noise_std=0.01)
        again = alsb.AdaptiveCS.from_readings(y, SIZE)
        assert y.device == again.picks.device == CUDA
        assert op.picks.tolist() == again.picks.tolist() == expected.picks.tolist()


def test_a_choice_depends_only_on_earlier_readings():
    op, y = acquire(X, 0.3)
    changed = torch.cat([y[:1000], 3 * y[1000:].flip(0)])
    picks = alsb.AdaptiveCS.from_readings(changed, SIZE).picks
    assert torch.equal(picks[:1000], op.picks[:1000]) and not torch.equal(picks, op.picks)


def test_stored_readings_keep_their_meaning():
    y = torch.arange(1, 301) * 7919 % 1009 - 500.0
    op = alsb.AdaptiveCS.from_readings(y, (30, 41))
    assert fingerprint(op.picks.tolist()) == "3e4aa074d57944d65601df478ea1335a"
    assert op.adjoint(y)[::13, 14].tolist() == pytest.approx([-9.98, -80.69, 33.77], abs=0.01)


def test_the_readings_go_where_the_detail_is():
    x = torch.cat([torch.full((64, 64), 0.5), photo(64, 64)], 1)
    density = acquire(x, 0.25)[0].density
    assert float(density.mean()) == pytest.approx(0.25)
    assert density[:, 64:].mean() > 5 * density[:, :48].mean()


@pytest.mark.parametrize("noise_std", [0, 5 / 255])
def test_it_beats_scrambled_sampling(noise_std):
    operators = [partial(acquire, subrate=0.2), lambda size: alsb.ScrambledCS(size, 0.2)]
    rows = alsb.evaluate(["fast"], [photo(128, 128, 40, 60)], operators, noise_std=noise_std)
    assert [row["operator"] for row in rows] == ["adaptive", "scrambled"]
    assert rows[0]["psnr"] > rows[1]["psnr"] + 1


def test_clean_readings_are_not_taken_for_noise():
    op, y = acquire(X, 0.4)
    assert psnr(alsb.solve(y, op).image.cpu(), X) > psnr(alsb.recover(y, op), X) - 0.3


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_the_command_samples_stores_checks_and_draws(mode, alsb_command):
    portrait().crop((80, 60, 170, 130)).convert(mode).save("a.png")
    flags = ("--operator", "adaptive", "--subrate", 0.3)
    alsb_command("sample", "a.png", *flags, "--noise-std", 0.004)
    options = ("--preset", "fast", "--reference", "a.png", "--check", "--json")
    done = alsb_command("recover", "a.npz", *options, "--figure", "f.png", "-o", "b.png")
    found = json.loads(done.out)
    assert found["psnr"] > 30 and abs(found["estimated_psnr"] - found["psnr"]) < 3
    assert Path("f.png").exists() and not found["warnings"]

    stored = alsb.load("a.npz")
    np.save("y.npy", stored.y)
    bare = alsb.load("y.npy", operator="adaptive", size=SIZE, subrate=0.3)
    assert torch.equal(bare.op.picks, stored.op.picks)
    assert psnr(alsb.solve(bare, "fast").image, alsb.solve(stored, "fast").image) > 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: acquire(X.expand(2, -1, -1)), "one image"),
        (lambda: acquire(X * torch.nan), "finite"),
        (lambda: acquire(lambda patterns: patterns.sum()), "size="),
        (lambda: acquire(lambda patterns: patterns.sum(), size=SIZE), "one reading for each"),
        (lambda: alsb.AdaptiveCS.from_readings(randn(50), SIZE, 0.1), "630 readings"),
        (lambda: alsb.AdaptiveCS(SIZE, torch.tensor([3, 3])), "different coefficients"),
        (lambda: alsb.AdaptiveCS(SIZE, torch.tensor([10**6])), "different coefficients"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
