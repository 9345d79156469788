"""Runs the CUDA path on CPU tensors. ``test_triton.py`` starts it under TRITON_INTERPRET=1."""

import warnings
from collections import Counter

import torch
from support import dct, patches, photo, psnr, randn, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels import choice as backends
from alsb_torch.kernels.cuda import pursuit as omp_triton


def compare(signals, dictionary, tol, max_atoms):
    ours, reference = (
        alsb.omp(signals, dictionary, tol, max_atoms, backend=name) for name in ("triton", "torch")
    )
    assert torch.equal(ours.counts, reference.counts)
    fits = [codes.to_dense() @ dictionary for codes in (ours, reference)]
    torch.testing.assert_close(*fits, atol=1e-4 * float(signals.abs().max()), rtol=0)
    return ours, reference


def main():
    warnings.simplefilter("error", UserWarning)  # falling back to torch would pass unseen
    launches = Counter()
    pursue = omp_triton.pursue
    omp_triton.pursue = lambda *arguments: launches.update("x") or pursue(*arguments)

    ours, reference = compare(patches(24) + 0.01 * randn(24, 64), dct(), 2000.0, 32)
    assert torch.equal(ours.indices, reference.indices)
    assert ours.counts.min() == 0 and ours.counts.max() > 8  # both passes had work

    base = randn(3, 16)
    odd = torch.cat([base, base, torch.zeros(1, 16)])  # duplicate and zero atoms, 7 in all
    signals = torch.cat([randn(3, 16, seed=1), torch.zeros(1, 16), base[:1]])
    assert compare(signals, odd, 0.0, 99)[0].counts.tolist() == [3, 3, 3, 0, 1]
    assert compare(randn(2, 20), randn(70, 20, seed=1), 0.0, 9)[0].counts.tolist() == [9, 9]
    assert compare(randn(2, 4), randn(1, 4, seed=1), 0.0, 1)[0].counts.tolist() == [1, 1]

    images, op = (
        torch.stack([photo(9, 9, 110, 120), photo(9, 9, 150, 110)]),
        alsb.BlockCS.gaussian(0.5, 9),
    )
    config = short(iterations=2, patch_size=8)
    results = [round_trip(images, op, config, backend=name) for name in ("triton", "torch")]
    assert psnr(*results) > 60
    assert launches["x"] >= 10 and not backends._faults


if __name__ == "__main__":
    main()
