"""Today's quality, held in both directions: a change that moves a result must say so here.

Each figure is the mean PSNR over six crops of a real photograph. Rounding on another processor
makes the pursuit choose other atoms, and moves such a mean by a few hundredths of a decibel.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scanner import coil_maps, head, lines, scan
from support import moving_photo, portrait, psnr, randn

import alsb_torch as alsb

TOLERANCE = 0.15  # dB
SIZE = 64, 64
CORNERS = [(30, 90), (70, 100), (110, 60), (170, 100), (200, 150), (215, 20)]


def colour_crops():
    picture = torch.from_numpy(np.array(portrait())).movedim(-1, 0) / 255
    return torch.stack([picture[:, top : top + 64, left : left + 64] for top, left in CORNERS])


def fourier():
    frequencies = torch.fft.fftfreq(64)
    radius = torch.hypot(frequencies[:, None], frequencies)
    return alsb.FourierCS((radius < 0.12) | (randn(*SIZE) > 1.2))


OPERATORS = {
    "blocks": lambda: alsb.BlockCS.gaussian(0.3, 24),
    "blocks, 10 %": lambda: alsb.BlockCS.gaussian(0.1),
    "scrambled": lambda: alsb.ScrambledCS(SIZE, 0.25),
    "hadamard": lambda: alsb.HadamardCS(SIZE, 0.25, "zigzag"),
    "fourier": fourier,
    "joint colour": lambda: alsb.BlockCS.gaussian(0.2, channels=3),
}

PINNED = {
    "blocks": {"fast": 30.62, "balanced": 30.86, "best": 32.52},
    "blocks, 10 %": {"fast": 23.77, "balanced": 24.14, "best": 25.27},
    "scrambled": {"fast": 31.32, "balanced": 31.41, "best": 32.76},
    "hadamard": {"fast": 28.44, "balanced": 28.49, "best": 29.62},
    "fourier": {"fast": 26.78, "balanced": 27.36, "best": 28.12},
    "joint colour": {"fast": 32.14, "balanced": 32.53, "best": 33.93},
}
PINNED_WITH_NOISE = {"fast": 27.14, "balanced": 27.27, "best": 28.65}
PINNED_PAPER = 27.73


def score(operator, preset, noise_std=0.0, count=None):
    op = OPERATORS[operator]()
    images = colour_crops()[:count]
    if not op.joint:
        images = images.mean(1)
    y = op(images)
    if noise_std:
        y = y + noise_std * randn(*y.shape)
    return psnr(alsb.recover(y, op, SIZE, preset, noise_std=noise_std), images)


def pinned(decibels):
    return pytest.approx(decibels, abs=TOLERANCE)


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
@pytest.mark.parametrize("operator", PINNED)
def test_each_preset_with_each_operator(operator, preset):
    assert score(operator, preset) == pinned(PINNED[operator][preset])


@pytest.mark.parametrize("preset", PINNED_WITH_NOISE)
def test_each_preset_with_noise(preset):
    assert score("blocks", preset, noise_std=10 / 255) == pinned(PINNED_WITH_NOISE[preset])


def test_the_paper_preset():
    assert score("blocks", "paper", count=3) == pinned(PINNED_PAPER)


def score_of_scans(step, noise_std, preset):
    op = alsb.KSpaceCS(lines(SIZE, step=step), coil_maps(4, SIZE))
    heads = torch.stack([head(SIZE, top, left) for top, left in CORNERS[:4]])
    y = scan(heads, noise=noise_std) * op.mask
    return psnr(alsb.recover(y, op, preset=preset(op), noise_std=noise_std), heads)


def score_of_clips(masks, preset):
    op = alsb.SnapshotCS(masks)
    clips = torch.stack([moving_photo(len(masks), op.size, *corner) for corner in CORNERS[:4]])
    return psnr(alsb.recover(op(clips), op, preset=preset(op)), clips)


# The harder scene of each pair depends most on the first stage, and the easier on the second.
SIGNALS = {
    "sparse scans": partial(score_of_scans, 4, 0.01),
    "noisy scans": partial(score_of_scans, 2, 0.03),
    "eight frames": partial(score_of_clips, randn(8, 40, 40) > 0),
    "four frames": partial(score_of_clips, randn(4, 48, 48) > 0),
    "grey masks": partial(score_of_clips, 0.5 + 0.15 * randn(8, 40, 40).clamp(-3, 3)),
}
PINNED_SIGNALS = {
    "sparse scans": {"fast": 32.68, "balanced": 32.91, "best": 33.76},
    "noisy scans": {"fast": 27.66, "balanced": 28.08, "best": 28.34},
    "eight frames": {"fast": 24.57, "balanced": 29.95, "best": 32.16},
    "four frames": {"fast": 27.02, "balanced": 29.85, "best": 30.16},
    "grey masks": {"fast": 17.95},
}


@pytest.mark.parametrize(
    ("signal", "name"), [(signal, name) for signal in SIGNALS for name in PINNED_SIGNALS[signal]]
)
def test_the_presets_for_mri_and_video(signal, name):
    assert SIGNALS[signal](lambda op: name) == pinned(PINNED_SIGNALS[signal][name])


@pytest.mark.parametrize("signal", ["sparse scans", "eight frames"])
def test_those_pins_notice_a_wrong_sigma(signal):
    def broken(op):
        first, last = alsb.preset("fast", op).sigma
        return alsb.preset("fast", op, sigma=(10 * first, 10 * last))

    assert SIGNALS[signal](broken) != pinned(PINNED_SIGNALS[signal]["fast"])


BEST = alsb.PRESETS["best"]


@pytest.mark.parametrize(
    ("preset", "broken"),
    [
        ("fast", replace(alsb.PRESETS["fast"], dictionary="dct")),
        ("balanced", replace(alsb.PRESETS["balanced"], shift=False)),
        ("best", replace(BEST, groups=replace(BEST.groups, radius=4))),
    ],
)
def test_the_pins_notice_a_broken_setting(preset, broken):
    assert score("blocks", broken) < PINNED["blocks"][preset] - TOLERANCE
