"""The Triton kernels without a GPU: their results in the interpreter, and their builds."""

import itertools
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from packaging.version import Version
from support import ROOT, python

from alsb_torch.kernels import reference
from alsb_torch.kernels.self_checks import SELF_CHECKS

triton = pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
from triton.backends.compiler import GPUTarget  # noqa: E402

from alsb_torch.kernels import cuda  # noqa: E402
from alsb_torch.kernels.cuda import launching, learning, pursuit  # noqa: E402

CPU = torch.device("cpu")
INTERPRETER = {"TRITON_INTERPRET": "1", "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
# Each check in interpreted.py, and the kernels that it must launch.
CHECKS = {
    "pursuit": "pursuit",
    "coding": "pursuit average usage update stale replacement",
    "learning": "pursuit usage update stale replacement",
    "matching": "matching",
    "low_rank": "low_rank",
    "recovery": "pursuit average usage update stale replacement matching low_rank",
    "self_checks": "pursuit average usage update stale replacement matching low_rank",
}


@pytest.mark.parametrize("check", CHECKS)
def test_the_kernels_agree_with_torch_in_the_interpreter(check):
    launched = python(Path(__file__).with_name("interpreted.py"), check, env=INTERPRETER).stdout
    assert set(launched.split()) == {f"{name}_kernel" for name in CHECKS[check].split()}


def test_each_self_check_catches_its_planted_bugs():
    assert python(Path(__file__).with_name("planted.py"), env=INTERPRETER).stdout.split() == []


def solve(backend, kernel, *sizes, **named_sizes):
    return SELF_CHECKS[kernel](backend.KERNELS[kernel], CPU, *sizes, **named_sizes)


def test_the_self_checks_fill_the_queue_and_several_shares():
    counts, *_ = solve(reference, "pursuit", 320, 32)
    assert (counts > pursuit._FIRST_PASS_SLOTS).sum() > pursuit._SECOND_PASS_PROGRAMS
    _, _, patch_counts, *_ = solve(reference, "coding", 320, 49, 32)
    assert min(counts.shape[1], patch_counts.shape[1]) > learning._SIGNALS_PER_SHARE


def pretend_a_driver(capability, monkeypatch):
    """Let Triton compile for a GPU of this compute capability."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # keeps these builds apart from a real one
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    drivers = triton.runtime.driver
    attribute = "_active" if hasattr(drivers, "_active") else "active"  # by Triton's version
    monkeypatch.setattr(drivers, attribute, driver)


def call_the_kernels_at_every_size():
    """Make the real calls that lead to each build, and some that are too large for any."""
    atom_counts = (64, 128, 256, 320, 512, 1024, 2048)
    for atoms, max_atoms in itertools.product(atom_counts, (8, 16, 32, 64, 128)):
        pursuit.pursue(torch.ones(1, 2, 3), torch.ones(1, atoms, 3), tol=0.0, max_atoms=max_atoms)
    for length in (49, 100, 256):
        solve(cuda, "coding", atoms=9, length=length, max_atoms=8)
        solve(cuda, "replacement", atoms=9, length=length)
    for radius, frames in ((1, 1), (16, 1), (31, 1), (7, 8), (10, 2)):
        solve(cuda, "matching", radius=radius, searched_frames=frames)
    for patches in (26, 64):
        solve(cuda, "low_rank", patches=patches)


def resource_usage(build, folder):
    """Return what cuobjdump says of a build's registers and memory."""
    cuobjdump = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    binary = folder / "kernel.cubin"
    binary.write_bytes(build.asm["cubin"])
    return subprocess.run([cuobjdump, "-res-usage", binary], capture_output=True, text=True).stdout


@pytest.mark.parametrize("capability", [75, 80, 90, 100, 120])
def test_every_build_compiles_without_spills(capability, tmp_path, monkeypatch):
    if capability >= 100 and Version(triton.__version__) < Version("3.3"):
        pytest.skip("this Triton is older than such GPUs")
    pretend_a_driver(capability, monkeypatch)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    builds = {}

    def compile_only(kernel, grid, *variables, **settings):
        build = kernel.warmup(*variables, grid=grid, **settings)
        first_build = builds.setdefault(f"{kernel.__name__} {settings}", build)
        assert build is first_build  # the values of the variables must not lead to another

    monkeypatch.setattr(launching, "start", compile_only)
    call_the_kernels_at_every_size()
    assert len(builds) == 30
    for name, build in builds.items():
        usage = resource_usage(build, tmp_path)
        assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], (name, usage)
        assert build.metadata.shared <= 48 * 1024
