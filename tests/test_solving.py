"""``load`` and ``solve`` give what the command gives, and say what they found."""

import json
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scanner import head, lines, save_cfl, scan, with_phase
from support import colour_photo, moving_photo, photo, portrait, psnr, randn

import alsb_torch as alsb
from alsb_torch.cli import build_parser
from alsb_torch.instruments.options import parse

X = photo(32, 48)
OP = alsb.BlockCS.gaussian(0.4, 16)
CLIP = moving_photo(8, (24, 32))
GREY_MASKS = (0.5 + 0.3 * randn(4, 24, 32)).clamp(0, 1)
HEADS = torch.stack([head((36, 32), top) for top in (70, 110, 150)])
SLICES = (scan(HEADS) * lines((36, 32), middle=12)).numpy()
SPARSE = randn(32, 48) > 0.5


def shots(count):
    return (CLIP[: 4 * count].unflatten(0, (count, 4)) * GREY_MASKS).sum(1).squeeze(0)


def save_photo(mode):
    return lambda name: portrait().crop((100, 90, 140, 122)).convert(mode).save(name)


def npz(**arrays):
    return lambda name: np.savez(name, **arrays)


# How each file is saved, its options, the result's shape, and an output's suffix.
FILES = {
    "grey.png": (save_photo("L"), {"subrate": 0.4, "noise_std": 0.01}, (32, 40), "png"),
    "colour.png": (save_photo("RGB"), {"block_size": 16}, (3, 32, 40), "tif"),
    "joint.png": (save_photo("RGB"), {"joint_colour": True}, (3, 32, 40), "png"),
    "run.npz": (npz(y=9 - 20 * OP(X), A=OP.phi), {}, (32, 48), "png"),
    "one_row.npz": (npz(y=OP(X[:16]), A=OP.phi), {"size": (16, 48)}, (16, 48), "npy"),
    "frames.npz": (
        npz(y=CLIP[:4] * SPARSE[:24, :32], mask=SPARSE[:24, :32]),
        {},
        (4, 24, 32),
        "png",
    ),
    "shot.npz": (npz(meas=shots(1), mask=GREY_MASKS), {}, (4, 24, 32), "gif"),
    "shots.npz": (npz(meas=shots(2), mask=GREY_MASKS), {}, (2, 4, 24, 32), "png"),
    "slice.cfl": (lambda _: save_cfl("slice", SLICES[0].T[:, :, None]), {}, (32, 36), "cfl"),
    "slices.npy": (lambda name: np.save(name, SLICES), {"coil_axis": 1}, (3, 36, 32), "png"),
}


def as_flags(options):
    words = []
    for name, value in options.items():
        words.append("--" + name.replace("_", "-"))
        words += [] if value is True else [re.sub(r"[() ]", "", str(value))]
    return words


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("name", FILES)
def test_python_gives_the_commands_bytes(name, alsb_command):
    save, options, shape, suffix = FILES[name]
    save(name)
    for folder in ("command", "python"):
        Path(folder).mkdir()
    flags = f"--preset fast --iterations 4 --json -o command/out.{suffix}"
    done = alsb_command("recover", name, *as_flags(options), *shlex.split(flags))
    assert done.status == 0, done.err
    record = json.loads(done.out)

    result = alsb.solve(alsb.load(name, **options), preset="fast", iterations=4)
    written = result.save(f"python/out.{suffix}")
    assert result.image.shape == shape and result.config.iterations == 4
    assert contents("python") == contents("command")
    assert sorted(path.name for path in written) == sorted(contents("python"))
    assert set(result.findings) <= set(record["findings"])
    assert result.warnings == record["warnings"]
    assert result.scores.get("psnr") == record.get("psnr")
    assert result.calibration == alsb.Calibration(**record["calibration"])


@pytest.mark.parametrize("name", ["run.npz", "shot.npz"])
def test_a_folder_gets_the_commands_names(name, alsb_command):
    FILES[name][0](name)
    assert alsb_command("recover", name, "--method", "tv", "-o", "command/").status == 0
    alsb.solve(alsb.load(name), method="tv").save("python/")
    assert contents("python") == contents("command")


