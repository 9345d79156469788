"""The layout that the manual gives is true, and new parts need no change to the loop."""

import ast
import re
from dataclasses import dataclass
from importlib.util import resolve_name

import pytest
import torch
from support import ROOT, photo, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.config import Groups
from alsb_torch.operators.whole import WholeImage
from alsb_torch.priors.dictionary import DictionaryPrior
from alsb_torch.priors.groups import GroupPrior
from alsb_torch.priors.texture import blur
from alsb_torch.signals.contract import Signal
from alsb_torch.solvers.loops import IterativeShrinkage, SplitBregman
from alsb_torch.solvers.stages import Stage, list_stages

PACKAGE = ROOT / "alsb_torch"
DOORS = {"__init__", "__main__", "sensing"}  # they only hand on names from elsewhere


def rows_of_the_layout():
    """Map each part of the package to its row in the manual's table."""
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    table = page.split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def parts_imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{module}.{alias.name}".split(".")[1]


def test_imports_point_down_the_table():
    rows = rows_of_the_layout()
    files = {path: path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    parts = {path: name.removesuffix(".py") for path, name in files.items()}
    assert set(parts.values()) - DOORS == set(rows)
    upward = [
        f"{path.relative_to(PACKAGE)} imports {imported}"
        for path, part in parts.items()
        if part not in DOORS
        for imported in parts_imported_by(path)
        if imported != "__version__" and rows[imported] < rows[part]
    ]
    assert upward == []


def test_a_preset_is_a_list_of_stages():
    best = alsb.PRESETS["best"]
    assert list_stages(best) == [
        Stage(DictionaryPrior, SplitBregman(), best),
        Stage(GroupPrior, SplitBregman(), Groups(), keep=0.13),
    ]
    (only,) = list_stages(short(solver="ist"))
    assert isinstance(only.loop, IterativeShrinkage)


class Blur(alsb.Prior):
    def __call__(self, planes, sigma):
        return blur(planes)


@pytest.mark.parametrize("iterations", [0, 8])
def test_a_users_prior_is_one_more_stage(iterations):
    x, op, seen = photo(), alsb.BlockCS.gaussian(0.3), []
    stage = alsb.Stage(Blur, schedule=alsb.Schedule(iterations=4))
    config = alsb.preset("fast", op, iterations=iterations, stages=[stage])
    result = alsb.solve(op(x), op, preset=config, callback=seen.append)
    assert [step.iteration for step in seen] == list(range(1, iterations + 5))
    assert result.config.stages == (stage,) and psnr(result.image, x) > 20
    if iterations:  # a blur only spoils what the dictionary has found
        assert psnr(result.image, x) < psnr(seen[iterations - 1].image, x) - 1


@dataclass(frozen=True)
class Phased(Signal):
    """Pairs of real and imaginary parts, less each picture's mean phase."""

    turn: torch.Tensor | float = 1.0
    is_intensity = False

    @staticmethod
    def _multiply(images, factor):
        product = torch.complex(images[0::2], images[1::2]) * factor
        return torch.stack([product.real, product.imag], 1).flatten(0, 1)

    def fitted_to(self, estimate):
        return Phased(torch.complex(estimate[0::2], estimate[1::2]).mean((1, 2), True).sgn())

    def to_planes(self, images):
        return self._multiply(images, 1 / self.turn)

    def to_images(self, planes):
        return self._multiply(planes, self.turn)

    def pool(self, energies):
        return energies.unflatten(0, (-1, 2)).mean(1).repeat_interleave(2, 0)


class SomePixelsOfEachPart(WholeImage):
    channels = 2
    orthonormal = True
    signal = None

    def __init__(self, signal):
        super().__init__((64, 64))
        self.signal = signal
        self.register_buffer("places", (randn(2 * 64 * 64) > 0.3).nonzero()[:, 0])
        self.count = len(self.places)

    def measure(self, images):
        return images.reshape(-1, 2 * 64 * 64)[:, self.places]

    def spread(self, readings):
        images = readings.new_zeros(len(readings), 2 * 64 * 64)
        return images.index_copy(1, self.places, readings).view(-1, 64, 64)


@pytest.mark.parametrize("preset", ["fast", "best"])
def test_a_new_kind_of_signal_needs_no_flag(preset):
    class Unturned(Phased):
        def fitted_to(self, estimate):
            return self

    x = torch.stack([-0.7 * photo(), 0.7 * photo()])
    scores = []
    for signal in (Phased(), Unturned()):
        op = SomePixelsOfEachPart(signal)
        result = alsb.recover(op(x), op, preset=short(preset, 20))
        scores.append(float(alsb.metrics.psnr(result, x).mean()))
    assert scores[0] > 30 and scores[0] > scores[1] + 1
