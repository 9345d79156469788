"""The Gaussian model of the readings, from which calibration takes its findings.

Pixels have the covariance K = 0.95^distance of the linear start. Readings ``y = Φx + noise`` then
have the covariance ``C = ΦKΦᵀ + noise``. Brightness, offset, drift and each bad reading are *free
terms*: known shapes in time, the columns of F, whose amounts may be anything.

All tensors here are float64 on the CPU. ``y`` is ``(M, series)``: each column is one block, channel
or frame. Each has its own contrast, which scales C, and all of them share the faults.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.repair import drift_shapes

_LEAST_PRECISION = 1e-10  # of a free term's amount, as terms may be collinear
_PREDICTABLE = 0.3  # the most of a reading's variance that the others may leave open
_ROUNDING = 1e-6  # of the largest variance: a smaller one stems from masks that repeat others

BackProjection = Callable[[Tensor], Tensor]


class Hypothesis(NamedTuple):
    """The settings of the model.

    Attributes:
        noise: the noise's variance, over the median variance that the image gives.
        steepness: the power to which the image's variances are raised; above 1 for a blurred one.
        drift: how many slow shapes in time are free terms.
        has_offset: whether a constant is a free term.
    """

    noise: float = 1.0
    steepness: float = 1.0
    drift: int = 0
    has_offset: bool = True


class Prediction(NamedTuple):
    """How far each reading is from what the trusted others predict.

    Attributes:
        residuals: ``(M, series)``.
        variances: ``(M,)``, those of the residuals, up to each series' own factor.
        detrended: ``(M, series)``, the readings less brightness, offset and drift.
    """

    residuals: Tensor
    variances: Tensor
    detrended: Tensor


class Regression(NamedTuple):
    """The generalised least-squares fit of the free terms, with the precision P = C⁻¹.

    Attributes:
        amounts: ``(FᵀPF)⁻¹ FᵀPy``, as ``(terms, series)``.
        uncertainty: ``(FᵀPF)⁻¹``, their covariance.
        rest: ``y − F · amounts``.
        weighted_rest: ``P · rest``.
        weighted_terms: ``PF``.
    """

    amounts: Tensor
    uncertainty: Tensor
    rest: Tensor
    weighted_rest: Tensor
    weighted_terms: Tensor


class Model(ABC):
    """The covariance of M readings.

    Attributes:
        variances: the eigenvalues of ΦKΦᵀ, over their median.
        median_variance: that median.
        own_variances: ``(M,)``, the diagonal of ΦKΦᵀ, over that median too.
        brightness: ``(M,)``, the readings of a flat image.
        back_project: applies Φᵀ, from ``(M, series)`` to pictures ``(..., H, W)``.
    """

    def __init__(self, variances: Tensor, brightness: Tensor, back_project: BackProjection) -> None:
        variances = variances.clamp(min=0)
        real_variances = variances[variances >= _ROUNDING * variances.max()]
        self.median_variance = float(real_variances.median()) or 1.0
        self.variances = variances / self.median_variance
        self.own_variances = self.variances
        self.brightness = brightness
        self.back_project = back_project

    @cached_property
    def can_predict(self) -> bool:
        """Whether sound readings would explain a good share of each other's variance."""
        return False

    @abstractmethod
    def predict(self, y: Tensor, trusted: Tensor, hypothesis: Hypothesis) -> Prediction:
        """Predict each reading from all others for which ``trusted``, ``(M,)``, is true."""

    def _spectrum(self, hypothesis: Hypothesis) -> Tensor:
        """Return the eigenvalues of C."""
        return self.variances**hypothesis.steepness + hypothesis.noise

    def _shapes(self, trusted: Tensor, hypothesis: Hypothesis) -> Tensor:
        """Return the columns of F for brightness, offset and drift, in that order.

        The drift has no mean over the trusted readings, so it takes nothing from the offset.
        """
        offset = torch.full_like(self.brightness, hypothesis.has_offset)
        drifts = drift_shapes(len(trusted), hypothesis.drift)
        drifts = drifts - drifts[trusted].mean(0)
        return torch.cat([self.brightness[:, None], offset[:, None], drifts], 1)


