"""What the model says of readings through masks: their offset, a rough picture, and their noise.

All three come from the one factorisation that has found the run's faults.
"""

import math

import torch
from torch import Tensor

from ..kernels.choice import Backend
from ..operators.blocks.excerpts import excerpt, inner_grid
from ..operators.blocks.layout import from_blocks
from ..operators.blocks.sampling import whole_blocks
from ..operators.contract import Readings
from ..runtime.precision import to_double
from ..solvers.repair import flags, paired, repair, with_steady_lamp
from ..solvers.units import Calibration, flat_response, normalise
from .covariances import times_pixel_covariance
from .holdout import HELD_OUT
from .model import DenseModel, Regression
from .noise_floor import LEAST_NOISE, likeliest_noise
from .runs.evidence import rounding
from .runs.search import RunSurvey
from .sketch import LEAST_RESPONSE, Sketch, root_mean_square
from .trials import NoiseTrials

_BRIGHTNESS = 0  # the places of two free terms
_OFFSET = 1
_OFFSET_EVIDENCE = 3  # standard errors, from which an offset counts
_FEWEST_BLOCKS = 3  # that can show a wrong zero of the masks
_SHIFTS = 401  # of that zero that are tried, up to twice the masks' peak
_SHIFT_EVIDENCE = 3  # times: by so much the blocks' offsets must disagree less with another zero
_ENOUGH_BLOCKS = 8  # to try the noise on held-out readings; one large block would cost too much
_TRIED_PIXELS = 160**2


