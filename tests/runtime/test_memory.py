"""Work is cut into chunks that fit the memory, and moves to the CPU if none does."""

import numba
import numpy as np
import pytest
import torch
from support import dct, patches, photo, psnr, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels import reference
from alsb_torch.runtime import memory
from alsb_torch.runtime.allocation import is_out_of_memory

OP = alsb.BlockCS.gaussian(0.3)
WORK = {
    "omp": lambda backend: alsb.omp(patches(400), dct(), 5417.0, backend=backend).to_dense(),
    "ksvd": lambda backend: alsb.ksvd(patches(400).double(), dct(), 5417.0, 1, backend=backend),
    "recover": lambda backend: round_trip(
        photo().double(), OP, short(iterations=1), backend=backend
    ),
}


def run_out_above(limit, monkeypatch):
    """Make the pursuit fail on more signals than ``limit``; return the counts that it is given."""
    sizes = []
    kernels = reference.KERNELS
    pursue = kernels["pursuit"]

    def limited(signals, *others):
        sizes.append(signals.shape[1])
        if signals.shape[1] > limit:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return pursue(signals, *others)

    monkeypatch.setitem(kernels, "pursuit", limited)
    return sizes


@pytest.mark.parametrize("name", WORK)
def test_out_of_memory_halves_the_chunk(name, monkeypatch):
    expected = WORK[name]("torch")
    sizes = run_out_above(110, monkeypatch)
    torch.testing.assert_close(WORK[name]("torch"), expected, atol=1e-2, rtol=1e-4)
    assert sizes[0] > 110
    assert sizes[1] == pytest.approx(sizes[0] / 2, rel=0.05)


@pytest.mark.parametrize("name", WORK)
def test_in_the_end_the_work_moves_to_the_cpu(name, monkeypatch):
    run_out_above(0, monkeypatch)
    with pytest.warns(UserWarning, match="moves to the CPU") as caught:
        result = WORK[name]("torch")
    assert len(caught) == 1
    assert torch.equal(result, WORK[name]("numba"))


def test_chunks_follow_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1000, 9000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 500)
    spans = memory.in_chunks(lambda *span: span, 15, 100, torch.device("cuda"))
    assert list(spans) == [(0, 6), (6, 12), (12, 15)]


def test_free_memory_is_asked_for_once_in_a_call_and_again_after_running_out(monkeypatch):
    asked = []
    gpu = torch.device("cuda")

    def mem_get_info(device):
        asked.append(device)
        return 1000, 9000  # so a chunk holds five items of 100 bytes

    monkeypatch.setattr(torch.cuda, "mem_get_info", mem_get_info)
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)

    def questions_if_it_holds(most):
        def chunk(start, stop):
            if stop - start > most:
                raise torch.cuda.OutOfMemoryError("CUDA out of memory")

        def two_passes(device, backend):
            for _ in range(2):
                list(memory.in_chunks(chunk, total=9, item_bytes=100, device=device))

        asked.clear()
        memory.with_cpu_fallback(two_passes, gpu, "auto")
        return len(asked)

    assert [questions_if_it_holds(most) for most in (5, 5, 4)] == [1, 1, 2]


def test_deterministic_chunks_neither_follow_free_memory_nor_shrink(monkeypatch):
    def fail(start, stop):
        spans.append((start, stop))
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.delattr(torch.cuda, "mem_get_info")
    spans = []
    with pytest.raises(torch.cuda.OutOfMemoryError):
        list(memory.in_chunks(fail, 1000, 2**20, torch.device("cuda")))
    assert spans == [(0, 512)]


def test_chunks_leave_no_seams(monkeypatch):
    x = photo().double()
    config = short("best", 1)
    whole = round_trip(x, OP, config, backend="torch")
    monkeypatch.setattr(memory, "budget", lambda device: 1)
    assert psnr(round_trip(x, OP, config, backend="torch"), whole) > 100


TOO_MANY = 2**58  # bytes: more than any address space


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: bytearray(TOO_MANY),
        lambda: np.empty(TOO_MANY, np.uint8),
        lambda: numba.njit(lambda count: np.empty(count, np.uint8))(TOO_MANY),
        lambda: torch.empty(TOO_MANY, dtype=torch.uint8),
        lambda: alsb.recover(
            OP(photo()), OP, preset=short(), denoiser=lambda x, sigma: x.new_empty(TOO_MANY)
        ),
    ],
    ids=["python", "numpy", "numba", "torch", "in a denoiser"],
)
def test_a_failed_allocation_is_recognised(allocate):
    with pytest.raises((MemoryError, RuntimeError)) as caught:
        allocate()
    assert is_out_of_memory(caught.value)


def test_a_gpus_failures_are_recognised_and_other_errors_are_not():
    assert is_out_of_memory(torch.OutOfMemoryError())
    assert is_out_of_memory(RuntimeError("CUDA error: out of memory"))
    assert not is_out_of_memory(RuntimeError("shapes cannot be multiplied"))
    assert not is_out_of_memory(ValueError("out of memory.png is no image"))
