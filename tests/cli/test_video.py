"""Snapshots through the command."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from support import SHARED, moving_photo, needs_data, randn

FRAMES = (255 * moving_photo(8, (40, 32))).round().numpy()
MASKS = (randn(4, 40, 32) > 0).numpy()
SHOTS = (FRAMES.reshape(2, 4, 40, 32) * MASKS).sum(1)
FAST = ("--preset", "fast")


def last(stack):
    return np.moveaxis(stack, 0, -1)


def save_as_the_field_does(name="a.mat", **changes):
    variables = {"meas": last(SHOTS), "mask": last(MASKS), "orig": last(FRAMES[:4]).astype("u1")}
    scipy.io.savemat(name, variables | changes)


def error_of(clip, truth=FRAMES):
    return np.sqrt(np.mean((np.asarray(clip, float) - truth) ** 2))


def read_gif(path):
    with Image.open(path) as gif:
        return [gif.seek(number) or np.array(gif.convert("L")) for number in range(gif.n_frames)]


READERS = {
    "out.gif": read_gif,
    "out.tif": tifffile.imread,
    "out.npy": np.load,
    "out/": lambda _: [np.array(Image.open(path)) for path in sorted(Path("out").iterdir())],
}


@pytest.mark.parametrize("output", READERS)
def test_many_shots_make_one_clip(output, alsb_command):
    save_as_the_field_does()
    done = alsb_command("recover", "a.mat", "-o", output, "--json", *FAST)
    assert done.status == 0, done.err
    clip = READERS[output](output)
    assert error_of(clip) < 14
    first_shot = 20 * np.log10(255 / error_of(clip[:4], FRAMES[:4]))
    assert json.loads(done.out)["psnr"] == pytest.approx(first_shot, abs=0.5)


def test_masks_from_another_file_and_one_shot(alsb_command):
    np.save("shot.npy", SHOTS[0])
    np.save("masks.npy", MASKS)
    done = alsb_command("recover", "shot.npy", "--mask", "masks.npy", "-o", "out.npy", *FAST)
    assert done.status == 0 and error_of(np.load("out.npy"), FRAMES[:4]) < 14


def test_a_folder_of_frames_is_sampled_in_the_order_of_their_numbers(alsb_command):
    Path("frames").mkdir()
    for number, frame in enumerate([*FRAMES, FRAMES[0]], 6):
        Image.fromarray(frame.astype("u1")).save(f"frames/f{number}.png")
    done = alsb_command("sample", "frames", "--operator", "snapshot", "--frames", 4, "-o", "m.npz")
    assert done.status == 0 and "dropped: the last 1 of the 9" in done.err
    assert alsb_command("recover", "m.npz", "-o", "out.tif", *FAST).status == 0
    assert error_of(tifffile.imread("out.tif")) < 14


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"meas": last(SHOTS)[:30]}, (), "masks (40x32x4) do not fit"),
        ({"mask": last(MASKS[[0, 0, 0, 0]])}, (), "differ from frame to frame"),
        ({}, ("--method", "dwt"), "dwt does not take video"),
        ({}, ("--subrate", 0.2), "--subrate"),
    ],
)
def test_bad_input_is_refused_in_one_line(changes, flags, message, alsb_command):
    save_as_the_field_does(**changes)
    done = alsb_command("recover", "a.mat", "-o", "out.gif", *flags)
    assert done.status == 1 and len(done.errors) == 1 and message in done.errors[0]
    assert not Path("out.gif").exists()


def test_evaluate_scores_the_files_that_have_the_truth(alsb_command):
    Path("clips").mkdir()
    save_as_the_field_does("clips/a.mat")
    scipy.io.savemat("clips/real.mat", {"meas": SHOTS[0], "mask": last(MASKS)})
    done = alsb_command("evaluate", "clips", "--methods", "fast", "tv", "--json")
    fast, tv = map(json.loads, done.out.splitlines())
    assert done.status == 0 and "real.mat: passed over" in done.err
    assert fast["subrate"] == 0.25 and fast["psnr"] > max(tv["psnr"] + 2, 27)


@needs_data("video")
def test_the_real_fan_is_smoother_than_by_gap_tv_and_evenly_bright(alsb_command):
    fan = SHARED / "video" / "fan.mat"
    assert alsb_command("recover", fan, "-o", "ours.npy").status == 0
    flags = ("--method", "tv", "--noise-std", 0, "--keep-brightness")
    assert alsb_command("recover", fan, "-o", "tv.npy", *flags).status == 0
    ours, tv = np.load("ours.npy"), np.load("tv.npy")
    assert abs(np.diff(ours, 2, 1)).mean() < 0.6 * abs(np.diff(tv, 2, 1)).mean()
    wall = (slice(None), slice(135, 155), slice(65, 85))
    assert np.ptp(ours[wall].mean((1, 2))) < 0.5 * np.ptp(tv[wall].mean((1, 2)))
