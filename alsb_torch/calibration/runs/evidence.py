"""How well a model predicts the readings, and which of them it cannot explain.

Through random masks, a residual is a sum over many pixels, and so it is Gaussian for any scene.
Through structured patterns it has heavy tails. So residuals are given Student's distribution, with
as many degrees of freedom as fit best.
"""

import math

import scipy.special
import torch
from torch import Tensor

from ...operators.contract import without
from ...solvers.repair import drift_shapes
from .fault_model import FaultModel

CONVINCING = 15  # nats by which a fault must improve the predictions to be believed
LEAST_EXPLAINED = 0.1  # of the readings' variance; readings that explain less fit other masks
GAUSSIAN = 100  # degrees of freedom, with which Student's distribution is nearly Gauss's
_DEGREES = (1, 2, 4, 8, GAUSSIAN)
_BAD_ODDS = 0.01  # that a trusted reading is bad, before it is predicted; a doubted one's are even
_OCTAVES = 10  # over which the size of a bad reading may range
_ROUNDING = 1e-6  # of the largest reading: the least that a residual's scale can be


def _log_student(values: Tensor, degrees: float) -> Tensor:
    """Return the logarithm of the density of Student's distribution."""
    peak = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    peak -= math.log(degrees * math.pi) / 2
    return peak - (degrees + 1) / 2 * torch.log1p(values.square() / degrees)


def spread(values: Tensor, floor: Tensor) -> Tensor:
    """Return each column's median magnitude, but at least ``floor``."""
    return torch.maximum(values.abs().median(0).values, floor)


def rounding(y: Tensor) -> Tensor:
    """Return, for each column, the size below which differences between readings mean nothing."""
    return _ROUNDING * y.abs().amax(0) + torch.finfo(y.dtype).tiny ** 0.25


def explained_share(run: FaultModel) -> float:
    """Return the share of the trusted readings' variance that their predictions explain.

    The variance is that about the drift, which any masks at all would explain.
    """
    numbers, _, trusted = run.pair()
    y = run.y[numbers]
    residuals = run.model.predict(y, trusted, run.hypothesis).residuals[trusted]
    shapes = drift_shapes(run.patterns, run.hypothesis.drift)[trusted]
    basis, _ = torch.linalg.qr(shapes - shapes.mean(0))
    variation = without((y[trusted] - y[trusted].mean(0)).T, basis)
    total = variation.square().sum() + len(residuals) * rounding(y[trusted]).square().sum()
    return float(1 - residuals.square().sum() / total)


class HeldOutScore:
    """How well each pattern's reading is predicted from the trusted others.

    Attributes:
        nats: the log likelihood of the readings under the model, less that without one. Only so can
            lags be compared, which pair different readings with patterns.
        degrees: of freedom, of the distribution that fits the residuals best.
        detrended: ``(M, series)``, the readings less brightness, offset and drift.
        misses: ``(M,)``, the root mean square of each reading's residuals, in robust σ.
    """

    def __init__(self, run: FaultModel) -> None:
        numbers, present, trusted = run.pair()
        y = run.y[numbers]
        residuals, variances, self.detrended = run.model.predict(y, trusted, run.hypothesis)
        deviations = variances.sqrt()[:, None]
        standardised = residuals / deviations
        median = spread(standardised[trusted], floor=rounding(y[trusted]) / deviations.median())
        self._in_medians = standardised / median
        self.misses = (self._in_medians * scipy.special.ndtri(0.75)).square().mean(1).sqrt()
        baseline = _log_density_without_model(run)[numbers]  # which a bad reading has
        log_odds_of_bad = torch.where(trusted, _BAD_ODDS, 1.0).log()[:, None]

        def nats(degrees: int) -> float:
            scale = median / scipy.special.stdtrit(degrees, 0.75)
            good = _log_student(standardised / scale, degrees) - (scale * deviations).log()
            ratios = torch.logaddexp(good - baseline, log_odds_of_bad)
            return float(ratios[present].mean(1).sum())

        self.nats, self.degrees = max((nats(degrees), degrees) for degrees in _DEGREES)

    def chance(self, patterns: Tensor, degrees: int) -> float:
        """Return the chance that the readings of these patterns, if good, miss by so much in all.

        That is Fisher's method: minus the logarithm of a product of k chances has the gamma
        distribution of shape k.
        """
        misses = self._in_medians[patterns].abs() * scipy.special.stdtrit(degrees, 0.75)
        chances = torch.from_numpy(2 * scipy.special.stdtr(degrees, -misses.numpy()))
        surprise = -chances.clamp(min=1e-300).log().mean(1).sum()
        return float(scipy.special.gammaincc(len(patterns), float(surprise)))


def _log_density_without_model(run: FaultModel) -> Tensor:
    """Return each reading's log density if nothing is known of its pattern.

    Every octave of its distance from the median is as likely as any other.
    """
    distances = run.deviations.abs()
    scale = spread(distances, rounding(run.y))
    return -((distances + scale) * (2 * _OCTAVES * math.log(2))).log()