@pytest.mark.parametrize("name", ["run.npz", "one_row.npz", "shots.npz", "slice.cfl"])
def test_an_acquisitions_parts_give_the_same(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save, options, shape, _ = FILES[name]
    save(name)
    data = alsb.load(name, **options)
    whole = alsb.solve(data, "fast", iterations=3)
    assert torch.equal(alsb.solve(data.y, data.op, data.size, whole.config).image, whole.image)
    assert alsb.recover(data.y, data.op, data.size, whole.config, "auto").shape == shape


def test_a_volume_has_an_operator_for_each_slice(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", SLICES)
    monkeypatch.chdir(tmp_path)
    data = alsb.load("a.npy")
    monkeypatch.chdir(tmp_path.parent)  # the slices are read only now
    assert data.y.shape == (3, 4, 36, 32) and data.size == (36, 32)
    seen = []
    volume = alsb.solve(data, "fast", iterations=2, callback=lambda p: seen.append(p.iteration))
    assert torch.equal(
        alsb.solve(data.y[2], data.op[2], preset=volume.config).image, volume.image[2]
    )
    assert seen == [2, 4, 5, 6]  # the first two slices are alike, and go together


@pytest.mark.parametrize(
    ("x", "op"),
    [
        (X, OP),
        (torch.stack([X, X.flip(0)]), alsb.ScrambledCS((32, 48), 0.4)),
        (colour_photo(32, 32)[None].repeat(2, 1, 1, 1), alsb.BlockCS.gaussian(0.4, 8, channels=3)),
        (
            X,
            alsb.LinearCS(
                lambda x: x[::2], lambda y: torch.stack([y, 0 * y], 1).flatten(0, 1), (32, 48)
            ),
        ),
        (with_phase(X), OP),
        (HEADS, alsb.KSpaceCS(lines((36, 32)))),
    ],
    ids=["blocks", "batch", "joint batch", "linear", "hologram", "k-space"],
)
def test_with_stated_units_it_is_recover(x, op, tmp_path):
    config = alsb.preset("fast", op, iterations=4)
    result = alsb.solve(op(x), op, x.shape[-2:], config, calibration=alsb.Calibration())
    torch.testing.assert_close(
        result.image, alsb.recover(op(x), op, x.shape[-2:], config), atol=0.05, rtol=0
    )
    found = alsb.solve(30 * op(x), op, x.shape[-2:], config)
    assert psnr(found.image / 30, x) > psnr(result.image, x) - 1.5 and not found.warnings
    assert found.save(tmp_path / "out.png")[0].exists()


def test_each_warning_is_listed_and_raised(tmp_path):
    np.savez(tmp_path / "m.npz", y=OP(X), A=OP.phi)
    with pytest.warns(UserWarning, match="--keep-brightness does not apply"):
        data = alsb.load(tmp_path / "m.npz", keep_brightness=True)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = alsb.solve(data, preset="fast", data_range=0.2)
    assert [str(each.message) for each in raised] == result.warnings
    assert len(result.warnings) == 2 and "data_range is 0.2" in result.warnings[1]
    assert {each.filename for each in raised} == {__file__}
    assert any("(--noise-std)" in line for line in result.findings)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("shot.npz", "--column 1 --keep-hot-pixels --gray --lag 0 --seed 3 --figure f.png"),
        ("grey.png", "--keep-brightness --y-name y --phi-name A --size 8x8 --decimal comma"),
        ("run.npz", "--keep-brightness --keep-hot-pixels --subrate 0.4 --format tif"),
        (
            "slice.cfl",
            "--y-name k --column 1 --offset 0 --keep-brightness --phi-layout last --gray",
        ),
    ],
)
def test_no_option_is_ignored_in_silence(name, flags, alsb_command):
    FILES[name][0](name)
    done = alsb_command("recover", name, *flags.split(), "--iterations", 1, "--json", "-o", "o.npy")
    assert done.status == 0, done.err
    named = [line.split()[0] for line in json.loads(done.out)["warnings"] if "not apply" in line]
    assert sorted(named) == sorted(word for word in flags.split() if word.startswith("--"))
    assert all(done.err.count(f"warning: {flag} does not apply") == 1 for flag in named)


