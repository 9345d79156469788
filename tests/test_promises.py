"""Programs and files from every release keep working.

Never regenerate a file in ``tests/data``: each stands for what users stored with one release.
"""

import argparse
import ast
import dataclasses
import gzip
import importlib
import inspect
import itertools
import json
import operator
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from support import ROOT, SHARED, dct, needs_data, photo, psnr, read_grey, short

import alsb_torch as alsb
from alsb_torch.cli import build_parser
from alsb_torch.instruments.options import Options
from alsb_torch.instruments.single_pixel.reading import read_acquisition

DATA = ROOT / "tests" / "data"
RELEASES = sorted(path.parent for path in SHARED.parent.glob("released/*/interface.json"))
ABSENT = pytest.param(None, marks=needs_data("released"))
each_release = pytest.mark.parametrize("release", RELEASES or [ABSENT], ids=lambda p: p and p.name)

# The picture whose readings the files in tests/data hold, and its version in colour.
RAMP = torch.from_numpy(np.add.outer(np.arange(16) ** 2 / 450, np.arange(32) / 62)).float()
COLOUR_RAMP = torch.stack([RAMP, RAMP / 2, RAMP**2])


def rounded_otherwise(source, folder):
    """Yield copies of a measurement file whose readings differ in their last bits.

    That alone moves a small picture's PSNR by 0.05 dB, in every release, so one run says little.
    """
    arrays = dict(np.load(source))
    for seed in range(7):
        factors = 1 + 2e-7 * np.random.default_rng(seed).standard_normal(arrays["y"].shape)
        y = (arrays["y"] * factors).astype(arrays["y"].dtype)
        np.savez(folder / f"{seed}.npz", **{**arrays, "y": y})
        yield folder / f"{seed}.npz"


def interface(release):
    return json.loads((release / "interface.json").read_text())


@each_release
def test_every_call_still_binds(release):
    for name, before in interface(release)["signatures"].items():
        kinds_before = dict(before)
        now = inspect.signature(operator.attrgetter(name)(alsb)).parameters
        positional_now = [p.name for p in now.values() if p.kind.name.startswith("POSITIONAL")]
        positional_before = [argument for argument, kind in before if kind.startswith("POSITIONAL")]
        assert positional_now[: len(positional_before)] == positional_before, name
        assert set(kinds_before) <= set(now), name
        added = [p for p in now.values() if p.name not in kinds_before and "VAR" not in p.kind.name]
        assert all(p.default is not p.empty for p in added), name


@each_release
def test_every_flag_and_setting_remains(release):
    before = interface(release)
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, flags in before["flags"].items():
        assert set(flags) <= set(commands.choices[name]._option_string_actions), name
    settings = {field.name for field in dataclasses.fields(alsb.PRESETS["best"].groups)}
    assert set(before["groups"]) <= settings


# The flags of `recover` that change how an image is sampled or recovered, each over its range.
RANGES = {
    "--stride": range(1, 9),
    "--iterations": (1, 2, 3),
    "--dictionary": ("adaptive", "dct", "atoms.npy"),
    "--solver": ("bregman", "ist"),
    "--start": ("linear", "mh", "zero"),
    "--u-step": ("exact", "gradient"),
    "--backend": ("auto", "torch", "numba"),
    "--device": ("auto", "cpu", "cuda", "cuda:7", "mps"),
    "--subrate": (0.001, 0.5, 1),
    "--block-size": (1, 5, 33),
    "--seed": (0, 2**32 - 1),
    "--order": ("row", "column"),
    "--operator": ("blocks", "designed", "scrambled", "hadamard"),
    "--noise-std": (0, "10/255", 0.9, "auto"),
    "--data-range": (255, 1000, "auto"),
    "--offset": (0, -0.01),
    "--polarity": ("positive", "negative"),
    "--black": (-1, 0.5),
    "--lag": (0,),
    "--leave-out": ("none",),
    "--drift": (0,),
    "--format": ("png", "tif", "npy"),
    "--max-megapixels": (0.001, 1e6),
    "--max-phi": (1, 1e6),
    # These describe other inputs. An image passes them over.
    "--size": ("1x1",),
    "--y-name": ("y",),
    "--y-layout": ("rows", "columns"),
    "--column": ("1",),
    "--pairs": ("alternating", "halves", "none"),
    "--channels": (1, 3),
    "--frames": (1, 9),
    "--block-shape": ("2x3",),
    "--pixel-order": ("row", "column"),
    "--block-order": ("row", "column"),
    "--phi-name": ("A",),
    "--phi-layout": ("first", "last"),
    "--decimal": ("point", "comma"),
}
SETTINGS = ("--stride", "--dictionary", "--solver", "--start", "--u-step")


