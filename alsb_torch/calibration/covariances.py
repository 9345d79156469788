"""Making the model of ``model.py`` for an operator: from its masks, or from random probes."""

import math

import torch
from torch import Tensor

from ..kernels.choice import REFERENCE
from ..operators.blocks.covariance import times_covariance
from ..operators.contract import Sampling
from ..operators.noise import white_noise
from ..runtime.precision import convert, matmul, to_double, working_dtype
from ..signals.colour import OPPONENT_VARIANCES, scale_opponent
from ..solvers.units import flat_response
from .model import DenseModel, DiagonalModel, Model

_BRIGHTNESS_VARIANCE = 10  # times the mean one, which puts it among the coarse directions
_ROWS = 64  # of Φ are taken to float64 at a time, which the cache holds
_PROBED_PIXELS = 2**22  # of the images that measure the readings' variances, in all
_PROBES = (8, 64)  # and the least and the most of those images


def model_of(sampling: Sampling, like: Tensor) -> Model:
    """Return the model of an operator's readings.

    Args:
        like: has the dtype and the device on which the operator works.
    """
    if sampling.masks is None:
        return _probed_model(sampling, like)
    height, width = sampling.size  # if the image is smaller than a block, the rest is zero
    return _model_of_masks(sampling.masks.detach()[..., :height, :width], sampling.gain)


def _model_of_masks(masks: Tensor, gain: float) -> DenseModel:
    """Factor ``ΦKΦᵀ`` on the side of the readings or of the pixels, whichever are fewer.

    Φ is the masks over their gain.
    """
    rows = masks.flatten(1)
    brightness = torch.cat([to_double(part).sum(1) for part in rows.split(_ROWS)]) / gain
    # Brightness is a free term. Left in the covariance, it would drown all else in float32.
    centred = (rows.to(working_dtype(rows)) / gain).float()
    centred -= centred.mean(1, keepdim=True)

    def back_project(y: Tensor) -> Tensor:
        return matmul(convert(y.T, centred), centred).unflatten(1, masks.shape[1:])

    basis = None
    reduced = centred
    flat = torch.nn.functional.normalize(brightness, dim=0)
    if len(rows) > rows.shape[1]:
        basis, _ = torch.linalg.qr(to_double(rows))
        reduced = (basis.T @ to_double(centred)).float()
        flat = basis.T @ flat
    smoothed = times_pixel_covariance(reduced.unflatten(1, masks.shape[1:]))
    covariance = to_double(matmul(smoothed.flatten(1), reduced.T))
    # Fitting the brightness leaves nothing in its direction, which must not pass for a calm one.
    covariance += _BRIGHTNESS_VARIANCE * covariance.diagonal().mean() * torch.outer(flat, flat)
    variances, vectors = torch.linalg.eigh(covariance)
    if basis is not None:
        vectors = basis @ vectors
    return DenseModel(
        variances.cpu(), vectors.cpu(), brightness=brightness.cpu(), back_project=back_project
    )


def times_pixel_covariance(blocks: Tensor) -> Tensor:
    """Multiply each of ``(count, h, w)``, or of ``(count, 3, h, w)`` in colour, by K."""
    if blocks.ndim == 4:
        blocks = scale_opponent(blocks, 1, OPPONENT_VARIANCES)
    height, width = blocks.shape[-2:]
    planes = blocks.reshape(-1, height * width)
    return times_covariance(planes, (height, width), REFERENCE).reshape(blocks.shape)


def _probed_model(sampling: Sampling, like: Tensor) -> DiagonalModel:
    """Estimate each reading's variance from random images whose power falls as K's does."""
    height, width = sampling.size
    count = min(max(_PROBED_PIXELS // (height * width), _PROBES[0]), _PROBES[1])
    down = torch.fft.fftfreq(height, device=like.device)[:, None]
    across = torch.fft.rfftfreq(width, device=like.device)
    corner = -math.log(0.95) / (2 * math.pi)
    amplitudes = (corner**2 + down**2 + across**2) ** -0.75
    squares = torch.zeros(())
    for seed in range(count):
        noise = white_noise((sampling.channels, height, width), like, seed)
        image = torch.fft.irfft2(torch.fft.rfft2(noise) * amplitudes, (height, width))
        squares = squares + sampling.measure(image)[0].square()
    brightness = flat_response(sampling, like)[0]

    def back_project(y: Tensor) -> Tensor:
        return sampling.spread(convert(y.T, like))

    return DiagonalModel(to_double(squares).cpu(), to_double(brightness).cpu(), back_project)
