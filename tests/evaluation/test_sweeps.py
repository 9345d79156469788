"""``evaluate`` as a paper's experiments use it."""

import json
from pathlib import Path

import pytest
import torch
from scanner import lines
from support import photo, portrait

import alsb_torch as alsb

X = photo(32, 32)
OP = alsb.BlockCS.gaussian(0.25, 8)


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    portrait().crop((100, 90, 132, 122)).save("images/a.png")


def adjoint(y, op, size):
    return op.adjoint(y, size)


def test_subrates_keep_their_round_values():
    rows = alsb.evaluate([adjoint], [X], map(alsb.BlockCS.gaussian, (0.125, 0.1, 0.0625, 0.3)))
    assert [row["subrate"] for row in rows] == [0.125, 0.1, 0.0625, 0.3]


def test_a_method_may_optimise():
    def descend(y, op, size):
        image = torch.zeros(size, requires_grad=True)
        (op(image) - y).square().sum().backward()
        return image - image.grad / 2

    first, second = alsb.evaluate([descend, adjoint], [X], [OP], device="cpu")
    assert first["psnr"] == pytest.approx(second["psnr"])


def test_k_space_and_a_colour_operators_function():
    operators = [alsb.KSpaceCS(lines((32, 32))), lambda size: alsb.ScrambledCS(size, channels=3)]
    rows = alsb.evaluate(["fast", adjoint], "images", operators, output="out", save_images=True)
    assert len(rows) == 4 and all(row["psnr"] > 20 for row in rows)


def test_images_of_8_bits_are_scaled_and_other_units_refused():
    whole = (255 * X).round().byte()
    scores = [row["psnr"] for row in alsb.evaluate(["tv"], [X, whole, whole.numpy()], [OP])]
    assert scores == pytest.approx(3 * scores[:1], abs=0.1)
    with pytest.raises(ValueError, match="must lie in"):
        alsb.evaluate(["tv"], [255 * X], [OP])


def test_a_result_in_grey_levels_gives_a_warning_even_when_resumed():
    for _ in range(2):
        with pytest.warns(UserWarning, match="white must be 1"):
            alsb.evaluate({"own": lambda *given: 255 * adjoint(*given)}, [X], [OP], output="out")


def test_a_run_with_other_noise_keeps_the_first():
    alsb.evaluate(["tv"], [X], [OP], output="out")
    first = Path("out/results.json").read_text()
    with pytest.warns(UserWarning, match="another protocol or noise"):
        alsb.evaluate(["tv"], [X], [OP], noise_std=0.1, output="out")
    (second,) = Path("out").glob("*/table.md")
    assert Path("out/results.json").read_text() == first and "Noise: 0.1" in second.read_text()


def test_a_sweep_names_all_that_varies():
    operators = {"blocks": OP, "whole": [alsb.ScrambledCS((32, 32), 0.25)]}
    options = {"noise_std": [0, 0.05], "output": "out", "save_images": True}
    for factor in (1, 2):  # a metric is not resumed
        metrics = {
            "mae": lambda result, truth, factor=factor: factor * (result - truth).abs().mean()
        }
        rows = alsb.evaluate([adjoint], [X], operators, metrics=metrics, **options)
        error = (adjoint(OP(X), OP, None).clamp(0, 1) - X).abs().mean()
        assert rows[0]["mae"] == pytest.approx(factor * float(error), rel=1e-4)
    named = [(row["noise_std"], row["operator"]) for row in rows]
    assert named == [(0, "blocks"), (0, "whole"), (0.05, "blocks"), (0.05, "whole")]
    table = Path("out/table.md").read_text()
    assert all(words in table for words in ("adjoint, whole", "25 %, noise 0.05", "SSIM / mae"))
    assert (
        len(list(Path("out").rglob("results.csv"))) == len(list(Path("out/figures").iterdir())) == 4
    )


def test_the_command_sweeps_too(alsb_command):
    Path("own_scores.py").write_text("def mae(result, truth): return (result - truth).abs().mean()")
    flags = ("--operator", "adaptive,hadamard", "--ordering", "cake", "--noise-std", "0,5/255")
    more = ("--metrics", "own_scores:mae", "--subrates", 0.3, "--method", "tv", "--json")
    done = alsb_command("evaluate", "images", *flags, *more)
    rows = list(map(json.loads, done.out.splitlines()))
    assert len({(row["operator"], row["noise_std"]) for row in rows}) == 4, done.err
    assert all(0 < row["own_scores:mae"] < 0.1 for row in rows)