@pytest.mark.parametrize("flag", RANGES)
def test_every_released_flag_works_over_its_range(flag, alsb_command):
    Image.fromarray((255 * photo(16, 16)).byte().numpy()).save("p.png")
    np.save("atoms.npy", dct().numpy())
    presets = ("fast", "balanced", "best", "paper") if flag in SETTINGS else ("fast",)
    for preset, value in itertools.product(presets, RANGES[flag]):
        small = () if flag in ("--block-size", "--operator") else ("--block-size", 8)
        done = alsb_command(
            "recover", "p.png", "--preset", preset, "--iterations", 1, *small, flag, value
        )
        assert done.status == 0 and "PSNR" in done.out, (preset, value, done.err)


@each_release
def test_that_covers_every_released_flag_with_a_range(release):
    files = {"--figure", "--mask", "--maps", "--output", "--phi", "--reference"}
    tested_elsewhere = {
        "--preset",
        "--method",
        "--ordering",
        "--coil-axis",
        "--centre",
        "--center",
        "--origin",
    }
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = commands.choices["recover"]._option_string_actions
    with_value = {
        flag for flag in interface(release)["flags"]["recover"] if actions[flag].nargs != 0
    }
    assert with_value - files - tested_elsewhere <= set(RANGES)


@each_release
def test_a_seed_means_the_same_operator(release):
    """``seeded`` maps a call, such as ``BlockCS.designed(0.2, 16, 5)``, to some of its readings."""
    before = interface(release)
    phi = alsb.BlockCS.gaussian(0.3).phi
    assert [phi[0, 0], phi[306, 1023]] == pytest.approx(before["gaussian"][::2], abs=1e-8)
    probe = torch.linspace(0, 99, 3072).sin().view(3, 32, 32)
    for call, readings in before.get("seeded", {}).items():
        name, _, arguments = call.partition("(")
        op = operator.attrgetter(name)(alsb)(*ast.literal_eval(f"({arguments}"))
        assert op(probe).flatten()[5::41][:6].tolist() == pytest.approx(readings, abs=1e-4), call


@each_release
def test_every_stored_file_recovers_as_well(release, alsb_command, tmp_path):
    before = interface(release)
    for name, then in before["psnr"].items():
        source = release / f"{name}.npz"
        if (release / name).is_dir():  # a clip's true frames
            assert alsb_command("recover", source, "-o", "clip.npy").status == 0
            frames = torch.stack([read_grey(path) for path in sorted((release / name).iterdir())])
            assert psnr(torch.from_numpy(np.load("clip.npy")), frames) > then - 0.1, name
            continue
        flags = "--reference", release / f"{name}.png", "--json", "--quiet"
        sources = [source, *rounded_otherwise(source, tmp_path)]
        records = [json.loads(alsb_command("recover", each, *flags).out) for each in sources]
        assert set(before["json_keys"]) <= set(records[0]), name
        assert np.mean([record["psnr"] for record in records]) > then - 0.1, name


@each_release
def test_a_stored_state_loads(release):
    state = torch.load(release / "state.pt", weights_only=True)
    model = alsb.ALSB(alsb.BlockCS(torch.ones_like(state["op.phi"])))
    model.load_state_dict(state)
    assert torch.equal(model.op.phi, state["op.phi"])


