"""The examples in the docs, the notebook and the scripts all run."""

import argparse
import dataclasses
import re
import shlex
import sys

import nbclient
import nbformat
import pytest
from support import ROOT, portrait, python

import alsb_torch as alsb
from alsb_torch.cli import build_parser
from alsb_torch.config import Groups

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["alsb"] is alsb


@pytest.mark.filterwarnings("default:device cuda")
def test_command_examples(alsb_command, tmp_path):
    """``console`` blocks run, in order. ``sh`` blocks need data or time, and are only parsed."""
    (tmp_path / "photos").mkdir()
    for name in ("photo.png", "photos/a.png", "photos/b.jpg"):
        portrait().crop((100, 90, 164, 154)).save(name)
    lines = [
        line for page in PAGES for block in blocks(page, "console") for line in block.splitlines()
    ]
    assert len(lines) > 4
    for line in lines:
        done = alsb_command(*shlex.split(line.removeprefix("$ alsb "), comments=True))
        assert done.status == 0, (line, done.err)
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh"))
    long_runs = re.findall(r"^alsb (.*)", scripts, re.MULTILINE)
    assert len(long_runs) > 4
    for line in long_runs:
        assert build_parser().parse_args(shlex.split(line, comments=True)).command


def test_every_flag_and_setting_is_in_the_reference():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {f for c in commands.choices.values() for a in c._actions for f in a.option_strings}
    page = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    assert {flag for flag in flags - {"-h"} if not re.search(rf"{flag}\b", page)} == set()
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    names = [
        f.name for kind in (alsb.Config, Groups) for f in dataclasses.fields(kind)
    ] + alsb.__all__
    assert [name for name in names if f"`{name}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "quickstart.ipynb", as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(output.get("text", "") for output in outputs)
    assert all(word in printed for word in ("PSNR", "gradient", "seconds on cpu"))
    learned = [float(each) for each in re.findall(r"gradient steps: ([\d.]+)", printed)]
    assert learned[-1] > learned[0] + 0.5 and "mine" in str(outputs)
    scores = re.findall(r"colour.*: ([\d.]+) dB", printed)
    assert len(scores) == 3 and scores == sorted(scores) and "upload(" not in str(notebook)


@pytest.mark.parametrize("place", [".", "notebooks", "..", None])
def test_the_notebook_finds_a_checkout_nearby_or_says_what_to_do(place, tmp_path, monkeypatch):
    for folder in ("alsb_torch", "notebooks"):
        (tmp_path / "clone" / folder).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "clone" / (place or "."))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    cell = nbformat.read(ROOT / "notebooks" / "quickstart.ipynb", as_version=4).cells[1].source
    if place is None:
        with pytest.raises(RuntimeError, match="set SOURCE"):
            exec(cell, {})
    else:
        (tmp_path / "clone" / "alsb_torch" / "recovery.py").touch()
        exec(cell, {})
        assert sys.path[0] == str(tmp_path / "clone")


def test_learning_phi_helps_on_other_images(tmp_path):
    arguments = (
        "--steps",
        25,
        "--block-size",
        8,
        "--batch",
        4,
        "--crop",
        32,
        "-o",
        tmp_path / "phi.npy",
    )
    printed = python(ROOT / "scripts" / "learn_phi.py", *arguments).stdout
    assert (
        float(re.search(r"gain ([-+\d.]+) dB", printed)[1]) > 0.3
        and (tmp_path / "phi.npy").exists()
    )
