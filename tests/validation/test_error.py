"""The estimate of a picture's error, against the true one."""

import json

import numpy as np
import pytest
import torch
from operator_list import OPERATORS, each_operator, scene_for
from PIL import Image
from scanner import head, lines, scan
from simulation import CUDA, simulated_cuda
from support import moving_photo, photo, portrait, psnr, randn
from trust import rank_correlation

import alsb_torch as alsb
from alsb_torch.runtime import devices

X = photo(128, 128, 40, 60)
BLOCKS = alsb.BlockCS.gaussian(0.25)
SCATTER = 1.5  # dB: three standard deviations of the estimate, for a picture of this size
QUICK = {"preset": "fast", "iterations": 2}
# These measure little or nothing of the finest detail in some direction.
CANNOT_TELL = {"designed", "natural", "sequency", "walsh", "zigzag", "cake", "repeated rows"}


def miss(result, truth):
    """Return by how many dB the estimated error exceeds the true one."""
    true_error = (result.image - truth).abs().square().mean()
    return float(10 * (result.error.square().mean() / true_error).log10())


@pytest.mark.parametrize("op", [BLOCKS, alsb.ScrambledCS(X.shape)], ids=["blocks", "whole"])
@pytest.mark.parametrize("noise", [0, 10 / 255])
def test_the_estimate_and_the_map_follow_the_true_error(op, noise):
    y = op(X)
    y = y + noise * randn(*y.shape)
    result = alsb.solve(y, op, preset="fast", check=True, data_range=1, noise_std=noise)
    assert float(result.psnr) == pytest.approx(psnr(result.image, X), abs=SCATTER)
    assert rank_correlation(result.error, result.image - X) > 0.65


def test_a_poor_method_is_told_from_a_good_one():
    results = [alsb.solve(BLOCKS(X), BLOCKS, check=True, method=each) for each in ("dwt", "alsb")]
    assert all(abs(miss(result, X)) < SCATTER for result in results)
    assert results[1].psnr > results[0].psnr + 1


@pytest.mark.parametrize(("coils", "step"), [(1, 3), (4, 2), (4, 4)])
def test_a_scan_is_judged_against_the_full_one(coils, step):
    kspace = scan(head((96, 96)), coils)
    y = kspace * lines((96, 96), step, middle=16)
    op = alsb.KSpaceCS.from_kspace(y)
    full = alsb.KSpaceCS(torch.ones(96, 96), op.maps).adjoint(kspace)
    assert abs(miss(alsb.solve(y, op, preset="fast", check=True), full)) < 2


def test_a_snapshot():
    clip = moving_photo(8, (64, 64))
    op = alsb.SnapshotCS(randn(8, 64, 64) > 0)
    result = alsb.solve(op(clip), op, preset="fast", check=True)
    assert result.psnr.shape == (8,) and abs(miss(result, clip)) < 2


@each_operator
def test_every_operator_gives_the_same_image_and_an_estimate_or_a_reason(name):
    size = (32, 32)
    op = OPERATORS[name](size)
    x = scene_for(op, size)
    options = {**QUICK, "data_range": 1, "noise_std": 0}
    result = alsb.solve(op(x), op, size, check=True, **options)
    assert torch.equal(result.image, alsb.solve(op(x), op, size, **options).image)
    if name in CANNOT_TELL:
        assert result.error is None and result.psnr is None
        assert any("cannot tell how good" in line for line in result.findings)
    else:
        assert result.error.shape == x.shape and result.psnr.shape == x.shape[:-2]
        assert abs(miss(result, x)) < 5  # from only some twenty held-out readings


@pytest.mark.parametrize("name", ["gaussian", "scrambled Hadamard", "coils", "snapshot"])
def test_a_gpu_gives_the_cpus_estimate(name, monkeypatch):
    op = OPERATORS[name]((16, 32))
    y = op(scene_for(op, (16, 32)))
    options = {**QUICK, "data_range": 1, "noise_std": 0, "check": True}
    expected = alsb.solve(y, op, **options)
    with simulated_cuda():
        monkeypatch.setattr(devices, "available", lambda: [CUDA, torch.device("cpu")])
        result = alsb.solve(y.to(CUDA), op, **options)
        assert result.error.device == CUDA
        torch.testing.assert_close(result.psnr.cpu(), expected.psnr, atol=0.1, rtol=0)


def test_each_image_of_a_batch_has_its_own_estimate_in_the_readings_units():
    images = torch.stack([X[:64], torch.linspace(0.2, 0.8, 128).expand(64, 128)])
    result = alsb.solve(5 - 300 * BLOCKS(images), BLOCKS, preset="fast", check=True)
    assert result.psnr[1] > result.psnr[0] + 10
    true_error = float((result.image[0] - 300 * images[0]).square().mean().sqrt())
    assert float(result.error[0].square().mean().sqrt()) == pytest.approx(true_error, rel=0.2)


def test_missing_readings_are_not_held_out():
    y = BLOCKS(X)
    y[randn(*y.shape) > 1] = torch.nan
    assert abs(miss(alsb.solve(y, BLOCKS, preset="fast", check=True), X)) < SCATTER


def test_the_command_reports_and_writes_it(alsb_command):
    portrait().crop((80, 60, 176, 156)).convert("L").save("a.png")
    flags = ("--preset", "fast", "--json", "--figure", "figure.png")
    done = alsb_command("recover", "a.png", *flags, "--error-map", "error.npy")
    record = json.loads(done.out)
    assert record["estimated_psnr"] == pytest.approx(record["psnr"], abs=1.5)
    of_map = -10 * np.log10(np.mean(np.load("error.npy") ** 2))
    assert of_map == pytest.approx(record["estimated_psnr"], abs=0.01)
    done = alsb_command("recover", "a.png", "--preset", "fast", "--error-map", "error.png")
    assert "estimated PSNR" in done.out and np.ptp(np.array(Image.open("error.png"))) > 100


def test_no_map_is_written_if_the_readings_cannot_tell(alsb_command, tmp_path):
    portrait().crop((100, 90, 132, 122)).convert("L").save("a.png")
    flags = ("--operator", "hadamard", "--preset", "fast", "--json", "--error-map", "error.npy")
    done = alsb_command("recover", "a.png", *flags)
    record = json.loads(done.out)
    assert done.status == 0 and record["estimated_psnr"] is None
    assert "is not written" in record["warnings"][0] and not (tmp_path / "error.npy").exists()