@given(
    size=st.tuples(st.integers(1, 10**4), st.integers(1, 10**4)),
    offset=st.floats(allow_nan=False, allow_infinity=False),
    leave_out=st.lists(st.integers(0, 10**6), max_size=4).map(tuple),
    lag=st.integers(-(10**6), 10**6),
)
def test_an_argument_means_what_its_flag_does(**arguments):
    (height, width), numbers = arguments["size"], ",".join(map(str, arguments["leave_out"]))
    words = f"--size {height}x{width} --leave-out {numbers or 'none'}".split()
    words += ["--offset", repr(arguments["offset"]), "--lag", str(arguments["lag"])]
    flags = vars(build_parser().parse_args(["recover", *words]))
    assert parse(arguments) == arguments == {name: flags[name] for name in arguments}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: alsb.load("gone.mat"), ValueError, "gone.mat: no such file"),
        (lambda: alsb.load("m.npz", sise=(8, 8)), TypeError, "no option 'sise'"),
        (lambda: alsb.load("m.npz", size=(8, 0)), ValueError, "size must be HEIGHTxWIDTH"),
        (lambda: alsb.load("m.npz", pairs="both"), ValueError, "pairs must be alternating or"),
        (lambda: alsb.load("m.npz", phi=OP.phi), TypeError, "phi must be a name or a path"),
        (lambda: alsb.solve("m.npz"), TypeError, r"solve\(load\('m.npz'\)\)"),
        (lambda: alsb.solve(OP(X)), TypeError, "op must be an operator"),
        (lambda: alsb.solve(alsb.load("m.npz"), OP), TypeError, "its own op"),
        (lambda: alsb.solve(OP(X), OP, column="a"), TypeError, "give it to load"),
        (lambda: alsb.solve(OP(X), OP, method="tv", stride=2), ValueError, "does not apply"),
        (
            lambda: alsb.solve(OP(X), OP, calibration=alsb.Calibration(), lag=1),
            ValueError,
            "either",
        ),
        (lambda: alsb.solve(1e45 * OP(X).double(), OP), ValueError, "single precision"),
        (lambda: alsb.solve(alsb.load("m.npz"), method="dwt").save("a.xyz"), ValueError, "format"),
        (
            lambda: alsb.solve(OP(X), OP, iterations=1).save_figure("a.png"),
            ValueError,
            "figure=True",
        ),
        (
            lambda: alsb.solve(alsb.load("in.png"), iterations=1).save("in.png"),
            ValueError,
            "an input",
        ),
    ],
)
def test_a_mistake_is_named(call, error, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("m.npz", y=OP(X), A=OP.phi)
    save_photo("L")("in.png")
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("name", ["grey.png", "colour.png"])
def test_load_samples_as_the_command_does(name, alsb_command):
    FILES[name][0](name)
    assert alsb_command("sample", name, "--subrate", 0.2, "-o", "a.npz").status == 0
    alsb.load(name, subrate=0.2).save("b.npz")
    assert Path("a.npz").read_bytes() == Path("b.npz").read_bytes()
    assert alsb.load("b.npz", size=(32, 40), block_shape=(32, 32)).notes == ()


def test_grey_masks_give_one_answer_everywhere(alsb_command):
    Path("clips").mkdir()
    frames_last = {
        "meas": shots(1),
        "mask": GREY_MASKS.movedim(0, -1),
        "orig": CLIP[:4].movedim(0, -1),
    }
    scipy.io.savemat("clips/a.mat", {name: each.numpy() for name, each in frames_last.items()})
    flags = [
        "clips/a.mat",
        "--preset",
        "fast",
        "--json",
        "--data-range",
        "1",
        "--noise-std",
        "0",
        "--keep-brightness",
    ]
    op = alsb.SnapshotCS(GREY_MASKS)
    scores = [
        json.loads(alsb_command("recover", *flags).out)["psnr"],
        json.loads(alsb_command("recover", *flags, "--iterations", 36).out)["psnr"],
        json.loads(alsb_command("evaluate", "clips", "--preset", "fast", "--json").out)["psnr"],
        psnr(alsb.recover(op(CLIP[:4]), op, preset="fast"), CLIP[:4]),
    ]
    assert scores == pytest.approx([scores[0]] * 4, abs=0.03)
    recorded = json.loads(Path("results/results.json").read_text())["settings"]["config"]
    assert (recorded["iterations"], recorded["made_for"]) == (36, "video")


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
@pytest.mark.parametrize(("bad", "cause"), [(2, "NaN"), (1, "NaN"), (2, "--maps")])
def test_a_bad_slice_is_named_and_costs_no_other(name, bad, cause, alsb_command):
    kspace = SLICES.copy()
    if cause == "NaN":
        kspace[bad] = np.nan
    else:
        kspace[bad, :, :, 14:18] = 0
    (np.save if name == "a.npy" else np.savez)(name, kspace)
    done = alsb_command("recover", name, "--coil-axis", 1, "--iterations", 3, "-o", "out.npy")
    (error,) = done.errors
    assert done.status == 1 and f"slice {bad} " in error and cause in error
    images = torch.from_numpy(np.load("out.npy"))
    assert not images[bad].any() and psnr(images[0].abs(), HEADS[0].abs()) > 22


@pytest.mark.parametrize("scale", [1e-45, 1e-25, 1e25, 1e45])
@pytest.mark.parametrize("name", ["k-space", "blocks", "snapshot"])
def test_any_scale_is_recovered_or_refused_for_what_it_is(name, scale, alsb_command):
    arrays, truth = {
        "k-space": ({"kspace": scale * SLICES[0].astype(complex)}, HEADS[0].abs()),
        "blocks": ({"y": scale * OP(X).double(), "A": OP.phi}, X),
        "snapshot": ({"meas": scale * shots(1).double(), "mask": GREY_MASKS}, CLIP[:4]),
    }[name]
    np.savez("m.npz", **arrays)
    done = alsb_command("recover", "m.npz", "--preset", "fast", "--iterations", 4, "-o", "out.npy")
    if 1e-30 < scale < 1e30:
        assert done.status == 0, done.err
        assert psnr(torch.from_numpy(abs(np.load("out.npy")) / scale), truth) > 18
    else:
        assert len(done.errors) == 1 and "cannot hold" in done.errors[0]


def test_a_figure_from_python(tmp_path):
    save_photo("RGB")(tmp_path / "a.png")
    result = alsb.solve(alsb.load(tmp_path / "a.png"), preset="fast", iterations=2, figure=True)
    result.save_figure(tmp_path / "figure.png")
    assert Image.open(tmp_path / "figure.png").width > 1000
