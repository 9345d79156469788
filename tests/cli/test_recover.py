"""``alsb recover`` and ``alsb sample`` on images: outputs, folders, faults and the process."""

import gc
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import ROOT, SHARED, dct, needs_data, portrait, psnr, python, read_grey

import alsb_torch as alsb
from alsb_torch.runtime.collection import no_collection

QUICK = ("--preset", "fast", "--quiet")


def picture(name, mode="L"):
    """Save a 35×47 crop of a photograph, and return its name."""
    Path(name).parent.mkdir(exist_ok=True)
    portrait().crop((100, 90, 147, 125)).convert(mode).save(name)
    return name


def test_the_script_with_a_missing_device(tmp_path):
    script = ROOT / "scripts" / "recover.py"
    flags = "--subrate 0.4 --device cuda:99 -o out.png --figure figure.png --json"
    done = python(script, picture(tmp_path / "in.png"), *flags.split(), cwd=tmp_path)
    record = json.loads(done.stdout)
    assert (record["device"], record["backend"]) == ("cpu", "numba") and record["seconds"] > 0
    assert done.stderr.count("cuda:99") == 1 and "%|" not in done.stderr
    written = psnr(read_grey(tmp_path / "out.png"), read_grey(tmp_path / "in.png"))
    assert record["psnr"] == pytest.approx(written, abs=0.2) and written > 28
    assert read_grey(tmp_path / "figure.png").shape[1] > 1000


def test_help_needs_no_torch():
    code = (
        "import sys, alsb_torch.cli as c; c.build_parser().format_help(); print(list(sys.modules))"
    )
    loaded = python("-c", code).stdout
    assert "alsb_torch.cli.recover" in loaded and "'torch'" not in loaded and "numpy" not in loaded


def test_no_input_takes_a_photograph(alsb_command):
    done = alsb_command("recover", *QUICK, "--gray", "--iterations", 2)
    assert done.status == 0 and all(word in done.out for word in ("PSNR", "SSIM", "FSIM", "numba"))
    assert read_grey("grace_hopper_recovered.png").shape == (600, 512)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_apart_is_the_same_as_at_once(alsb_command, mode):
    flags = "--noise-std", "3/255", "--order", "column", "--block-size", 16
    assert alsb_command("sample", picture("in.png", mode), *flags, "-o", "m.npz").status == 0
    apart = alsb_command(
        "recover", "m.npz", *QUICK, "-o", "a.png", "--reference", "in.png", "--json"
    )
    at_once = alsb_command("recover", "in.png", *QUICK, *flags, "-o", "b.png", "--json")
    assert json.loads(apart.out)["psnr"] == json.loads(at_once.out)["psnr"] > 23
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    with Image.open("a.png") as image:
        assert (image.mode, image.size) == (mode, (47, 35))
    done = alsb_command(
        "recover", "m.npz", *QUICK, "--gray", "-o", "c.npy", "--json", "--figure", "f.pdf"
    )
    assert "psnr" not in json.loads(done.out)
    assert psnr(torch.from_numpy(np.load("c.npy")), read_grey("in.png")) > 23


@pytest.mark.parametrize(
    "flags",
    [
        ("--method", "tv", "--figure", "f.png"),
        ("--dictionary", "d.npy", "--stride", 3),
        ("--solver", "ist", "--start", "mh"),
    ],
)
def test_methods_and_settings(alsb_command, flags):
    np.save("d.npy", dct().numpy())
    default = json.loads(alsb_command("recover", picture("in.png"), "--json").out)
    changed = json.loads(alsb_command("recover", "in.png", "--json", *flags).out)
    assert changed["psnr"] != default["psnr"] and changed["psnr"] > 24


def test_a_perfect_result_is_still_strict_json(alsb_command):
    Image.new("L", (5, 5)).save("black.png")
    assert json.loads(alsb_command("recover", "black.png", *QUICK, "--json").out)["psnr"] is None


@needs_data("matlab", "paper")
def test_matlabs_house(alsb_command):
    done = alsb_command(
        "recover", SHARED / "matlab" / "house_30.mat", "--size", "256x256", "-o", "h.png"
    )
    assert "column-major" in done.err and "0 to 255" in done.err
    assert psnr(read_grey("h.png"), read_grey(SHARED / "paper" / "House256.tif")) >= 38.3


