"""The list of back ends, and what happens where Numba cannot serve."""

import importlib
import sys
from types import SimpleNamespace

import pytest
import torch
from support import photo, psnr, python, round_trip, short

import alsb_torch as alsb
from alsb_torch import kernels
from alsb_torch.kernels import choice
from alsb_torch.kernels.reference import pursuit as reference_pursuit


@pytest.fixture
def echo_calls(monkeypatch):
    """Lists a back end "echo", which has only a pursuit. Returns the calls of that pursuit."""
    calls = []

    def pursue(*arguments):
        calls.append(arguments)
        return reference_pursuit.pursue(*arguments)

    module = SimpleNamespace(
        KERNELS={"pursuit": pursue}, bytes_per_signal=reference_pursuit.bytes_per_signal
    )
    monkeypatch.setitem(sys.modules, "echo_kernels", module)
    monkeypatch.setitem(kernels.BACKENDS, "echo", kernels.Declaration("echo_kernels"))
    return calls


def test_a_new_back_end_is_one_entry_in_the_list(echo_calls, alsb_command):
    op = alsb.BlockCS.gaussian(0.5, 8)
    y = op(torch.eye(16))
    seen = []
    result = alsb.recover(y, op, preset="fast", backend="echo", callback=seen.append)
    assert seen[0].backend == "echo"
    assert len(echo_calls) >= 20
    assert torch.equal(result, alsb.recover(y, op, preset="fast", backend="torch"))
    assert "echo" in alsb_command("recover", "--help").out


LIST_THE_BACKENDS = """
import sys
from alsb_torch import kernels
print(*kernels.names())
print(sorted({"torch", "numba", "triton"} & set(sys.modules)))
"""


def test_listing_the_back_ends_imports_none_of_their_libraries():
    names, imported = python("-c", LIST_THE_BACKENDS).stdout.splitlines()
    assert names == "auto numba torch triton"
    assert imported == "[]"


def test_numba_lists_every_kernel_but_the_replacement():
    """A name that is misspelt in a table would leave that kernel to torch, in silence."""
    every_kernel = set(choice.REFERENCE.load().KERNELS)
    listed = set(choice.Backend("numba").load().KERNELS)
    assert listed == every_kernel - {"replacement"}


WITHOUT_NUMBA = """
import warnings
import torch
import alsb_torch as alsb

op = alsb.BlockCS.gaussian(0.5, 8)
y = op(torch.eye(16))
seen = []
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = alsb.recover(y, op, preset="fast", callback=seen.append)
    alsb.omp(torch.eye(3), torch.eye(3))
assert len(caught) == 1 and "NUMBA_DISABLE_JIT" in str(caught[0].message), caught
assert seen[0].backend == "torch"
assert torch.equal(result, alsb.recover(y, op, preset="fast", backend="torch"))
"""


def test_with_numbas_compiler_off_torch_runs():
    assert python("-c", WITHOUT_NUMBA, env={"NUMBA_DISABLE_JIT": "1"}).returncode == 0


@pytest.mark.parametrize(
    "name", ["linalg.chain", "coding._code_bands", "matching._match_rows", "low_rank._filter_bands"]
)
def test_a_kernel_that_does_not_compile_warns_once_and_torch_goes_on(name, monkeypatch):
    def refuse(signature):
        raise LookupError("no such instruction")

    image = photo(40, 40)
    op = alsb.BlockCS.gaussian(0.4, 20, seed=len(name))  # a Φ whose factors are not remembered
    config = short("best")
    file, function = name.split(".")
    kernel = getattr(importlib.import_module(f"alsb_torch.kernels.cpu.{file}"), function)
    monkeypatch.setattr(choice, "_faults", {})
    monkeypatch.setattr(kernel, "_entries", {})
    monkeypatch.setattr(kernel, "_dispatcher", SimpleNamespace(compile=refuse))
    with pytest.warns(UserWarning, match="Numba is not usable.*no such instruction") as caught:
        results = [round_trip(image, op, config) for _ in range(2)]
    expected = psnr(round_trip(image, op, config, backend="torch"), image)
    assert len(caught) == 1
    for result in results:
        assert psnr(result, image) == pytest.approx(expected, abs=0.2)


NARROW = """
import torch
import alsb_torch as alsb
from alsb_torch.kernels.cpu import simd

generator = torch.Generator().manual_seed(0)
signals, atoms = torch.randn(2, 70, 20, generator=generator, dtype=torch.float64)
found = alsb.omp(signals, atoms[:45], 2.0, backend="numba")
expected = alsb.omp(signals, atoms[:45], 2.0, backend="torch")
torch.testing.assert_close(found.to_dense(), expected.to_dense())
print(simd.NARROW)
"""


def test_the_kernels_also_serve_a_processor_without_wide_registers(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python("-c", NARROW, env=plain).stdout.split() == ["8"]
