"""White, offset, sign and noise from the readings."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from operator_list import OPERATORS, scene_for
from support import SHARED, needs_data, photo, psnr, randn, read_grey, short

import alsb_torch as alsb

OP, X = alsb.BlockCS.gaussian(0.3, 16), photo(96, 112)
Y = OP(X)
MASKS = alsb.BlockCS(randn(400, 32, 32) > 0)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.sampled_from([1, -1]), st.sampled_from([0, 0.2, -3, 1000]))
def test_any_gain_sign_and_offset_are_found(exponent, sign, offset):
    gain = 10**exponent
    y = gain * (sign * Y.double() + offset)
    found = alsb.calibrate(y, OP, noise_std=0.0)
    assert (found.sign, found.black, found.bounded) == (sign, 0, False)
    assert found.offset / gain == pytest.approx(offset, abs=0.002) and (offset or not found.offset)
    assert 1 < found.white / gain < 1.6
    result = alsb.recover(y.float(), OP, preset="fast", data_range="auto")
    assert psnr(result / gain, X) > psnr(alsb.recover(Y, OP, preset="fast"), X) - 0.4


@pytest.mark.parametrize("name", ["gaussian", "zigzag", "fourier", "snapshot", "coils"])
@pytest.mark.parametrize("scale", [1e45, 1e-45, 1e200, 1e-200])
def test_readings_beyond_single_precision_are_calibrated_like_any_others(name, scale):
    size = 32, 32
    op = OPERATORS[name](size)
    x = scene_for(op, size)
    y = op(x.to(torch.promote_types(x.dtype, torch.float64)))
    usual = alsb.recover(y, op, size, short(), "auto", "auto")
    scaled = alsb.recover(y * scale, op, size, short(), "auto", "auto")
    assert psnr((scaled / scale).to(x.dtype), x) == pytest.approx(
        psnr(usual.to(x.dtype), x), abs=0.5
    )
    told = alsb.calibrate(y * scale, op, size, noise_std=0.01 * scale)
    assert told.white / scale == pytest.approx(alsb.calibrate(y, op, size).white, rel=0.01)
    assert told.noise_std / scale == pytest.approx(0.01)


@pytest.mark.parametrize("levels", [0, 5, 10, 20])
def test_the_noise_is_found(levels):
    found = 255 * alsb.calibrate(Y + levels / 255 * randn(*Y.shape), OP).noise_std
    assert found == pytest.approx(levels, abs=3, rel=0.3)


@pytest.mark.parametrize("levels", [0, 5, 10, 20])
def test_one_small_block_comes_within_a_decibel_of_being_told(levels):
    x, noise = photo(32, 32, 100, 110), levels / 255 * 16
    y = MASKS(x) + noise * randn(4, 1, 1, 400)  # so few readings make one draw a matter of luck
    told, found = (alsb.recover(y, MASKS, None, "fast", *s) for s in ((1, noise), ("auto", "auto")))
    assert psnr(found, x.expand(4, -1, -1)) > psnr(told, x.expand(4, -1, -1)) - 1


@pytest.mark.parametrize("levels", [2, 5, 10])
@pytest.mark.parametrize("op", [OP, MASKS, alsb.HadamardCS((32, 32))], ids=["blocks", "masks", "H"])
def test_rounding_does_not_move_the_noise(op, levels):
    readings, _ = op.bind(op(X[:32, :32]), None)
    y = op(X[:32, :32])
    y = y + levels / 255 * readings.sampling.gain * randn(*y.shape)
    found = [alsb.calibrate(y * scale, op).noise_std for scale in (1, 1 + 1e-6)]
    assert found[0] == pytest.approx(found[1], rel=0.001)


def test_masks_are_factored_once_for_every_finding(monkeypatch):
    sides = []
    for name in ("eigh", "cholesky"):
        factorise = getattr(torch.linalg, name)

        def record(matrix, factorise=factorise):
            sides.append(matrix.shape[-1])
            return factorise(matrix)

        monkeypatch.setattr(torch.linalg, name, record)
    alsb.calibrate(7 + MASKS(X[:32, :32]) + 0.3 * randn(1, 1, 400), MASKS)
    assert [side for side in sides if side > 100] == [400]


def test_faults_do_not_hide_the_offset_and_the_noise():
    op = alsb.BlockCS(randn(500, 16, 16) > 0)
    y = 50 + op(photo(16, 16, 100, 110)).double() + 0.3 * randn(1, 1, 500, seed=1)
    y = y + torch.linspace(-2, 2, 500)
    y[..., 100:170] = 50
    found = alsb.calibrate(torch.cat([y[..., :2], y], -1), op)
    assert found.lag == 2 and found.drift and len(found.left_out) == 70
    assert found.noise_std == pytest.approx(0.3, rel=0.15)
    assert found.offset == pytest.approx(50, abs=1)


def test_more_readings_than_pixels_show_their_noise_exactly():
    op, x = alsb.BlockCS(randn(400, 12, 12) > 0), photo(12, 12, 100, 110)
    assert alsb.calibrate(op(x), op).noise_std == 0
    noisy = op(x) + 0.2 * randn(1, 1, 400)
    assert alsb.calibrate(noisy, op).noise_std == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("shift", [-0.5, 30.0])
def test_a_picture_off_zero_keeps_its_units(shift):
    result = alsb.recover(OP(X + shift), OP, preset="fast", data_range="auto")
    assert psnr(result - shift, X) > psnr(alsb.recover(Y, OP, preset="fast"), X) - 0.4


def test_each_image_has_its_own_calibration_and_a_caller_can_read_it():
    y, seen = torch.stack([1e-3 * Y, 50 * (Y + 0.05 * randn(*Y.shape))]), []
    model = alsb.ALSB(OP, short(), "auto", "auto")
    result = model(y.requires_grad_(), callback=seen.append)
    assert seen[0].calibrations == tuple(alsb.calibrate(one, OP) for one in y)
    assert seen[0].dictionary.shape[0] == 2 and torch.equal(seen[-1].image, result)
    for one, units, image in zip(y, seen[0].calibrations, result, strict=True):
        assert torch.equal(alsb.recover(one, OP, preset=short(), calibration=units), image)
    (slope,) = torch.autograd.grad(result.sum(), y)
    assert slope.isfinite().all() and slope.flatten(1).any(1).all()


@pytest.mark.parametrize("level", [0.0, 0.4, -2.0])
@pytest.mark.parametrize(("size", "subrate"), [((1, 1), 0.5), ((20, 35), 0.3), ((40, 40), 0.01)])
def test_flat_images_come_back_as_if_told(level, size, subrate):
    op = alsb.BlockCS.gaussian(subrate, 16)
    y, white = op(torch.full(size, level)), abs(level) or 1
    told = alsb.recover(-y if level < 0 else y, op, size, short(clamp=False), white)
    found = alsb.recover(y, op, size, short(), "auto", "auto")
    torch.testing.assert_close(found, told, atol=0.01 * abs(level), rtol=0)


def test_a_calibration_serves_the_baselines_too():
    units = alsb.Calibration(white=4.0, offset=2.0, sign=-1)
    result = alsb.baselines.tv(2 - 4 * Y, OP, calibration=units)
    assert psnr(result / 4, alsb.baselines.tv(Y, OP).clamp(0, 1)) > 70


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alsb.recover(Y, OP, data_range="automatic"), 'data_range.*"auto".*automatic'),
        (lambda: alsb.ALSB(OP, noise_std=None), "noise_std.*None"),
        (lambda: alsb.recover(Y, OP, None, "fast", 2, calibration=alsb.Calibration()), "either"),
        (lambda: alsb.recover(Y, OP, calibration=3), "calibration.*3"),
        (lambda: alsb.Calibration(black=2.0), "white.*black"),
        (lambda: replace(alsb.Calibration(), sign=0), "sign.*0"),
        (lambda: alsb.calibrate(Y[None][:0], OP), "at least one"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@needs_data("photos")
@pytest.mark.parametrize("levels", [0, 5, 20])
def test_auto_loses_little_on_photographs(levels):
    x = torch.stack([read_grey(path) for path in sorted(SHARED.glob("photos/*"))[1::12]])
    op = alsb.BlockCS.gaussian(0.25)
    y = op(x) + levels / 255 * randn(*op(x).shape)
    told = psnr(alsb.recover(y, op, (180, 180), "fast", noise_std=levels / 255), x)
    assert psnr(alsb.recover(y, op, (180, 180), "fast", "auto", "auto"), x) > told - 0.25
