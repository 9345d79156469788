"""The command on the simulated GPU."""

import json
import re

import numpy as np
import pytest
import torch
from scanner import coil_maps, exact_samples, folded, head, lines, scan, spokes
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


def shot():
    masks = randn(4, 24, 32) > 0
    return {"meas": (moving_photo(4, (24, 32)) * masks).sum(0), "mask": masks}


def wide_object():
    seen = head((48, 48)) * coil_maps(3, (48, 48))
    return {"kspace": exact_samples(seen, spokes(30, 32), (32, 32)), "traj": spokes(30, 32)}


LINES = lines((48, 40), middle=16)
FILES = {
    "k-space": lambda: {"kspace": scan(head()) * LINES, "noise": randn(4, 99) * 1j},
    "like slices": lambda: {"kspace": scan(torch.stack([head(), head(top=71)])) * LINES},
    "folded": lambda: {"kspace": folded(head((48, 54))) * LINES},
    "wrong maps": lambda: {"kspace": scan(head()) * LINES, "maps": coil_maps(4, (48, 40)).flip(0)},
    "spokes": wide_object,
    "snapshot": shot,
}


@pytest.mark.parametrize("kind", FILES)
def test_an_instruments_file_gives_what_it_gives_on_the_cpu(kind, recover_on_gpu, alsb_command):
    np.savez("in.npz", **FILES[kind]())
    assert recover_on_gpu("in.npz", "-o", "gpu.npy") == "triton"
    assert alsb_command("recover", "in.npz", *QUICK, "-o", "cpu.npy").status == 0
    assert abs(np.load("gpu.npy") - np.load("cpu.npy")).mean() < 1e-3