@needs_data("phi")
def test_sampling_with_a_standard_matrix(alsb_command):
    alsb_command("sample", picture("in.png"), "--phi", SHARED / "phi" / "phi_0_25_1089.mat")
    with np.load("in.npz") as stored:
        assert stored["y"].shape == (2, 2, 272) and stored["order"] == "row"


def test_a_folder_with_a_bad_file_and_shared_stems_resumes(alsb_command):
    for name in ("in/a.png", "in/A.JPG", "in/b.bmp", "more/b.bmp"):
        picture(name)
    Path("in/bad.png").write_bytes(b"no image")
    done = alsb_command("recover", "in", "more/b.bmp", *QUICK, "-o", "out", "--json")
    assert done.status == 1 and len(done.errors) == 1 and "bad.png" in done.errors[0]
    assert len(done.out.splitlines()) == len({name.lower() for name in os.listdir("out")}) == 4
    Path("out/a_png.png").unlink()
    again = alsb_command("recover", "in", "more/b.bmp", *QUICK, "-o", "out", "--skip-existing")
    assert again.out.count("\n") == 1 and Path("out/a_png.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.png"], "gone.png: no such file"),
        (["empty.png"], "empty.png: the file is empty"),
        (["cut.png"], "cut.png: the file is damaged or truncated (image file is truncated)"),
        (["image.mat"], "image.mat: not a MATLAB file"),
        (["image.npz"], "image.npz: not a NumPy file"),
        (["image.csv"], "image.csv: not a text file"),
        (["void"], "void: the folder holds no input"),
        (["in.png", "--phi", "empty.png"], "empty.png: the file is empty"),
        (["in.png", "-o", "in.png"], "in.png: an input is never overwritten"),
        (["in.png", "-o", "link.png"], "link.png: an input is never overwritten"),
        (["in.png", "-o", "a.png", "--figure", "a.png"], "a.png: two outputs"),
        (["in.png", "-o", "nowhere/a.png"], "a.png: cannot write: its folder does not exist"),
        (["in.png", "-o", "cut.png/a.png"], "a.png: cannot write"),
        (["in.png", "-o", "a.xyz"], "a.xyz: cannot write this format"),
        (["in.png", "cut.png", "-o", "a.png"], "a.png: several inputs need a folder"),
        (["in.png", "--max-megapixels", 0.001], "in.png: 35x47 pixels is past the limit"),
        (["in.png", "--block-size", 512], "--max-phi"),
        (["in.png", "--noise-std", 10], "10/255"),
        (["in.png", "--subrate", 1.5], "--subrate: must be in (0, 1], got '1.5'"),
        (["in.png", "--device", "tpu"], "--device"),
        (["in.png", "--stride", 20], "stride"),
        (["in.png", "--method", "tv", "--stride", 2], "--stride does not apply"),
    ],
)
def test_a_fault_is_one_line_before_any_work(alsb_command, monkeypatch, arguments, message):
    monkeypatch.setattr(
        "alsb_torch.methods.Method.__call__", lambda *a, **k: pytest.fail("work began")
    )
    content = Path(picture("in.png")).read_bytes()
    Path("empty.png").touch()
    Path("cut.png").write_bytes(content[:400])
    for suffix in ("mat", "npz", "csv"):
        Path(f"image.{suffix}").write_bytes(content)
    Path("void").mkdir()
    Path("link.png").symlink_to("in.png")
    before = sorted(os.listdir())
    done = alsb_command("recover", *arguments)
    assert done.status and done.err.count("\n") == 1 and message in done.err
    assert sorted(os.listdir()) == before and Path("in.png").read_bytes() == content


