"""The report for a real GPU: its table on the simulated one, and how it tells of failures."""

import gpu_report
import pytest
import scenes
import torch
from simulation import CUDA, simulated_cuda
from support import ROOT

from alsb_torch.evaluation import device_table


@pytest.mark.parametrize("job", gpu_report.JOBS, ids=lambda job: job.name)
def test_each_job_gives_on_the_gpu_what_it_gives_on_the_cpu(job, monkeypatch):
    for module in (scenes, device_table):
        monkeypatch.setattr(module, "SIDE", 32)
    monkeypatch.setattr(device_table, "_RUNS", 1)
    job = job._replace(copies=min(job.copies, 2))
    with simulated_cuda():
        header, row = device_table.table_rows([job], [CUDA, torch.device("cpu")])
    cells = dict(zip(header, row, strict=True))
    assert float(cells["PSNR on cpu"]) > 20 and f"peak MB on {CUDA}" in cells
    assert float(cells[f"PSNR on {CUDA}"]) == pytest.approx(float(cells["PSNR on cpu"]), abs=1)


def test_it_runs_every_file_that_has_cuda_tests():
    mark = "pytest.mark" + ".cuda"
    marked = [path for path in ROOT.glob("tests/**/*.py") if mark in path.read_text("utf-8")]
    assert sorted(marked) == [ROOT / name for name in gpu_report.CUDA_TESTS]


@pytest.mark.parametrize(
    ("code", "verdict"),
    [
        ("print('so far')", None),
        ("print('so far'); raise SystemExit(3)", "exit status 3"),
        ("print('so far'); import time; time.sleep(60)", "the time was up"),
    ],
)
def test_a_part_that_fails_or_hangs_is_reported(code, verdict, tmp_path, monkeypatch):
    def part(run):
        done = run("-c", code)
        return done.output + gpu_report._remarks(done)

    monkeypatch.setattr(gpu_report, "PARTS", {"One": part, "Two": lambda run: "the next"})
    status = gpu_report.write_report(tmp_path / "report.md", seconds=3)
    report = (tmp_path / "report.md").read_text("utf-8")
    assert status == bool(verdict) and "so far" in report and "the next" in report
    assert verdict in report if verdict else "Failed" not in report
    assert ("nothing below ran on a GPU" in report) != torch.cuda.is_available()
