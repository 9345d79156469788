import csv
import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from skimage.metrics import structural_similarity
from support import portrait, randn, read_grey

import alsb_torch as alsb
from alsb_torch.experiments import evaluation

ODD = "=a_b|c%&<i>.png"
FLAGS = [
    "images",
    "--phi",
    "phi",
    "--subrates",
    "0.1",
    "0.04",
    "--preset",
    "fast",
    "--device",
    "cpu",
]


@pytest.fixture
def phi(alsb_command):
    for folder in ("images", "phi"):
        Path(folder).mkdir()
    for index, name in enumerate((ODD, "b.tif", "c.bmp")):
        portrait().crop((90, 60 + 30 * index, 160, 110 + 30 * index)).convert("L").save(
            f"images/{name}"
        )
    for percent, rows in ((4, 43), (10, 109)):
        scipy.io.savemat(f"phi/phi_0_{percent}_1089.mat", {"phi": randn(rows, 1089).numpy()})
    return randn(109, 1089)


def table(folder):
    rows = json.loads(Path(folder, "results.json").read_text())["images"]
    return [(row["image"], row["subrate"], row["psnr"], row["ssim"]) for row in rows]


def test_follows_the_protocol_and_keeps_names_plain(alsb_command, phi):
    assert alsb_command("evaluate", *FLAGS).status == 0
    x, op = read_grey("images/b.tif"), alsb.BlockCS(phi)
    pair = alsb.recover(op(x), op, x.shape, "fast").clamp(0, 1).double().numpy(), x.double().numpy()
    expected = (
        -10 * np.log10(np.mean((pair[0] - pair[1]) ** 2)),
        structural_similarity(*pair, data_range=1),
    )
    assert table("results")[1][2:] == pytest.approx(expected)

    stored = json.loads(Path("results/results.json").read_text())
    assert stored["means"][0]["psnr"] == pytest.approx(
        np.mean([row[2] for row in table("results")[:3]])
    )
    texts = {
        kind: Path(f"results/results.{kind}").read_text() for kind in ("csv", "md", "tex", "json")
    }
    assert all(torch.__version__.split("+")[0] in t and "ista-net" in t for t in texts.values())
    assert next(csv.DictReader(texts["csv"].splitlines()))["image"] == "'" + ODD
    assert r"| =a\_b\|c%&amp;&lt;i&gt;.png |" in texts["md"]
    assert r"=a\_b\textbar{}c\%\&\textless{}i\textgreater{}.png &" in texts["tex"]


def test_resumes_but_never_reuses_other_settings_or_pixels(alsb_command, phi, monkeypatch):
    alsb_command("evaluate", *FLAGS)
    first, calls, score = table("results"), [], evaluation.score
    monkeypatch.setattr(evaluation, "score", lambda *a: calls.append(1) or score(*a))
    lost, damaged, *_ = Path("results/.cache").iterdir()
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:50])
    alsb_command("evaluate", *FLAGS)
    assert len(calls) == 2 and table("results") == first
    portrait().crop((0, 0, 40, 40)).save("images/c.bmp")
    alsb_command("evaluate", *FLAGS)
    assert len(calls) == 4
    alsb_command("evaluate", *FLAGS, "--iterations", 2)
    assert len(calls) == 10


def test_a_bad_image_is_reported_and_the_rest_is_scored(alsb_command, phi):
    Path("images/b.tif").write_bytes(b"?")
    done = alsb_command(
        "evaluate", "images", "--protocol", "gaussian", "--subrates", 0.2, "--method", "tv"
    )
    assert done.status == 1 and "b.tif" in done.errors[0] and len(table("results")) == 2
    assert "b.tif" in Path("results/results.md").read_text()


@pytest.mark.parametrize(
    ("rate", "message"), [(0.25, "phi_0_25_1089.mat: no such file"), (0.2, "0.2")]
)
def test_a_missing_matrix_is_named(alsb_command, phi, rate, message):
    assert (
        message in alsb_command("evaluate", "images", "--phi", "phi", "--subrates", rate).errors[0]
    )


def test_two_processes_write_the_same_table(alsb_command, phi, monkeypatch):
    alsb_command("evaluate", *FLAGS, "-o", "alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "alsb_torch"]
    done = subprocess.run(
        [*launcher, "evaluate", *FLAGS, "-o", "shared"], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(" dB") == 6 and done.stdout.count("PSNR") == 2
    assert table("shared") == table("alone")
