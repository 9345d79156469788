"""A preset follows the operator's kind of signal, and a ``Config`` is obeyed."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from scanner import head, lines
from support import moving_photo, photo, psnr, randn

import alsb_torch as alsb

SCENES = {
    "video": (moving_photo(4, (24, 32)), alsb.SnapshotCS(randn(4, 24, 32) > 0)),
    "kspace": (head((36, 32)), alsb.KSpaceCS(lines((36, 32)))),
    "picture": (photo(32, 32), alsb.PixelCS(randn(32, 32) > 0.5)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", SCENES)
def test_a_name_a_value_of_presets_and_preset_are_the_same(family):
    x, op = SCENES[family]
    by_name = alsb.recover(op(x), op, preset="fast")
    stored = pickle.loads(pickle.dumps(copy.deepcopy(alsb.PRESETS["fast"])))
    for preset in (stored, alsb.preset("fast", op), replace(alsb.preset("fast", op))):
        assert torch.equal(alsb.recover(op(x), op, preset=preset), by_name)
    assert alsb.preset("fast", op).made_for == family


@pytest.mark.parametrize("family", ["video", "kspace"])
def test_a_changed_copy_of_a_pictures_preset_is_obeyed_with_a_warning(family):
    x, op = SCENES[family]
    changed = replace(alsb.PRESETS["fast"], iterations=2)
    with pytest.warns(UserWarning, match=r"made for pictures.*alsb\.preset\("):
        result = alsb.solve(op(x), op, preset=changed)
    assert result.config == changed and len(result.warnings) == 1


def test_a_slight_change_is_slight():
    x, op = SCENES["video"]
    presets = "fast", alsb.preset("fast", op, mu=0.00250025)
    first, second = (psnr(alsb.recover(op(x), op, preset=preset), x) for preset in presets)
    assert second == pytest.approx(first, abs=0.2)


def test_the_operator_adapts_a_preset_and_changes_come_last():
    _, sparse = SCENES["picture"]
    assert alsb.preset("best", sparse).dictionary == "dct"
    assert alsb.preset("best", sparse, dictionary="adaptive").learns
    assert alsb.preset("best", alsb.PixelCS(randn(32, 32) > -0.5)) == alsb.PRESETS["best"]
    grey = alsb.SnapshotCS(randn(4, 8, 8).sigmoid())
    assert alsb.preset("best", grey) == alsb.preset("best", grey, iterations=36)
    assert alsb.preset("best", grey).sigma != alsb.preset("best", SCENES["video"][1]).sigma


@pytest.mark.parametrize(
    ("arguments", "changes", "error"),
    [
        (("quick", SCENES["video"][1]), {}, "preset must be one of"),
        (("fast", None), {}, "op must be an operator"),
        (("fast", SCENES["video"][1]), {"iterations": 0}, "iterations must be"),
        (("fast", SCENES["video"][1]), {"stages": alsb.Prior}, "stages must be a list"),
    ],
)
def test_bad_arguments_are_named(arguments, changes, error):
    with pytest.raises((ValueError, TypeError), match=error):
        alsb.preset(*arguments, **changes)
