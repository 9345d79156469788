"""A self-check that has passed is not repeated by a later process, unless something has changed."""

import logging
from types import SimpleNamespace

import pytest
import torch
from support import deterministic_mode

from alsb_torch.kernels import choice
from alsb_torch.kernels.self_checks import SELF_CHECKS

triton = pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
from alsb_torch.kernels.cuda import records  # noqa: E402

TRITON = choice.Backend("triton")
GPU = torch.device("cuda:1")


@pytest.fixture
def machine(tmp_path, monkeypatch, caplog):
    """A GPU with an empty cache, whose ``new_process()`` tells what a first use did there."""
    machine = SimpleNamespace(is_sound=True, checks=0)

    def solve(kernel, device, *sizes):
        machine.checks += device == GPU
        return [torch.tensor(device != GPU or machine.is_sound)]

    def new_process(patches=30):
        monkeypatch.setattr(choice, "_faults", {})
        monkeypatch.setattr(choice, "_checked", set())
        choice._announce_compiling.cache_clear()
        caplog.clear()
        machine.checks = 0
        with caplog.at_level(logging.WARNING):
            for _ in range(2):
                TRITON.serves("low_rank", GPU, patches)
        return machine.checks, caplog.text.count("compiling the GPU kernels")

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "T4")
    monkeypatch.setitem(SELF_CHECKS, "low_rank", solve)
    machine.new_process = new_process
    return machine


def test_the_first_process_checks_and_says_so_and_the_second_does_neither(machine):
    assert machine.new_process() == (1, 1)
    assert machine.new_process() == (0, 0)
    assert machine.new_process(patches=60) == (1, 1)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (torch.cuda, "get_device_name", lambda device: "RTX 2080"),
        (torch.cuda, "get_device_capability", lambda device: (8, 0)),
        (torch, "__version__", "99"),
        (triton, "__version__", "99"),
        (records, "source_digest", lambda: "other code"),
    ],
)
def test_a_record_holds_for_one_code_device_and_version(machine, owner, name, value, monkeypatch):
    machine.new_process()
    monkeypatch.setattr(owner, name, value)
    assert machine.new_process() == (1, 1)


def test_a_pass_in_deterministic_mode_does_not_vouch_for_the_atomic_kernel(machine):
    with deterministic_mode():
        machine.new_process()
    assert machine.new_process() == (1, 1)


def test_a_failure_takes_the_record_away_and_leaves_none(machine):
    machine.new_process()
    machine.is_sound = False
    with pytest.raises(RuntimeError, match="disagrees"):
        choice.self_check(TRITON, GPU, "low_rank", 30)  # as `alsb info` does, whatever is recorded
    for _ in range(2):
        with pytest.warns(UserWarning, match="low_rank kernel is not usable"):
            assert machine.new_process() == (1, 1)
