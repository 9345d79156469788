"""The noise in the readings, from two witnesses that err in different ways.

A model of smooth images takes fine texture for noise. Held-out readings favour a little too much
caution, too, but not on the same images. So the first guesses, and the second corrects it.
"""

import math
import operator
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import CALIBRATION
from ..precision import to_double
from ..sensing import BlockCS
from ..solvers.stages import Bounds
from ..transforms import dct_matrix
from . import holdout

_BLOCKS = 256  # that are enough to judge by
_THIN = 16  # pixels


def _smooth_covariance(masks: Tensor) -> Tensor:
    """Return the readings' covariance for blocks whose power falls steeply with frequency."""
    height, width = masks.shape[1:]
    spectra = dct_matrix(height, masks) @ masks @ dct_matrix(width, masks).T
    # A thin block's few frequencies across each stand for a wide band.
    fine = [-(-_THIN // n) for n in (height, width)]
    down, across = (
        4 * torch.sin(torch.arange(n).to(masks) * (torch.pi / 2 / n)) ** 2
        for n in (height * fine[0], width * fine[1])
    )
    slope = CALIBRATION.slope if min(height, width) > 2 else CALIBRATION.line_slope
    power = F.avg_pool2d((down[None, :, None] + across + 1e-3) ** (-slope / 2), fine)[0]
    power[0, 0] = 1e7  # the mean is anything
    return (spectra * power).flatten(1) @ spectra.flatten(1).T


def likeliest_noise(y: Tensor, masks: Tensor) -> float:
    """Return the noise that best explains ``(blocks, M)`` readings, each block with its contrast.

    Along the covariance's eigenvectors the readings are independent, with the variance
    ``contrast · eigenvalue + noise²``. The contrasts are summed out on a grid.
    """
    y, masks = (to_double(part.detach()).cpu() for part in (y[:: -(-len(y) // _BLOCKS)], masks))
    gain = float(masks.square().sum((1, 2)).mean()) ** 0.5
    values, vectors = torch.linalg.eigh(_smooth_covariance(masks / gain))
    fine = int(len(values) * CALIBRATION.fine_share)
    values, energies = values[:fine].clamp(min=0), (y @ vectors[:, :fine] / gain).square()
    contrasts = torch.logspace(-9, 1, 80, dtype=y.dtype, device="cpu")[:, None]
    noises = torch.logspace(-3.5, -0.3, 64, dtype=y.dtype, device="cpu")

    def likelihood(noise: Tensor) -> Tensor:
        variances = contrasts * values + noise**2
        return (-(energies @ (1 / variances).T + variances.log().sum(1)) / 2).logsumexp(1).sum()

    weights = torch.stack([likelihood(noise) for noise in noises]).softmax(0) * noises
    return gain * float(weights @ noises / weights.sum())


def _weigh(miss: Callable[[float], float], guess: float, count: int, is_shaky: bool) -> float:
    """Correct the model's ``guess`` by the root mean square ``miss`` of ``count`` readings."""
    first, chance = miss(guess), CALIBRATION.noise_chance / min(count, 1000) ** 0.5
    # Noise that would be a small part of the miss is more likely texture. A large part is hard to
    # overrule, as held-out readings do not show what too little caution does to the measured ones.
    short = CALIBRATION.noise_part - min(guess / first, CALIBRATION.noise_whole)
    doubt = chance * short * CALIBRATION.noise_doubt[short < 0]
    scores = {guess: doubt}
    for share in CALIBRATION.noise_shares:
        scores[share * guess] = score = 2 * math.log(miss(share * guess) / first) + doubt * share
        if score > min(scores.values()) + 3 * chance:
            break
    if is_shaky and (higher := CALIBRATION.noise_higher * first) > 1.25 * guess:
        scores[higher] = 2 * math.log(miss(higher) / first) + doubt + CALIBRATION.noise_overrule
    # Levels that predict about as well are averaged: which of them wins is chance.
    best = min(scores.values())
    weights = [math.exp((best - score) / chance) for score in scores.values()]
    return sum(map(operator.mul, scores, weights)) / sum(weights)


def find_noise(y: Tensor, op: BlockCS, size: tuple[int, int], backend: str) -> float:
    """Return the noise in the readings of images in [0, 1]; 0 if it is too weak to matter."""
    if len(op.phi) < holdout.SHARE:
        return 0.0
    rows, columns = (max(1, n // side) for n, side in zip(size, op.block_shape, strict=True))
    y = y[:, :rows, :columns]  # the whole blocks, if there are any
    guess = likeliest_noise(y.flatten(0, 2), op.masks)
    if guess < (least := CALIBRATION.least_noise * op.detail_gain()):
        return 0.0
    shape = holdout.window(op, CALIBRATION.noise_pixels, (rows, columns))
    middle = holdout.crop(y[len(y) // 2, None], (rows // 2, columns // 2), shape)
    folds = min(CALIBRATION.folds, -(-CALIBRATION.held_readings * holdout.SHARE // middle.numel()))
    trials = [holdout.Trial(middle, op, guess / 2, backend, fold) for fold in range(folds)]

    def miss(noise: float) -> float:
        errors = [trial.misses(trial.recover(Bounds(), noise)) for trial in trials]
        return max(float(torch.cat(errors, 1).mean().sqrt()), 1e-3 * least)

    count = folds * middle.numel() // holdout.SHARE
    # With few blocks, the model has no smooth ones to go by.
    found = _weigh(miss, guess, count, is_shaky=rows * columns < CALIBRATION.enough_blocks)
    return found if found >= least else 0.0
