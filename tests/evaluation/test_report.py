"""``alsb reproduce`` writes every table and figure of the paper."""

import re
from pathlib import Path

import pytest
from support import SHARED, needs_data

from alsb_torch.evaluation import reproduction


@needs_data("paper")
def test_the_quick_report_is_whole_and_resumes(alsb_command, monkeypatch):
    assert alsb_command("reproduce", SHARED / "paper", "--quick").status == 0
    text = Path("report/report.md").read_text()
    linked = re.findall(r"\]\((figure-\d+\.png)\)", text)
    assert linked == [f"figure-{number}.png" for number in range(2, 13)]
    for name in linked:
        assert Path("report", name).stat().st_size > 5000
    for part in ("Table 2", "Table 3", "Table 4", "(33.72)", "quick run"):
        assert part in text

    monkeypatch.setattr(reproduction, "_recover_and_score", lambda *_: pytest.fail("ran again"))
    assert alsb_command("reproduce", SHARED / "paper", "--quick").status == 0
    assert Path("report/report.md").read_text() == text


def test_missing_images_are_listed(alsb_command):
    done = alsb_command("reproduce", ".", "--quick")
    assert done.status == 1
    assert "House256.tif" in done.errors[0]
