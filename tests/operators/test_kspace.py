"""Complex images: a scanner's k-space, any complex operator, and holography."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scanner import coil_maps, fftc, head, lines, scan, with_phase
from simulation import CUDA, simulated_cuda
from support import SHARED, needs_data, photo, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.kernels.choice import REFERENCE
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares
from alsb_torch.operators.espirit import calibration_region

SIZE = 48, 40
HEAD = head(SIZE)
MASK = lines(SIZE)
AUTO = {"data_range": "auto", "noise_std": "auto"}


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 3))
def test_the_transform_is_the_centred_one_at_odd_sizes_too(height, width, coils):
    mask = randn(height, width) > -0.5
    mask[height // 2, width // 2] = True
    maps = randn(coils, height, width, dtype=torch.complex128)
    x = randn(2, height, width, seed=1, dtype=torch.complex128)
    op = alsb.KSpaceCS(mask, maps)
    torch.testing.assert_close(op(x), mask * fftc(maps * x[:, None]))
    assert torch.equal(op.maps, maps) and op.coils == coils


class PlainKSpaceCS(alsb.KSpaceCS):
    """A subclass, which gets the projection that knows nothing but the two products."""


@given(st.integers(2, 9), st.integers(2, 9), st.integers(1, 3))
def test_the_fit_on_the_whole_grid_is_the_fit_to_the_samples(height, width, coils):
    mask = randn(height, width) > -0.5
    mask[height // 2, width // 2] = True
    maps = 3 * randn(coils, height, width, dtype=torch.complex128) if coils > 1 else None
    y = alsb.KSpaceCS(mask, maps)(randn(2, height, width, seed=1, dtype=torch.complex128))
    image = randn(4, height, width, seed=2, dtype=torch.float64)
    projections = []
    for kind in (alsb.KSpaceCS, PlainKSpaceCS):
        (sampling, readings), _ = kind(mask, maps).bind(y, None)
        projections.append(sampling.project(readings, 0.1, REFERENCE))
    short_way, plain_way = projections
    assert type(short_way) is not type(plain_way)
    torch.testing.assert_close(short_way.start(), plain_way.start())
    torch.testing.assert_close(short_way.correction(image), plain_way.correction(image))


def test_a_change_of_dtype_keeps_the_maps_complex():
    op = alsb.KSpaceCS(MASK, coil_maps(2, SIZE))
    before = op(HEAD)
    torch.testing.assert_close(op.to(torch.float64)(HEAD), before)


@pytest.mark.parametrize(("size", "coils"), [(SIZE, 4), ((45, 63), 8)])
def test_espirit_finds_the_maps_up_to_a_phase(size, coils):
    op = alsb.KSpaceCS.from_kspace(scan(head(size), coils) * lines(size, middle=16))
    agreement = (op.maps.conj() * coil_maps(coils, size)).sum(0).abs()
    assert torch.equal(op.mask, lines(size, middle=16))
    assert agreement[head(size).abs() > 0.05].min() > 0.99


def test_the_calibration_region_is_the_sampled_middle():
    rows, columns = calibration_region(lines((64, 64), step=99, middle=10))
    assert (rows, columns) == (slice(20, 44), slice(27, 37))


@pytest.mark.parametrize("scale", [1e-7, 1e5])
def test_auto_finds_the_scale_and_the_noise(scale):
    y = scan(HEAD, noise=0.1) * MASK * scale
    found = alsb.calibrate(y, alsb.KSpaceCS.from_kspace(y))
    assert found.white / scale == pytest.approx(float(HEAD.abs().max()), rel=0.25)
    assert found.noise_std / scale == pytest.approx(0.1, rel=0.25)


def test_several_coils_beat_one_which_beats_zero_filling():
    scores = []
    for coils in (1, 6):
        y = scan(HEAD, coils) * MASK
        result = alsb.recover(y, alsb.KSpaceCS.from_kspace(y), preset="fast", **AUTO)
        scores.append(magnitude_psnr(result, HEAD.abs()))
    zero_filled = magnitude_psnr(root_sum_of_squares(y), HEAD.abs())
    assert zero_filled + 2 < scores[0] < scores[1] - 4


def test_an_object_that_touches_every_edge_is_not_striped():
    x = with_phase(0.3 + photo(96, 80, 70, 90))
    y = scan(x, coils=8) * lines(x.shape, step=3, middle=24)
    result = alsb.recover(y, alsb.KSpaceCS.from_kspace(y), preset="fast", **AUTO)
    assert magnitude_psnr(result, x.abs()) > 30


def test_maps_that_do_not_fit_count_as_noise():
    y = scan(HEAD, coils=8) * MASK
    maps = coil_maps(8, SIZE)
    right, wrong = (
        alsb.calibrate(y, alsb.KSpaceCS(MASK, each)) for each in (maps, maps.roll(1, 0))
    )
    assert wrong.noise_std > 3 * right.noise_std


def test_a_preset_is_the_same_by_name_and_by_value_and_a_changed_one_is_obeyed():
    op = alsb.KSpaceCS(MASK)
    seen = []
    by_name = alsb.recover(op(HEAD), op, preset="fast", callback=seen.append)
    assert torch.equal(alsb.recover(op(HEAD)[0], op, preset=alsb.PRESETS["fast"]), by_name)
    assert seen[-1].dictionary.shape[0] == 2 and torch.equal(seen[-1].image, by_name)
    alsb.recover(op(HEAD), op, preset=short(iterations=2), callback=seen.append)
    assert seen[-1].iterations == 2


def test_a_scale_far_from_the_stated_one_gives_a_warning():
    op = alsb.KSpaceCS(MASK)
    with pytest.warns(UserWarning, match="magnitude reaches.*auto"):
        alsb.recover(500 * op(HEAD), op, preset=short(iterations=1))


def test_a_complex_linear_operator_does_what_kspace_does():
    op = alsb.KSpaceCS(MASK, coil_maps(4, SIZE))
    linear = alsb.LinearCS(op.forward, op.adjoint, SIZE, complex=True)
    y = scan(HEAD) * MASK
    scores = [psnr(alsb.recover(y, each, preset="fast", **AUTO), HEAD) for each in (op, linear)]
    assert scores[1] > scores[0] - 0.3
    with pytest.raises(ValueError, match="not the adjoint"):
        alsb.LinearCS(op.forward, lambda y: op.adjoint(y).conj(), SIZE, complex=True)(HEAD)


REAL_OPERATORS = {
    "hadamard": alsb.HadamardCS((32, 32), 0.4),
    "blocks": alsb.BlockCS.gaussian(0.4, 8),
    "linear": alsb.LinearCS(
        lambda x: x[::2], lambda y: torch.stack([y, 0 * y], 1).view(32, 32), (32, 32)
    ),
}


@pytest.mark.parametrize("name", REAL_OPERATORS)
def test_complex_readings_of_a_real_operator_give_a_complex_image(name):
    op = REAL_OPERATORS[name]
    x = with_phase(photo(32, 32, 90, 100))
    y = op(torch.stack([x, 1j * x]))
    torch.testing.assert_close(op.adjoint(y)[0].imag, op.adjoint(y[0].imag))
    noisy = (y + 0.03 * randn(*y.shape, dtype=y.dtype)).requires_grad_()
    result = alsb.recover(40 * noisy, op, preset="fast", **AUTO) / 40
    assert psnr(result[0], x) > 22 and psnr(result[1], 1j * x) > 22
    result.abs().sum().backward()
    assert noisy.grad.abs().min() > 0


def test_a_holograms_run_may_start_late():
    op = alsb.BlockCS(randn(150, 16, 16))
    x = with_phase(photo(16, 16, 100, 110))
    y = op(x)
    late = torch.cat([y[..., -3:], y], -1)
    assert alsb.calibrate(late, op).lag == 3
    assert psnr(alsb.recover(late, op, preset="fast", **AUTO), x) > 25


def test_the_maps_are_found_on_the_simulated_gpu():
    y = scan(HEAD) * MASK
    expected = alsb.KSpaceCS.from_kspace(y).maps
    with simulated_cuda():
        maps = alsb.KSpaceCS.from_kspace(y.to(CUDA)).maps
        assert maps.device == CUDA
        assert (maps.cpu() - expected).abs().mean() < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alsb.KSpaceCS.from_kspace(scan(HEAD) * lines(SIZE, middle=4)), r"KSpaceCS\(mask"),
        (lambda: alsb.KSpaceCS.from_kspace(HEAD.real), "complex slice"),
        (lambda: alsb.KSpaceCS.from_kspace(0 * HEAD), "all zeros"),
        (lambda: alsb.KSpaceCS(MASK, coil_maps(2, (40, 48))), "maps must have shape"),
        (lambda: alsb.recover(scan(HEAD), alsb.KSpaceCS(MASK)), "Several coils need maps"),
        (lambda: alsb.recover(scan(HEAD, 1), alsb.KSpaceCS(MASK), preset="paper"), "BlockCS"),
        (
            lambda: alsb.recover(
                scan(HEAD, 1), alsb.KSpaceCS(MASK), calibration=alsb.Calibration(offset=1)
            ),
            "no offset",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("noise", [0, 0.2])
def test_fourier_names_kspace_for_a_complex_image_only(noise):
    op = alsb.FourierCS(torch.fft.ifftshift(MASK))
    noises = noise * randn(*SIZE, dtype=torch.complex64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        alsb.recover(op(HEAD.abs()) + noises, op, preset=short(iterations=1))
    with pytest.warns(UserWarning) as caught:
        alsb.recover(torch.fft.fft2(HEAD, norm="ortho") + noises, op, preset=short(iterations=1))
    assert "KSpaceCS" in str(caught[0].message)


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(1e45, torch.complex128), (1e-45, torch.complex128), (1e-41, torch.complex64)],
)
def test_the_maps_do_not_depend_on_the_scale(scale, dtype):
    y = alsb.KSpaceCS(MASK, coil_maps(4, SIZE))(HEAD).to(torch.complex128)
    usual = alsb.KSpaceCS.from_kspace(y.to(dtype))
    scaled = alsb.KSpaceCS.from_kspace((y * scale).to(dtype))
    torch.testing.assert_close(scaled.maps * HEAD, usual.maps * HEAD, atol=0.01, rtol=0)


# BART's scores with the lines and with the Poisson discs, at the weight that is best for each.
BART = {
    "mprage": (33.62, 37.17),
    "sagittal": (27.60, 27.89),
    "knee": (27.66, 26.87),
    "chest": (29.31, 26.95),
    "heart": (27.98, 27.49),
    "folded": (30.15, 34.55),
}


@needs_data("kspace")
def test_the_real_scans_stay_ahead_of_bart():
    gains = []
    for name, scores in BART.items():
        with np.load(SHARED / "kspace" / f"{name}.npz") as file:
            full = torch.from_numpy(file["kspace"])
            for mask, of_bart in zip(("lines", "poisson"), scores, strict=True):
                y = full * torch.from_numpy(file[mask])
                result = alsb.solve(y, alsb.KSpaceCS.from_kspace(y), device="cpu")
                gains.append(magnitude_psnr(result.image, root_sum_of_squares(full)) - of_bart)
    assert min(gains) > 0 and sum(gains) / len(gains) > 1.55


@needs_data("labs")
def test_a_lensless_cameras_background_is_black():
    with np.load(SHARED / "labs" / "lensless.npz") as file:
        psf = torch.from_numpy(file["psf"])
        y = torch.from_numpy(file["y"])
    transfer = torch.fft.rfft2(psf, (150, 200))

    def forward(x):
        return torch.fft.irfft2(torch.fft.rfft2(x, (150, 200)) * transfer)[37:112, 50:150]

    def adjoint(y):
        padded = torch.nn.functional.pad(y, (50, 50, 37, 38))
        return torch.fft.irfft2(torch.fft.rfft2(padded) * transfer.conj())[:75, :100]

    op = alsb.LinearCS(forward, adjoint, y.shape)
    units = alsb.calibrate(y, op, noise_std=0)
    result = alsb.recover(y, op, preset="fast", calibration=units)
    assert result.min() == 0 and result.median() < 0.005 * result.max()