@pytest.mark.parametrize(
    "place",
    [
        "alsb_torch.instruments.single_pixel.blocks.best_arrangements",
        "alsb_torch.instruments.pictures.findings.survey",
    ],
)
def test_a_bug_is_admitted_and_not_blamed_on_the_file(alsb_command, monkeypatch, place):
    np.savez("m.npz", y=np.arange(3.0), A=np.eye(3, 4))
    monkeypatch.setattr(place, lambda *arguments: {}["slip"])
    done = alsb_command("recover", "m.npz")
    assert done.status == 1 and "Traceback" not in done.err and "damaged" not in done.err
    (error,) = done.errors
    assert error.startswith("error: internal error while working on m.npz (KeyError: 'slip')")
    monkeypatch.setenv("ALSB_DEBUG", "1")
    with pytest.raises(KeyError):
        alsb_command("recover", "m.npz")


def test_a_lack_of_memory_is_not_called_a_bug(alsb_command, monkeypatch):
    monkeypatch.setattr(
        "alsb_torch.instruments.pictures.findings.survey", lambda *arguments: torch.empty(2**60)
    )
    (error,) = alsb_command("recover", picture("in.png")).errors
    assert error == "error: in.png: out of memory"


def test_ctrl_c_ends_a_long_operation_and_removes_the_draft(tmp_path):
    code = """
import pathlib, torch
from alsb_torch.cli.parts.interrupt import exit_on_signals
from alsb_torch.formats.atomic import atomic_write
exit_on_signals()
with atomic_write(pathlib.Path("out")):
    print(flush=True)
    torch.linalg.eig(torch.rand(9000, 9000))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as process:
        process.stdout.readline()
        assert len(os.listdir(tmp_path)) == 1
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1].strip() == b"interrupted"
    assert process.returncode == 130 and not os.listdir(tmp_path)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class NotebookCell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "flags", "shown"),
    [
        (Terminal(), (), True),
        (Terminal(), ("--quiet",), False),
        (NotebookCell(), (), True),
        (io.StringIO(), (), False),
    ],
)
def test_the_bar_shows_only_where_someone_watches(stream, flags, shown, alsb_command, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        assert alsb_command("recover", picture("in.png"), "--preset", "fast", *flags).status == 0
    assert bool(stream.getvalue()) == shown


def test_a_plain_run_loads_only_what_it_needs(tmp_path):
    script = ROOT / "scripts" / "recover.py"
    image = picture(tmp_path / "in.png")
    done = python("-X", "importtime", script, image, *QUICK, cwd=tmp_path)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    slow = {"piq", "torchvision", "torch._dynamo", "matplotlib", "imagecodecs", "h5py", "sympy"}
    assert "FSIM" in done.stdout and "numba" in loaded and not loaded & slow


def test_info(alsb_command):
    done = alsb_command("info")
    assert done.status == 0 and "back end numba, self-check passed" in done.out


def test_the_channels_of_a_large_image_take_turns_with_the_same_result(alsb_command, monkeypatch):
    portrait().crop((100, 90, 150, 130)).save("photo.png")
    alsb_command("recover", "photo.png", "--preset", "fast", "-o", "together.npy")
    monkeypatch.setattr("alsb_torch.instruments.pictures.instrument.PIXELS_AT_A_TIME", 0)
    batches = []

    def spy(y, *arguments, **options):
        batches.append(len(y))
        return alsb.recover(y, *arguments, **options)

    monkeypatch.setattr("alsb_torch.methods.recover", spy)
    alsb_command("recover", "photo.png", "--preset", "fast", "-o", "in_turn.npy")
    assert batches == [1, 1, 1]
    assert np.array_equal(np.load("together.npy"), np.load("in_turn.npy"))


@pytest.mark.parametrize(
    "flags", [("--preset", "best"), ("--operator", "scrambled", "--noise-std", "auto", *QUICK)]
)
def test_no_image_waits_for_the_garbage_collector(flags, alsb_command):
    """The command seldom collects, so over a folder such images would pile up."""

    def images():
        tensors = [found for found in gc.get_objects() if type(found) is torch.Tensor]
        return sum(tensor.shape[-2:] == (35, 47) for tensor in tensors)

    alsb_command("recover", picture("in/a.png"), *flags)
    gc.collect()
    before = images()
    with no_collection():
        assert alsb_command("recover", "in/a.png", *flags).status == 0
        assert images() == before
