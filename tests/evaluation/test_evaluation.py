"""``alsb evaluate`` follows the protocol, resumes, and shares its work among processes."""

import csv
import json
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import scipy.io
import torch
from skimage.metrics import structural_similarity
from support import portrait, randn, read_grey

import alsb_torch as alsb
from alsb_torch.evaluation import comparison

NAME_WITH_MARKUP = "=a_b|c%&<i>.png"
INPUTS = ("images", "--phi", "phi")
FLAGS = (*INPUTS, "--subrates", "0.1", "0.04", "--preset", "fast", "--device", "cpu")


class Score(NamedTuple):
    image: str
    subrate: float
    psnr: float
    ssim: float


@pytest.fixture
def phi(alsb_command):
    """Put three images in images/ and two matrices in phi/, and return the matrix for 10 %."""
    Path("images").mkdir()
    for index, name in enumerate((NAME_WITH_MARKUP, "b.tif", "c.bmp")):
        top = 60 + 30 * index
        crop = portrait().crop((90, top, 160, top + 50))
        crop.convert("L").save(f"images/{name}")
    Path("phi").mkdir()
    for percent, rows in ((4, 43), (10, 109)):
        scipy.io.savemat(f"phi/phi_0_{percent}_1089.mat", {"phi": randn(rows, 1089).numpy()})
    return randn(109, 1089)


def read_json(folder):
    return json.loads(Path(folder, "results.json").read_text())


def read_scores(folder):
    """Return the part of each row that is the same in every run."""
    rows = read_json(folder)["images"]
    return [Score(row["image"], row["subrate"], row["psnr"], row["ssim"]) for row in rows]


def test_follows_the_protocol_and_keeps_names_plain(alsb_command, phi):
    assert alsb_command("evaluate", *FLAGS).status == 0
    x = read_grey("images/b.tif")
    op = alsb.BlockCS(phi)
    result = alsb.recover(op(x), op, x.shape, preset="fast").clamp(0, 1).double().numpy()
    truth = x.double().numpy()
    scores = read_scores("results")
    assert scores[1].psnr == pytest.approx(-10 * np.log10(np.mean((result - truth) ** 2)))
    assert scores[1].ssim == pytest.approx(structural_similarity(result, truth, data_range=1))

    mean_at_first_subrate = np.mean([score.psnr for score in scores[:3]])
    assert read_json("results")["means"][0]["psnr"] == pytest.approx(mean_at_first_subrate)

    suffixes = ("csv", "md", "tex", "json")
    texts = {suffix: Path(f"results/results.{suffix}").read_text() for suffix in suffixes}
    torch_version = torch.__version__.split("+")[0]
    for text in texts.values():
        assert torch_version in text
        assert "ista-net" in text
    first_row = next(csv.DictReader(texts["csv"].splitlines()))
    assert first_row["image"] == "'" + NAME_WITH_MARKUP
    assert r"| =a\_b\|c%&amp;&lt;i&gt;.png |" in texts["md"]
    assert r"=a\_b\textbar{}c\%\&\textless{}i\textgreater{}.png &" in texts["tex"]


def test_resumes_but_never_reuses_other_settings_or_pixels(alsb_command, phi, monkeypatch):
    alsb_command("evaluate", *FLAGS)
    first_scores = read_scores("results")
    score = mock.Mock(wraps=comparison.score)
    monkeypatch.setattr(comparison, "score", score)

    lost, damaged, *_ = Path("results/.cache").iterdir()
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:50])
    alsb_command("evaluate", *FLAGS)
    assert score.call_count == 2
    assert read_scores("results") == first_scores

    score.reset_mock()
    portrait().crop((0, 0, 40, 40)).save("images/c.bmp")
    alsb_command("evaluate", *FLAGS)
    assert score.call_count == 2  # that image, at both subrates

    score.reset_mock()
    alsb_command("evaluate", *FLAGS, "--iterations", 2)
    assert score.call_count == 6  # every image, at both subrates


OWN_CODE = """
from pathlib import Path

def method(y, op, size):
    if float(y.abs().sum()) < 1:
        raise KeyError("too dark")
    return op.adjoint(y, size) * float(Path("weight.txt").read_text())

def denoiser(images, sigma):
    return images.lerp(images.roll(1, -1), 0.1)
"""


@pytest.fixture
def own_code(phi, monkeypatch):
    """Put a user's module in the working folder, with a weight that it reads on each call."""
    Path("mine.py").write_text(OWN_CODE)
    Path("weight.txt").write_text("0.001")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("mine", None)