class MaskReadings:
    """Readings ``(batch, rows, cols, M)`` under the model, with the run's faults as free terms.

    Args:
        offset: None is to be found, and is 0 unless it is plain to see.
    """

    def __init__(
        self, readings: Readings, run: RunSurvey, offset: float | None, backend: Backend
    ) -> None:
        sampling, y = readings
        assert sampling.masks is not None and isinstance(run.model, DenseModel)
        self._readings = readings
        self._faults = run.faults
        self._backend = backend
        self._sampling = sampling
        self._inner_grid = inner_grid(sampling.masks, sampling.size)
        self._model = run.model
        self._hypothesis = run.hypothesis
        count = y.shape[-1]
        numbers, present = paired(count, len(sampling.masks), run.faults.lag)
        self._trusted = present & ~flags(count, run.faults.left_out)[numbers]
        # In the model's units, the masks have a gain of 1.
        steady = with_steady_lamp(to_double(y.detach()).cpu(), run.faults)
        self._y = steady[..., numbers] / sampling.gain

        self._sees_level = root_mean_square(self._model.brightness) > LEAST_RESPONSE
        self._sees_offset = self._offset_is_visible()
        if offset is None:
            offset = sampling.gain * self._find_offset() if self._sees_offset else 0.0
        self._offset = offset
        self._y = self._y - offset / sampling.gain

    def sketch(self) -> Sketch:
        """Return the posterior mean ``brightness + K Φᵀ C⁻¹ y`` of every block, as pictures."""
        sampling = self._sampling
        # With the common level gone, the padding is no larger a step than those in the picture.
        level = float(self._brightness(self._regress(self._inner_blocks())).mean())
        flat = self._model.brightness
        if self._y.shape[1:3] != self._inner_grid:
            flat = flat_response(sampling, self._y) / sampling.gain
        fit = self._regress(self._y - level * flat)

        scale = root_mean_square(fit.weighted_rest) or 1.0  # float32 may not hold the readings'
        blocks = times_pixel_covariance(self._model.back_project(fit.weighted_rest / scale))
        height, width = blocks.shape[-2:]
        blocks = blocks.flatten(1).cpu() * (scale / self._model.median_variance)
        blocks = blocks - blocks.mean(1, keepdim=True) + self._brightness(fit)[:, None].float()
        blocks = blocks.reshape(*self._y.shape[:3], sampling.channels, -1).movedim(3, 1)
        images = from_blocks(blocks.flatten(0, 1), height, width)
        return Sketch(
            image=images[:, : sampling.size[0], : sampling.size[1]],
            level=level,
            offset=self._offset,
            sees_level=self._sees_level,
            sees_offset=self._sees_offset,
        )

    def noise_std(self, units: Calibration) -> float:
        """Return the noise in the readings' units; 0 if it is too weak to matter."""
        if self._trusted.sum() < HELD_OUT:
            return 0.0
        fit = self._regress(self._inner_blocks())
        # The free terms have taken their share of the energy with them.
        kept_share = max(self._degrees(fit), 1) / len(fit.rest)
        noise = likeliest_noise(fit.rest / (units.data_range * kept_share**0.5), self._model)
        if noise < LEAST_NOISE:
            return 0.0
        noise_std = noise * self._sampling.gain
        if math.prod(self._inner_grid) >= _ENOUGH_BLOCKS:
            noise_std = self._try_less_noise(noise_std, units)
        return noise_std * units.data_range

    def _try_less_noise(self, noise_std: float, units: Calibration) -> float:
        """Move towards half of this noise, if the middle of the middle image predicts better so.

        Fine structure that the priors can learn is white noise to a Gaussian model. With a real
        block camera, this earns 0.1 to 0.3 dB.
        """
        sampling, y = normalise(repair(self._readings, self._faults), units)
        assert sampling.masks is not None
        of_one_image = y[len(y) // 2, None].float()
        middle = excerpt(sampling.masks, sampling.size, of_one_image, _TRIED_PIXELS, [(0.5, 0.5)])
        trials = NoiseTrials(whole_blocks(sampling.masks, middle), self._backend, most_folds=1)
        return trials.consensus([noise_std, noise_std / 2])

    def shift_of_masks(self) -> float:
        """Return the constant that every entry of Φ lacks, or 0 unless that is plain to see.

        Such a constant c adds ``c · pixels · brightness`` to all readings of a block. That passes
        for an offset, but the blocks then do not share one.
        """
        masks = self._sampling.masks
        assert masks is not None
        y = self._inner_blocks()
        if not (self._sees_offset and self._sees_level) or y[..., 0].numel() < _FEWEST_BLOCKS:
            return 0.0
        fit, weights = self._fit_offsets(y)
        steps = torch.linspace(-1, 1, _SHIFTS, dtype=torch.float64, device="cpu")
        shifts = steps * 2 * float(masks.abs().max())
        slopes = shifts * masks[0].numel() / self._sampling.gain
        contrasts = torch.stack([-slopes, torch.ones_like(slopes)], 1)  # of brightness and offset
        offsets = contrasts @ fit.amounts[:2]  # (shifts, blocks)
        variances = ((contrasts @ fit.uncertainty[:2, :2]) * contrasts).sum(1)
        shared = offsets @ weights / weights.sum()
        chi_squares = (offsets - shared[:, None]).square() @ weights / variances
        by_chance = len(weights) + _OFFSET_EVIDENCE**2
        if not chi_squares[_SHIFTS // 2] > _SHIFT_EVIDENCE * chi_squares.min().clamp(min=by_chance):
            return 0.0
        return float(shifts[chi_squares.argmin()])

    def _inner_blocks(self) -> Tensor:
        """Return the readings of the blocks that do not reach into the padding."""
        rows, columns = self._inner_grid
        return self._y[:, :rows, :columns]

    def _regress(self, y: Tensor, has_offset: bool = False) -> Regression:
        """Fit the free terms to each block of ``(..., M)``."""
        hypothesis = self._hypothesis._replace(steepness=1.0, has_offset=has_offset)
        return self._model.regress(y.flatten(0, -2).T, self._trusted, hypothesis)

    def _degrees(self, fit: Regression) -> int:
        """Return the degrees of freedom that are left in each block."""
        return len(fit.rest) - len(fit.amounts)

    def _brightness(self, fit: Regression) -> Tensor:
        """Return each block's mean, or zeros if the masks are blind to it."""
        return fit.amounts[_BRIGHTNESS] * self._sees_level

    def _offset_is_visible(self) -> bool:
        """Tell whether an offset adds anything to the readings that brightness could not."""
        flat = self._model.brightness[self._trusted]
        unit_offset = torch.ones_like(flat)
        if self._sees_level:
            unit_offset = unit_offset - flat * flat.sum() / flat.square().sum()
        return root_mean_square(unit_offset) > LEAST_RESPONSE

    def _fit_offsets(self, y: Tensor) -> tuple[Regression, Tensor]:
        """Fit each block its own offset. Return the fit, and one over each block's contrast."""
        fit = self._regress(y, has_offset=True)
        energies = (fit.rest * fit.weighted_rest).sum(0).clamp(min=0)
        # A block with few readings may look smooth by chance, so all borrow from the mean.
        energies = energies + energies.mean() + float(rounding(y.flatten()).square())
        return fit, max(self._degrees(fit) - 2, 0) / energies

    def _find_offset(self) -> float:
        """Return the mean of the blocks' own offsets, in which the smooth blocks count most."""
        fit, weights = self._fit_offsets(self._inner_blocks())
        if not weights.any():
            return 0.0
        offset = float(weights @ fit.amounts[_OFFSET] / weights.sum())
        evidence = offset**2 * float(weights.sum() / fit.uncertainty[_OFFSET, _OFFSET])
        # Like blocks are not independent, so each must give some evidence of its own.
        return offset if evidence > _OFFSET_EVIDENCE**2 + len(weights) else 0.0
