"""The noise as a term of the model: the floor under the spectrum of the readings.

Along the model's eigenvectors the readings are independent, each with the variance
``contrast · eigenvalue + noise²``. Every block has its own contrast and all share the noise, so the
smooth blocks decide.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .model import DenseModel

LEAST_NOISE = 0.5 / 255  # for images in [0, 1]; below it, the noise is taken to be none
# The share of the eigenvectors that are used, since strong edges rule the coarsest. That earns
# 0.5 dB on a single block.
_FINE_SHARE = 0.75
# Texture passes for weak noise, so low levels are favoured: the prior of log(noise) rises with this
# power of it, where a flat prior has 1. That earns 0.1 dB on a single block without noise.
_PRIOR_POWER = 0.5
_BANDS = 18  # of like eigenvalues, whose energies are pooled to save time
_BLOCKS = 128  # that are enough to judge by


class _Spectrum(NamedTuple):
    """The readings' energy in bands of the model's eigenvectors.

    Attributes:
        energies: ``(bands, blocks)``, sums of squares.
        counts: ``(bands,)``, the eigenvectors in each.
        variances: ``(bands,)``, their mean eigenvalue.
    """

    energies: Tensor
    counts: Tensor
    variances: Tensor


def likeliest_noise(y: Tensor, model: DenseModel) -> float:
    """Return the noise's posterior mean, with each block's contrast summed out on a grid.

    Args:
        y: ``(M, blocks)`` without the free terms, for images in [0, 1] and masks of gain 1.
    """
    spectrum = _spectrum(y[:, :: math.ceil(y.shape[1] / _BLOCKS)], model)
    contrasts = torch.logspace(-8, 0, 100, dtype=y.dtype, device="cpu")
    noises = torch.logspace(-3.5, 0.5, 160, dtype=y.dtype, device="cpu")

    # The axes are noise, contrast, and then band or block.
    variances = contrasts[:, None] * spectrum.variances + noises[:, None, None] ** 2
    misfits = variances.reciprocal() @ spectrum.energies
    log_determinants = variances.log() @ spectrum.counts[:, None]
    log_likelihoods = (-(misfits + log_determinants) / 2).logsumexp(1).sum(1)

    posterior = (log_likelihoods + _PRIOR_POWER * noises.log()).softmax(0)
    return float(posterior @ noises)


def _spectrum(y: Tensor, model: DenseModel) -> _Spectrum:
    """Return the fine bands of ``(M, blocks)``.

    With more readings than pixels, the last band is what no image could give: pure noise.
    """
    squares = (model.vectors.T @ y).square()
    fine = math.ceil(_FINE_SHARE * len(squares))
    bands = torch.arange(fine, device="cpu").tensor_split(min(_BANDS, fine))
    energies = [squares[band].sum(0) for band in bands]
    counts = [len(band) for band in bands]
    variances = [float(model.variances[band].mean()) for band in bands]
    if len(y) > len(squares):
        energies.append((y.square().sum(0) - squares.sum(0)).clamp(min=0))
        counts.append(len(y) - len(squares))
        variances.append(0.0)
    return _Spectrum(torch.stack(energies), y.new_tensor(counts), y.new_tensor(variances))