@pytest.mark.parametrize("module", ["baselines", "datasets", "metrics", "recovery", "sensing"])
def test_the_modules_remain(module):
    assert importlib.import_module(f"alsb_torch.{module}").__doc__


def test_a_model_pickled_by_the_first_release():
    """The file holds ``best``, cut short, with a column-major operator."""
    model = pickle.loads((DATA / "model1.pickle").read_bytes())
    x = photo(20, 24)
    assert (model.op.block_size, model.op.order) == (8, "column")
    assert psnr(model(model.op(x), x.shape), x) > 25
    settings = model.preset
    groups = settings.groups
    assert not (settings.by_texture or settings.momentum or settings.cautious or settings.coarse)
    assert not (groups.by_texture or groups.momentum or groups.guests or groups.growth)


@pytest.fixture
def pickled():
    """What the second release pickled. Each model comes with its y of a ramp, and its PSNR."""
    return pickle.loads(gzip.decompress((DATA / "objects2.pickle.gz").read_bytes()))


# What each of those models gives today, in dB. On so smooth a picture, settings that mean nothing
# to photographs are worth a decibel, so the PSNR that was stored with them is no guide.
PICKLED_PSNR = {
    "blocks": 45.67,
    "joint blocks": 40.51,
    "scrambled": 50.68,
    "joint scrambled": 38.63,
    "hadamard": 41.48,
    "hadamard rows": 52.03,
    "fourier": 48.33,
    "linear": 43.70,
}


@pytest.mark.parametrize("name", PICKLED_PSNR)
def test_a_model_pickled_by_the_second_release(pickled, name):
    """Each holds ``best``, cut short, and was used before it was pickled."""
    stored = pickled["models"][name]
    model = stored["model"]
    op = model.op
    x = COLOUR_RAMP if op.joint else RAMP
    torch.testing.assert_close(op(x), stored["y"], atol=1e-4, rtol=0)
    result = model(stored["y"], RAMP.shape)
    assert psnr(result, x) == pytest.approx(PICKLED_PSNR[name], abs=0.3)

    if isinstance(op, alsb.LinearCS):
        fresh = alsb.LinearCS(op.function, op.transpose, op.size)
    else:
        fresh = type(op)(**op.describe())
    op.load_state_dict(fresh.state_dict())
    assert torch.equal(result, alsb.recover(stored["y"], fresh, RAMP.shape, model.preset))
    assert repr(op) == repr(fresh)


def test_other_objects_pickled_by_the_second_release(pickled):
    assert pickled["calibration"] == alsb.Calibration(
        black=-1, white=3, noise_std=0.01, offset=0.5, sign=-1, bounded=False
    )
    assert isinstance(pickled["codes"], alsb.Codes)
    assert torch.equal(pickled["codes"].to_dense(), pickled["dense_codes"])


@pytest.mark.parametrize("name", ["fast", "balanced", "best", "paper"])
def test_a_preset_pickled_by_the_second_release(pickled, name):
    preset = pickled["presets"][name]
    assert isinstance(preset, alsb.Config)
    assert dataclasses.asdict(preset).keys() == dataclasses.asdict(alsb.PRESETS[name]).keys()
    groups = preset.groups and dataclasses.replace(preset.groups, iterations=2)
    brief = dataclasses.replace(preset, iterations=2, sweeps=min(preset.sweeps, 1), groups=groups)
    op = alsb.BlockCS.gaussian(0.3, 8)
    assert psnr(alsb.recover(op(RAMP), op, RAMP.shape, brief), RAMP) > 35


@pytest.mark.parametrize("path", sorted(DATA.glob("version2-*")), ids=lambda path: path.stem)
def test_a_version_2_file_means_the_same_operator(path):
    data = read_acquisition(path, Options(), lambda note: None)
    x = COLOUR_RAMP[None] if data.op.kind == "snapshot" else COLOUR_RAMP[: data.channels]
    torch.testing.assert_close(data.op(x), data.y, atol=1e-4, rtol=0)
    assert psnr(alsb.recover(data.y, data.op, data.size, short()), x) > 20
