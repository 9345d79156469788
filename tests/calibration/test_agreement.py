"""Plain mistakes come out right, or get a warning that names their cause."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scanner import PLANE, coil_maps, head, lines, scan
from support import moving_photo, photo, psnr, randn

import alsb_torch as alsb

X = photo(128, 128, 40, 60)
SMALL = X[::2, ::2]
BINARY = (randn(100, 16, 16) > 0).float()
QUICK = {"preset": "fast", "iterations": 1}
SEEDED = {
    "blocks": lambda seed: alsb.BlockCS.gaussian(0.25, 16, seed),
    "scrambled": lambda seed: alsb.ScrambledCS(X.shape, 0.25, seed),
    "hadamard": lambda seed: alsb.HadamardCS(X.shape, 0.25, "scrambled", seed),
}


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", SEEDED)
def test_another_seed_is_told_from_heavy_noise(name):
    op, other = SEEDED[name](0), SEEDED[name](1)
    y = op(X)
    assert "seed" in warnings_of(alsb.solve, y, other, **QUICK)
    assert "seed" in warnings_of(alsb.solve, y, other, calibration=alsb.Calibration(), **QUICK)
    assert not warnings_of(alsb.solve, y + 25 / 255 * randn(*y.shape), op, **QUICK)


def test_recover_checks_only_with_auto():
    y, other = SEEDED["blocks"](0)(SMALL), SEEDED["blocks"](1)
    config = alsb.preset("fast", other, iterations=1)
    assert "seed" in warnings_of(alsb.recover, y, other, None, config, "auto")
    assert "seed" not in warnings_of(alsb.recover, y, other, None, config)


@pytest.mark.parametrize(
    ("shown", "stored", "cause", "remedy"),
    [
        (BINARY, 2 * BINARY - 1, "were 0 and 1", 1),
        (2 * BINARY - 1, BINARY, "were ±1", -0.5),
        (1 - BINARY, BINARY, "inverted", -1),
    ],
)
def test_a_wrong_zero_of_the_masks_names_its_remedy(tmp_path, shown, stored, cause, remedy):
    path = tmp_path / "run.npz"
    np.savez(path, y=20 + 3 * alsb.BlockCS(shown)(SMALL), masks=stored)
    said = warnings_of(alsb.solve, alsb.load(path), **QUICK)
    assert cause in said and f"--phi-offset {remedy})" in said
    mended = alsb.solve(alsb.load(path, phi_offset=remedy), preset="fast").image
    assert np.corrcoef(mended.ravel(), SMALL.ravel())[0, 1] > 0.95


@given(st.integers(0, 160), st.integers(0, 160), st.floats(-1e3, 1e3), st.sampled_from([0, 0.1]))
def test_right_masks_get_no_warning(top, left, offset, noise):
    op = alsb.BlockCS(BINARY)
    y = op(photo(64, 64, top, left) + noise * randn(64, 64))
    assert not warnings_of(alsb.calibrate, y + offset, op, noise_std=0)


MAPS = coil_maps(4, (64, 64))
LINES = lines((64, 64), step=2, middle=16)
KSPACE = scan(head((64, 64))) * LINES


@pytest.mark.parametrize(
    "maps",
    [MAPS.conj(), MAPS.mT, MAPS.roll(20, -1), MAPS.flip(0)],
    ids=["conjugated", "transposed", "shifted", "reversed"],
)
def test_wrong_coil_maps(maps):
    assert "--find-maps" in warnings_of(alsb.solve, KSPACE, alsb.KSpaceCS(LINES, maps), **QUICK)


def test_the_files_maps_can_be_passed_over(tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=KSPACE, maps=MAPS.flip(0))
    result = alsb.solve(alsb.load(tmp_path / "scan.npz", find_maps=True), preset="fast")
    assert psnr(result.image.abs(), head((64, 64)).abs()) > 30


@pytest.mark.parametrize("coils", [1, 4])
def test_kspace_that_is_not_centred(coils):
    y = torch.fft.ifftshift(scan(head((64, 64)), coils) * LINES, PLANE)
    op = alsb.KSpaceCS(torch.fft.ifftshift(LINES), MAPS if coils > 1 else None)
    assert "not centred" in warnings_of(alsb.solve, y, op, **QUICK)


CLIP = moving_photo(8, (96, 96))
STRIP = randn(96, 106) > 0
SLIDING = torch.stack([STRIP[:, step : step + 96] for step in range(9)]).float()
CAMERA = alsb.SnapshotCS(SLIDING[:8])


@pytest.mark.parametrize("masks", [SLIDING[1:], SLIDING[:7]], ids=["late", "one short"])
def test_masks_out_of_step(masks):
    assert "one short" in warnings_of(alsb.solve, CAMERA(CLIP), alsb.SnapshotCS(masks), **QUICK)


def test_a_shots_dark_level_is_found():
    assert alsb.calibrate(CAMERA(CLIP), CAMERA).offset == 0
    assert alsb.calibrate(CAMERA(CLIP) + 0.5, CAMERA).offset == pytest.approx(0.5, rel=0.03)
    assert "--offset 0." in warnings_of(alsb.solve, CAMERA(CLIP) + 0.5, CAMERA, offset=0, **QUICK)


def test_saturated_pixels_are_left_out():
    shot = CAMERA(CLIP)
    shot = shot.clamp(max=shot.quantile(0.9))
    with pytest.warns(UserWarning, match="saturated"):
        left_out = alsb.solve(shot, CAMERA, preset="fast").image
    kept = alsb.solve(shot, CAMERA, preset="fast", keep_clipped=True).image
    assert psnr(left_out, CLIP) > psnr(kept, CLIP) + 3


def test_a_real_cameras_shot_may_lack_pixels(tmp_path):
    masks = 0.2 + 0.6 * SLIDING[:8, :48, :48]
    shot = (CLIP[:, :48, :48] * masks).sum(0)
    scores = []
    for meas in (shot, shot.masked_fill(randn(48, 48) > 2, torch.nan)):
        np.savez(tmp_path / "shot.npz", meas=meas, mask=masks)
        result = alsb.solve(alsb.load(tmp_path / "shot.npz"), preset="fast")
        scores.append(psnr(result.image, CLIP[:, :48, :48]))
    assert scores[1] > scores[0] - 1


@pytest.mark.parametrize("masks", [BINARY, randn(100, 16, 16)], ids=["binary", "gaussian"])
def test_clipped_readings_are_found_and_left_out(masks):
    op = alsb.BlockCS(masks)
    y = op(SMALL)
    clean = alsb.solve(y, op, preset="fast")
    assert clean.calibration.floor is None and clean.calibration.ceiling is None
    ceiling = float(y.quantile(0.95))
    found = alsb.solve(y.clamp(max=ceiling), op, preset="fast")
    assert found.calibration.ceiling == ceiling
    assert psnr(found.image, SMALL) > psnr(clean.image, SMALL) - 2


def test_a_white_area_is_not_taken_for_clipping():
    op = alsb.BlockCS(BINARY)
    assert alsb.calibrate(op((3 * SMALL).clamp(max=1).round()), op).ceiling is None
