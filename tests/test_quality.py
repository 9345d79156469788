"""The quality targets, on the research images. benchmarks/quality.py measures the rest."""

import json
import statistics

import pytest
from support import SHARED, needs_data, psnr, randn, read_grey, round_trip

import alsb_torch as alsb
from alsb_torch.datasets import PaperImages, SamplingMatrices, Set11
from alsb_torch.evaluation import published


def scores(dataset, op, preset):
    return [psnr(round_trip(x, op, preset), x) for x in map(read_grey, dataset(SHARED).files)]


@needs_data("paper")
@pytest.mark.parametrize(("subrate", "goal"), [(0.2, 31.6), (0.3, 35.2), (0.4, 38.0)])
def test_the_papers_images(subrate, goal):
    op, (*cells, mean) = alsb.BlockCS.gaussian(subrate), published.PSNR[subrate]["paper"]
    assert statistics.fmean(scores(PaperImages, op, "fast")) >= mean
    ours = scores(PaperImages, op, "balanced")
    assert statistics.fmean(ours) >= goal
    assert all(a > b for a, b in zip(ours, cells, strict=True))


@needs_data("set11", "phi")
@pytest.mark.parametrize(
    ("preset", "subrate", "goal"),
    [
        ("fast", 0.1, 26.64),
        ("fast", 0.4, 35.97),
        ("balanced", 0.04, 21.32),
        ("balanced", 0.25, 33.6),
    ],
)
def test_set11(preset, subrate, goal):
    assert statistics.fmean(scores(Set11, SamplingMatrices(SHARED, [subrate])[0], preset)) >= goal


@needs_data("paper")
def test_knowing_the_noise_is_worth_one_and_a_half_decibels():
    op, gains = alsb.BlockCS.gaussian(0.3), []
    for x in map(read_grey, PaperImages(SHARED).files):
        y = op(x) + 10 / 255 * randn(*op(x).shape)
        told, untold = (psnr(alsb.recover(y, op, noise_std=n), x) for n in (10 / 255, 0))
        gains.append(told - untold)
    assert statistics.fmean(gains) >= 1.5


@needs_data("paper")
@pytest.mark.parametrize("name", ["dwt", "tv", "mh", "cos"])
def test_no_baseline_is_weak(name):
    op, method = alsb.BlockCS.gaussian(0.3), getattr(alsb.baselines, name)
    ours = [psnr(method(op(x), op), x) for x in map(read_grey, PaperImages(SHARED).files)]
    assert statistics.fmean(ours) >= published.PSNR[0.3][name][-1] - 0.3


@needs_data("set11", "phi")
def test_best_is_well_ahead_of_balanced():
    x, op = read_grey(SHARED / "set11" / "boats.tif"), SamplingMatrices(SHARED, [0.25])[0]
    assert psnr(round_trip(x, op, "best"), x) > psnr(round_trip(x, op, "balanced"), x) + 0.4


@needs_data("colour", "photos", "phi")
@pytest.mark.parametrize(
    ("folder", "flags", "goal"),
    [
        ("colour", ("--joint-colour", "--subrates", 0.1), 29.8),
        ("photos", ("--phi", SHARED / "phi", "--subrates", 0.25, "--preset", "fast"), 30.95),
    ],
)
def test_photographs_by_the_command(folder, flags, goal, alsb_command):
    rows = alsb_command("evaluate", SHARED / folder, *flags, "--json").out.splitlines()
    assert statistics.fmean(json.loads(row)["psnr"] for row in rows) >= goal
