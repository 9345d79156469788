"""The command on the simulated GPU."""

import json
import re

import numpy as np
import pytest
import torch
from scanner import head, lines, scan
from simulation import CUDA, simulated_cuda
from support import moving_photo, portrait, randn

from alsb_torch.runtime import devices

QUICK = ("--preset", "fast", "--iterations", 2, "--json")


@pytest.fixture
def recover_on_gpu(alsb_command, tmp_path, monkeypatch):
    """Runs ``alsb recover`` with an empty cache of kernels, and returns its last back end."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "cache"))

    def run(*arguments):
        with monkeypatch.context() as patch, simulated_cuda():
            patch.setattr(devices, "available", lambda: [CUDA, torch.device("cpu")])
            done = alsb_command("recover", *arguments, *QUICK, "--device", "cuda")
        assert done.status == 0, done.err
        record = json.loads(done.out.splitlines()[-1])
        assert record["device"] == str(CUDA)
        return record["backend"]

    return run


def test_the_first_small_picture_runs_on_the_kernels(recover_on_gpu):
    portrait().crop((100, 90, 132, 122)).convert("L").save("a.png")
    assert recover_on_gpu("a.png") == "triton"


@pytest.mark.parametrize("kind", ["picture", "k-space", "snapshot"])
def test_the_host_does_no_heavy_work(kind, alsb_command, monkeypatch):
    source = "in.npz"
    if kind == "picture":
        source = "in.png"
        portrait().crop((100, 90, 164, 154)).convert("L").save(source)
    elif kind == "k-space":
        np.savez(source, kspace=scan(head()) * lines((48, 40), middle=16))
    else:
        frames, masks = moving_photo(4, (24, 32)), randn(4, 24, 32) > 0
        np.savez(source, meas=(frames * masks).sum(0), mask=masks, orig=frames)
    # These spare the host a look at the file's axes, and at the clip's levels.
    flags = {"k-space": ["--coil-axis", 0], "snapshot": ["--data-range", 1]}.get(kind, [])
    with simulated_cuda() as gpu:
        monkeypatch.setattr(devices, "available", lambda: [CUDA, torch.device("cpu")])
        done = alsb_command("recover", source, *QUICK, *flags, "--device", "cuda", "-o", "x.npy")
    assert done.status == 0, done.err
    heavy = {name for name, _ in gpu.host_work if re.search("_fft_|svd|eig|conv|pool", name)}
    assert not heavy


@pytest.mark.parametrize("kind", ["k-space", "snapshot"])
def test_an_instruments_file_gives_what_it_gives_on_the_cpu(kind, recover_on_gpu, alsb_command):
    if kind == "k-space":
        np.savez("in.npz", kspace=scan(head()) * lines((48, 40), middle=16))
    else:
        masks = randn(4, 24, 32) > 0
        np.savez("in.npz", meas=(moving_photo(4, (24, 32)) * masks).sum(0), mask=masks)
    assert recover_on_gpu("in.npz", "-o", "gpu.npy") == "triton"
    assert alsb_command("recover", "in.npz", *QUICK, "-o", "cpu.npy").status == 0
    assert abs(np.load("gpu.npy") - np.load("cpu.npy")).mean() < 1e-3