class DenseModel(Model):
    """``ΦKΦᵀ = V diag(variances) Vᵀ``.

    Attributes:
        vectors: V, ``(M, rank)``, with orthonormal columns.
    """

    def __init__(
        self,
        variances: Tensor,
        vectors: Tensor,
        *,
        brightness: Tensor,
        back_project: BackProjection,
    ) -> None:
        super().__init__(variances, brightness, back_project)
        self.vectors = vectors
        self._squared_vectors = vectors.square()
        self.own_variances = self._squared_vectors @ self.variances

    @cached_property
    def can_predict(self) -> bool:
        everything = torch.ones_like(self.brightness, dtype=torch.bool)
        given_others = self.predict(self.brightness[:, None], everything, Hypothesis(noise=0.01))
        return bool(given_others.variances.median() < _PREDICTABLE * self.own_variances.median())

    def regress(self, y: Tensor, trusted: Tensor, hypothesis: Hypothesis) -> Regression:
        """Fit the free terms. The last ones are each 1 at a doubted reading, and 0 elsewhere."""
        (doubted,) = (~trusted).nonzero(as_tuple=True)
        indicators = y.new_zeros(len(y), len(doubted)).scatter_(0, doubted[None], 1.0)
        terms = torch.cat([self._shapes(trusted, hypothesis), indicators], 1)

        both = torch.cat([y, terms], 1)
        coordinates = self._weights(hypothesis)[:, None] * (self.vectors.T @ both)
        weighted = both / hypothesis.noise + self.vectors @ coordinates
        weighted_y, weighted_terms = weighted.split([y.shape[1], terms.shape[1]], 1)

        uncertainty = _inverse_with_free_terms(terms.T @ weighted_terms)
        amounts = uncertainty @ (terms.T @ weighted_y)
        return Regression(
            amounts=amounts,
            uncertainty=uncertainty,
            rest=y - terms @ amounts,
            weighted_rest=weighted_y - weighted_terms @ amounts,
            weighted_terms=weighted_terms,
        )

    def predict(self, y: Tensor, trusted: Tensor, hypothesis: Hypothesis) -> Prediction:
        """With the precision P = C⁻¹, reading i misses by ``(Py)ᵢ / Pᵢᵢ``, with variance 1 / Pᵢᵢ.

        Free terms turn P into ``P − PF (FᵀPF)⁻¹ FᵀP``. A doubted reading misses by the amount of
        its own term.
        """
        fit = self.regress(y, trusted, hypothesis)
        diagonal = 1 / hypothesis.noise + self._squared_vectors @ self._weights(hypothesis)
        diagonal = diagonal - ((fit.weighted_terms @ fit.uncertainty) * fit.weighted_terms).sum(1)
        variances = 1 / diagonal.clamp(min=_LEAST_PRECISION)
        residuals = fit.weighted_rest * variances[:, None]

        first_indicator = len(fit.amounts) - int((~trusted).sum())
        residuals[~trusted] = fit.amounts[first_indicator:]
        variances[~trusted] = fit.uncertainty.diagonal()[first_indicator:]
        detrended = fit.rest + residuals * ~trusted[:, None]
        return Prediction(residuals, variances, detrended)

    def _weights(self, hypothesis: Hypothesis) -> Tensor:
        """Return the w of ``P = I / noise + V diag(w) Vᵀ``, which holds beyond V's span too."""
        return 1 / self._spectrum(hypothesis) - 1 / hypothesis.noise


class DiagonalModel(Model):
    """Readings that are as good as uncorrelated, as those of Hadamard patterns are.

    Only the free terms predict them. A fault shows by a reading that is too large for its place.
    """

    def predict(self, y: Tensor, trusted: Tensor, hypothesis: Hypothesis) -> Prediction:
        """Fit the free terms by weighted least squares, each time without the reading itself."""
        spectrum = self._spectrum(hypothesis)
        terms = self._shapes(trusted, hypothesis)
        weighted_terms = terms * (trusted / spectrum)[:, None]
        uncertainty = _inverse_with_free_terms(terms.T @ weighted_terms)
        residuals = y - terms @ (uncertainty @ (weighted_terms.T @ y))
        fit_variances = ((terms @ uncertainty) * terms).sum(1)
        inflation = 1 / (1 - fit_variances / spectrum).clamp(min=_LEAST_PRECISION)
        return Prediction(
            residuals=torch.where(trusted[:, None], residuals * inflation[:, None], residuals),
            variances=torch.where(trusted, spectrum * inflation, spectrum + fit_variances),
            detrended=residuals,
        )


def _inverse_with_free_terms(precision: Tensor) -> Tensor:
    """Return the inverse of ``FᵀPF``, which stays finite if some terms are collinear or zero."""
    scales = precision.diagonal().clamp(min=_LEAST_PRECISION).rsqrt()
    scales = torch.outer(scales, scales)
    values, vectors = torch.linalg.eigh(precision * scales)
    return (vectors / values.clamp(min=_LEAST_PRECISION)) @ vectors.T * scales
