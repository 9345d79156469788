"""How much the Triton back end would launch, and that the host never waits inside the loop."""

import pytest
import torch
from support import ROOT, Tally, photo, python, round_trip, short

import alsb_torch as alsb
from alsb_torch.kernels import choice

pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
from alsb_torch.kernels.cuda import launching  # noqa: E402


def test_the_commands_counts_meet_their_targets():
    table = python(ROOT / "benchmarks" / "launches.py").stdout
    rows = table.splitlines()[2:]
    assert len(rows) == 5
    for row in rows:
        *counts, _, waits_in_the_loop = row.split("|")[3:-1]
        for cell in counts:
            count, target = (float(word.strip("()")) for word in cell.split())
            assert target / 2 < count <= target, row
        assert int(waits_in_the_loop) == 0, row


def count_iterations(preset, images, monkeypatch):
    """Return the launches and the waits of each iteration but the first, which also sets up.

    The back end's own host code runs, on meta tensors. Those refuse to mix with CPU tensors, or
    to give up a value.
    """
    tally = Tally()
    iterations = []

    def count_kernel(kernel, grid, *variables, **settings):
        assert all(variable.is_meta for variable in variables if torch.is_tensor(variable))
        tally.counts["launches"] += 1

    def end_iteration(progress):
        assert progress.backend == "triton"
        iterations.append(tally.counts.copy())
        tally.counts.clear()

    monkeypatch.setenv("TRITON_INTERPRET", "1")  # which lets the back end take any device
    monkeypatch.setattr(choice, "_faults", {})
    monkeypatch.setattr(choice, "_checked", set())
    monkeypatch.setattr(launching, "start", count_kernel)
    monkeypatch.setattr("alsb_torch.runtime.memory.budget", lambda device: 8 * 2**30)

    op = alsb.BlockCS.gaussian(0.3)
    y = op(images).to("meta")
    size = images.shape[-2:]
    with tally:
        result = alsb.recover(
            y, op, size, preset=short(preset, 4), callback=end_iteration, backend="triton"
        )
    assert result.is_meta
    assert not choice._faults
    return iterations[1:]


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_an_iteration_is_few_launches_and_a_batch_is_no_more(preset, monkeypatch):
    image = photo(70, 50)  # all four kinds of block
    of_one = count_iterations(preset, image, monkeypatch)
    of_many = count_iterations(preset, image.expand(16, -1, -1), monkeypatch)
    for single, batch in zip(of_one, of_many, strict=True):
        assert 30 < batch["launches"] <= single["launches"] <= 85
        assert single["waits"] == batch["waits"] == 0


def test_the_group_prior_never_waits_for_the_device(monkeypatch):
    iterations = count_iterations("best", photo(), monkeypatch)
    assert [counts["waits"] for counts in iterations] == [0] * 7


def test_the_tally_sees_waits():
    with Tally() as tally:
        round_trip(photo(), alsb.BlockCS.gaussian(0.3), short(), backend="torch")
    assert tally.counts["waits"] > 10
