"""No output overwrites an input, is lost to another, or mixes with an earlier run's."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scanner import head, lines, save_cfl, scan
from support import moving_photo, portrait, randn

from alsb_torch.instruments.pictures import output

QUICK = ("--method", "tv")
FRAMES = (255 * moving_photo(12, (16, 16))).round().byte().numpy()


def save_shots(name, frames):
    masks = (randn(2, 16, 16) > 0).numpy()
    np.savez(name, meas=(frames.reshape(-1, 2, 16, 16) * masks).sum(1), mask=masks)


def everything(folder="."):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "patterns --size 8x8 --ordering order.npy -o order.npy",
        "recover in.png --operator hadamard --ordering order.npy -o order.npy",
        "recover in.png --dictionary order.npy -o order.npy",
        "recover k.cfl -o linked.cfl",
        "recover shots.npz --mask out_frame1.npy -o link.npy",
        "sample in.png --phi shots.npz -o shots.npz",
        "sample in.png in.png --operator snapshot --mask shots.npz -o shots.npz",
        "evaluate images --protocol gaussian --dictionary results/results.csv",
        "evaluate images --protocol gaussian --subrates 0.5 --method dwt --save-images -o .",
    ],
)
def test_no_command_writes_over_a_file_that_it_reads(command, alsb_command):
    Path("images").mkdir()
    Path("results").mkdir()
    for name in ("in.png", "images/a.png", "images/a.png_50.png"):
        portrait().crop((100, 90, 108, 98)).convert("L").save(name)
    np.save("order.npy", np.eye(64) if "dictionary" in command else np.arange(20))
    np.savetxt("results/results.csv", np.eye(64), delimiter=",")
    save_cfl("k", (scan(head((16, 16)), 1) * lines((16, 16)))[0])
    Path("linked.hdr").symlink_to("k.hdr")
    save_shots("shots.npz", FRAMES[:2])
    np.save("out_frame1.npy", np.load("shots.npz")["mask"])
    Path("link.npy").symlink_to("out_frame1.npy")
    before = everything()
    done = alsb_command(*command.split())
    assert done.status == 1 and "an input is never overwritten" in done.errors[0]
    assert before.items() <= everything().items()


def test_an_interrupted_clip_leaves_the_earlier_one_whole(alsb_command, monkeypatch):
    save_shots("a.npz", FRAMES[:6])
    alsb_command("recover", "a.npz", *QUICK, "-o", "out/")
    before = everything("out")
    save_shots("a.npz", FRAMES[6:])
    encode = output._encode

    def stop_at_the_fourth(file, array, format_name, frame):
        if frame == 3:
            raise KeyboardInterrupt
        encode(file, array, format_name, frame)

    monkeypatch.setattr(output, "_encode", stop_at_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        alsb_command("recover", "a.npz", *QUICK, "-o", "out/")
    assert everything("out") == before and len(before) == 6


def test_a_shorter_clip_removes_only_frames_that_prove_to_be_ours(alsb_command):
    save_shots("a.npz", FRAMES)
    alsb_command("recover", "a.npz", *QUICK, "-o", "out/")
    Image.fromarray(FRAMES[0]).save("out/a_frame11.png")  # the user's own
    shutil.copy("out/a_frame03.png", "out/a_frame20.png")  # and their copy of ours
    save_shots("a.npz", FRAMES[:2])
    done = alsb_command("recover", "a.npz", *QUICK, "-o", "out/")
    assert sorted(os.listdir("out")) == [f"a_frame{number}.png" for number in (0, 1, 11, 20)]
    assert done.status == 0 and "warning: a_frame11.png to a_frame20.png are not" in done.err


def test_a_picture_does_not_share_its_output_with_a_frame(alsb_command):
    Path("in").mkdir()
    save_shots("in/a.npz", FRAMES[:2])
    Image.fromarray(FRAMES[0, :12]).save("in/a_frame0.png")
    assert alsb_command("recover", "in", *QUICK, "-o", "out").status == 0
    heights = {path.name: Image.open(path).height for path in Path("out").iterdir()}
    assert heights == {"a_frame0.png": 16, "a_frame1.png": 16, "a_frame0_png.png": 12}


def test_evaluate_keeps_results_whose_names_differ_only_in_punctuation(alsb_command):
    for folder in ("a b", "a_b"):
        Path(folder).mkdir()
        for name in ("c d.png", "c_d.png", "C_d.png"):
            Image.fromarray(FRAMES[0]).save(f"{folder}/{name}")
    flags = ["--protocol", "gaussian", "--subrates", "0.5", "--method", "dwt", "--save-images"]
    assert alsb_command("evaluate", "a b", "a_b", *flags).status == 0
    for pattern, count in (("*/*/results.json", 2), ("*/*/images/*", 6), ("figures/*", 6)):
        assert len({str(path).lower() for path in Path("results").glob(pattern)}) == count


CLIP_WRITERS = {
    "a.tif": lambda name: tifffile.imwrite(name, FRAMES, photometric="minisblack"),
    "deep.tif": lambda name: tifffile.imwrite(name, FRAMES / 255, photometric="minisblack"),
    "a.npy": lambda name: np.save(name, FRAMES),
    "a.gif": lambda name: Image.fromarray(FRAMES[0]).save(
        name, save_all=True, append_images=map(Image.fromarray, FRAMES[1:])
    ),
}


@pytest.mark.parametrize("name", CLIP_WRITERS)
def test_every_clip_that_we_write_can_be_sampled(name, alsb_command):
    CLIP_WRITERS[name](name)
    done = alsb_command("sample", name, "--operator", "snapshot", "--frames", 4, "-o", "m.npz")
    assert done.status == 0, done.err
    with np.load("m.npz") as stored:
        expected = (FRAMES.reshape(3, 4, 16, 16) / 255 * stored["op.masks"]).sum(1)
        np.testing.assert_allclose(stored["y"], expected, atol=1e-5)