def test_several_methods_and_data_sets_make_one_table(alsb_command, own_code):
    Path("dark").mkdir()
    portrait().resize((40, 30)).save("dark/a.png")
    portrait().resize((40, 30)).point(lambda value: 0).save("dark/black.png")
    flags = ("--methods", "fast", "mine:method", "--denoiser", "mine:denoiser", "--iterations", 3)
    more = ("--phi", "phi", "--subrates", 0.1, "--save-images")
    done = alsb_command("evaluate", "images", "dark", *flags, *more)
    assert done.status == 1 and len(done.errors) == 1
    assert all(word in done.errors[0] for word in ("black.png", "too dark", "mine:method"))

    table, caption = Path("results/table.md").read_text().split("\n\n")
    assert "failed" in caption
    header, _, *lines = table.splitlines()
    assert header == "| method | images, 10 % | dark, 10 % |"
    assert [line.split()[1] for line in lines] == ["fast", "mine:method", "fast+mine:denoiser"]
    assert "**" not in lines[1] and lines[1].endswith(r"\* |")
    best = max(
        read_json(f"results/images/{name}")["means"][0]["psnr"]
        for name in ("fast", "fast+mine_denoiser")
    )
    assert f"**{best:.2f}**/" in "".join(lines)
    assert rf"\textbf{{{best:.2f}}}/" in Path("results/table.tex").read_text()
    assert read_grey("results/dark/fast/images/a.png_10.png").shape == (30, 40)
    assert len(list(Path("results/figures").iterdir())) == 5


def test_resuming_notices_other_weights_and_other_code(alsb_command, own_code, monkeypatch):
    score = mock.Mock(wraps=comparison.score)
    monkeypatch.setattr(comparison, "score", score)

    def recoveries():
        score.reset_mock()
        alsb_command("evaluate", *INPUTS, "--subrates", 0.1, "--methods", "mine:method")
        return score.call_count - 1  # one is always made, to see what the code does

    assert [recoveries(), recoveries()] == [3, 0]
    Path("weight.txt").write_text("0.0005")
    assert recoveries() == 3
    Path("mine.py").write_text(OWN_CODE.replace("< 1", "< 2"))
    assert recoveries() == 3


def test_python_gives_the_commands_scores_and_noise_follows_its_seed(alsb_command, phi):
    alsb_command("evaluate", *FLAGS, "--noise-std", 0.5, "--seed", 3)

    def scores(seed):
        methods = {"by name": "fast", "as a function": partial(alsb.recover, preset="fast")}
        options = {"noise_std": 0.5, "seed": seed, "device": "cpu"}
        rows = alsb.evaluate(methods, "images", [alsb.BlockCS(phi)], **options)
        return [row["psnr"] for row in rows]

    assert scores(3) == pytest.approx(2 * [score.psnr for score in read_scores("results")[:3]])
    assert scores(4) != pytest.approx(scores(3))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--methods", "mine:absent"), "cannot load mine:absent"),
        (("--methods", "fast", "--preset", "best"), "give one of them"),
        (("--method", "tv", "--denoiser", "mine:denoiser"), "follows a preset"),
    ],
)
def test_wrong_methods_are_refused(alsb_command, own_code, flags, message):
    assert message in alsb_command("evaluate", *INPUTS, "--subrates", 0.1, *flags).errors[0]


def test_a_bad_image_is_reported_and_the_rest_is_scored(alsb_command, phi):
    Path("images/b.tif").write_bytes(b"?")
    flags = ("--protocol", "gaussian", "--subrates", 0.2, "--method", "tv")
    done = alsb_command("evaluate", "images", *flags)
    assert done.status == 1
    assert "b.tif" in done.errors[0]
    assert len(read_scores("results")) == 2
    assert "b.tif" in Path("results/results.md").read_text()


def test_a_table_without_failures_speaks_of_none(alsb_command, phi):
    alsb_command("evaluate", *FLAGS)
    assert "failed" not in Path("results/table.md").read_text()


@pytest.mark.parametrize(
    ("subrate", "message"), [(0.25, "phi_0_25_1089.mat: no such file"), (0.2, "0.2")]
)
def test_a_missing_matrix_is_named(alsb_command, phi, subrate, message):
    done = alsb_command("evaluate", *INPUTS, "--subrates", subrate)
    assert message in done.errors[0]


def test_two_processes_write_the_same_table(alsb_command, phi, threads, monkeypatch):
    threads(1)  # on both sides, as torch's linear algebra may round otherwise with more
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alsb_command("evaluate", *FLAGS, "-o", "alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, free_port = probe.getsockname()
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port}"]
    command += ["-m", "alsb_torch", "evaluate", *FLAGS, "-o", "shared"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(" dB") == 6  # no job is done twice
    assert done.stdout.count("PSNR") == 2  # only one process prints the means
    assert read_scores("shared") == read_scores("alone")
