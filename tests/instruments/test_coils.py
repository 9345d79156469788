"""How a scan's coils are modelled: folded objects, wrong maps, uneven noise, and batches."""

import numpy as np
import pytest
import torch
from scanner import coil_maps, fftc, folded, head, lines, scan
from support import randn

import alsb_torch as alsb
from alsb_torch import parts
from alsb_torch.instruments.mri import coil_model
from alsb_torch.metrics.magnitude import magnitude_psnr, root_sum_of_squares
from alsb_torch.operators.virtual_coils import mix, whitener

SIZE = 64, 56
HEAD = head(SIZE)
MAPS = coil_maps(4, SIZE)
MASK = lines(SIZE, middle=16)


def solved(y, op=None, **options):
    return alsb.solve(y, op or alsb.KSpaceCS.from_kspace(y), device="cpu", **options)


def score(result):
    return magnitude_psnr(result.image, HEAD.abs())


def test_a_folded_object_takes_two_sets_of_maps():
    full = folded(head((64, 70)))
    y = full * lines(SIZE, step=2, middle=20)
    op = alsb.KSpaceCS.from_kspace(y)
    reference = root_sum_of_squares(full)
    result = solved(y, op, check=True)
    plain = alsb.recover(y, op, data_range="auto", noise_std="auto")
    zero_filled = magnitude_psnr(root_sum_of_squares(y), reference)
    assert op.second_maps is not None and result.error.shape == SIZE
    assert min(magnitude_psnr(each, reference) for each in (result.image, plain)) > zero_filled + 6


def test_an_object_within_the_field_takes_one():
    assert alsb.KSpaceCS.from_kspace(scan(HEAD) * MASK).second_maps is None


@pytest.mark.parametrize("middle", [16, 4], ids=["found again", "coil by coil"])
@pytest.mark.parametrize("wrong", [MAPS.conj(), MAPS.flip(0), MAPS.roll(25, 1)])
def test_wrong_maps_do_not_end_below_zero_filling(wrong, middle):
    mask = lines(SIZE, step=2, middle=middle)
    y = scan(HEAD) * mask
    with pytest.warns(UserWarning, match="replace them" if middle == 16 else "on its own"):
        result = solved(y, alsb.KSpaceCS(mask, wrong), check=True)
    assert score(result) > magnitude_psnr(root_sum_of_squares(y), HEAD.abs())


def test_a_noise_scan_is_whitened_and_white_noise_keeps_its_level():
    white = randn(4, 20_000, dtype=torch.complex64)
    coloured = mix(randn(4, 4, dtype=torch.complex64) + 2 * torch.eye(4), white)
    unused = white, torch.arange(20_000)
    whitened = mix(whitener(*unused, coloured), coloured)
    torch.testing.assert_close(
        whitened.cov() / whitened.var(), torch.eye(4) + 0j, atol=0.02, rtol=0
    )
    assert (whitener(*unused, white) - torch.eye(4)).abs().max() < 0.02


def test_whitening_by_the_rim_gains_with_uneven_noise_and_keeps_even_noise(monkeypatch):
    noises = randn(4, *SIZE, dtype=torch.complex64)
    levels = torch.tensor([[0.01, 0.01, 0.01, 0.15], [0.005] * 4])[..., None, None]
    scans = (fftc(HEAD * MAPS) + levels * noises) * MASK
    uneven, even = (score(solved(y)) for y in scans)
    monkeypatch.setattr(coil_model, "whitener", lambda *_: torch.eye(4, dtype=torch.complex128))
    assert uneven > score(solved(scans[0])) + 2 and even > score(solved(scans[1])) - 0.1


def test_many_coils_are_compressed_without_loss(monkeypatch):
    op = alsb.KSpaceCS(MASK, coil_maps(24, SIZE))
    y = scan(HEAD, 24) * MASK
    compressed = solved(y, op)
    assert any("compressed" in line for line in compressed.findings)
    monkeypatch.setattr(coil_model, "compression", lambda seen: torch.eye(len(seen)).to(seen))
    assert score(compressed) > score(solved(y, op)) - 0.05


def test_slices_in_a_batch_are_as_they_are_alone(tmp_path, monkeypatch):
    heads = torch.stack([head(SIZE, top) for top in (70, 72, 74, 76)])
    gains = torch.tensor([1, 300, 1e-3, 5])[:, None, None]
    np.save(tmp_path / "a.npy", scan(heads, noise=0.02) * MASK * gains[:, None])
    data = alsb.load(tmp_path / "a.npy")
    seen = []
    together = alsb.solve(data, device="cpu", callback=seen.append, check=True)
    monkeypatch.setattr(parts.memory, "budget", lambda device: 10**7)
    seen_alone = []
    alone = alsb.solve(data, device="cpu", callback=seen_alone.append)
    assert 4 * len(seen) == len(seen_alone) == seen[-1].iteration == seen[-1].iterations
    assert torch.equal(seen[-1].image, together.image[-1]) and together.error.isfinite().all()
    for first, second, truth in zip(
        together.image, alone.image, (heads * gains).abs(), strict=True
    ):
        assert magnitude_psnr(first, truth) == pytest.approx(
            magnitude_psnr(second, truth), abs=0.15
        )
