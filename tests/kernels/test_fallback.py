"""Where a Triton kernel is missing, faulty or too small, torch does its work."""

import sys
import warnings

import pytest
import torch
from support import dct, patches, photo, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels import choice, reference
from alsb_torch.kernels.reference import pursuit as reference_pursuit
from alsb_torch.kernels.self_checks import SELF_CHECKS, SIGNALS, USUAL_SIZES

pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
from alsb_torch.kernels import cuda  # noqa: E402

TRITON = choice.Backend("triton")
CPU = torch.device("cpu")
KERNELS = ["pursuit", "learning", "coding", "replacement", "matching", "low_rank"]


@pytest.fixture(autouse=True)
def triton_on_the_cpu(monkeypatch):
    """Lets the Triton back end take CPU tensors, with nothing remembered of earlier checks."""
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(choice, "_faults", {})
    monkeypatch.setattr(choice, "_checked", set())
    choice._import_once.cache_clear()


def test_every_triton_kernel_has_a_self_check_and_a_limit():
    for table in (cuda.KERNELS, cuda.FITS, SELF_CHECKS, USUAL_SIZES):
        assert set(table) == set(KERNELS)


def test_the_presets_fit_the_kernel_and_larger_sizes_go_to_torch():
    for config in alsb.PRESETS.values():
        assert cuda.pursuit.plan_passes(config.atoms, config.max_atoms)
    like = torch.zeros(1)
    chosen = choice.choose("triton", like)
    assert chosen == TRITON
    assert chosen.for_pursuit(torch.zeros(1, 5000, 4), max_atoms=32).name == "torch"
    assert choice.choose("triton", like.double()).name == "torch"
    assert not TRITON.serves("matching", CPU, 32, 1)
    assert not TRITON.serves("low_rank", CPU, 65)
    assert not TRITON.serves("coding", CPU, 256, 17**2, 32)
    assert not choice._faults and not choice._checked


def always_fails(*arguments):
    raise RuntimeError("no driver")


def is_slightly_wrong(signals, *others):
    return reference_pursuit.pursue(signals * 1.01, *others)


def fails_on_real_work(signals, *others):
    if signals.shape[1] != SIGNALS:  # which a self-check has
        always_fails()
    return reference_pursuit.pursue(signals, *others)


@pytest.mark.parametrize("pursue", [None, always_fails, is_slightly_wrong, fails_on_real_work])
def test_a_missing_or_faulty_pursuit_warns_once_and_torch_runs(pursue, monkeypatch):
    if pursue is None:
        monkeypatch.setitem(sys.modules, cuda.__name__, None)
    else:
        monkeypatch.setitem(cuda.KERNELS, "pursuit", pursue)
    expected = alsb.omp(patches(30), dct(), 640.0, backend="torch")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            found = alsb.omp(patches(30), dct(), 640.0, backend="triton")
            assert torch.equal(found.to_dense(), expected.to_dense())
    assert len(caught) == 1
    assert "torch back end runs" in str(caught[0].message)


def spoiled(function, fault):
    """Return a kernel's function, made to fail "at once", "later", or "by a little"."""
    calls = 0

    def faulty(*arguments):
        nonlocal calls
        calls += 1
        result = function(*arguments)
        if fault == "by a little":
            first_part = result if torch.is_tensor(result) else result[0]
            first_part.view(-1)[-1] += 1
        elif fault == "at once" or calls > 2:  # a self-check makes one or two calls
            always_fails()
        return result

    return faulty


@pytest.mark.parametrize("fault", ["at once", "by a little", "later"])
@pytest.mark.parametrize("faulty_kernel", [name for name in KERNELS if name != "pursuit"])
def test_a_faulty_kernel_is_given_up_alone(faulty_kernel, fault, threads, monkeypatch):
    """The reference stands in for the sound kernels."""
    threads(1)
    monkeypatch.setattr("alsb_torch.runtime.memory.budget", lambda device: 2**40)
    for kernel in KERNELS:
        function = reference.KERNELS[kernel]
        if kernel == faulty_kernel:
            function = spoiled(function, fault)
        monkeypatch.setitem(cuda.KERNELS, kernel, function)

    op = alsb.BlockCS.gaussian(0.5, 8)
    config = short("best", sweeps=1 if faulty_kernel == "learning" else 0)
    with pytest.warns(UserWarning, match=f"{faulty_kernel} kernel is not usable") as caught:
        result = round_trip(photo(24, 24), op, config, backend="triton")
    assert len(caught) == 1
    assert [kernel for _, _, kernel in choice._faults] == [faulty_kernel]
    assert torch.equal(result, round_trip(photo(24, 24), op, config, backend="torch"))


def test_without_triton_there_is_one_warning(monkeypatch):
    for name in [name for name in sys.modules if name.startswith(cuda.__name__)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(UserWarning, match="Triton is not usable") as caught:
        round_trip(photo(), alsb.BlockCS.gaussian(0.3), short("best"), backend="triton")
    assert len(caught) == 1
