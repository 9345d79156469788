"""The offset, a rough picture and the noise, for an operator that has no matrix to factor.

The noise is that in the calm parts of the linear start. If the operator spreads texture everywhere,
that is only a bound, and cross-validation chooses below it. ``snapshot.py`` finds that of shots.
"""

import math

from ..kernels.choice import Backend
from ..operators.contract import Readings
from ..solvers.units import Calibration, normalise
from .calm_parts import noise_in_calm_parts
from .holdout import HELD_OUT
from .noise_floor import LEAST_NOISE
from .sketch import Sketch, sketch
from .snapshot import is_snapshot, snapshot_noise
from .trials import NoiseTrials

_SHARES_OF_BOUND = (0.0, 0.4, 0.6, 0.8, 1.0)  # the levels to try
_ENOUGH_PIXELS = 2**20  # of a batch, to judge by


class WholeReadings:
    """Readings ``(batch, M)`` whose faults are taken out.

    Args:
        offset: None is to be found, and is 0 unless it is plain to see.
    """

    def __init__(self, readings: Readings, offset: float | None, backend: Backend) -> None:
        self._readings = readings
        self._offset = offset
        self._backend = backend

    def sketch(self) -> Sketch:
        """Return the linear start, less the offset that leaves it smoothest."""
        return sketch(self._readings, self._offset, self._backend)

    def noise_std(self, units: Calibration) -> float:
        """Return the noise in the readings' units; 0 if it is too weak to matter."""
        if is_snapshot(self._readings):
            return snapshot_noise(self._readings, units.offset)
        sampling, y = normalise(self._readings, units)
        if y.shape[-1] < HELD_OUT:
            return 0.0
        step = math.ceil(len(y) * math.prod(sampling.size) / _ENOUGH_PIXELS)
        y = y[::step].float()
        least_noise = LEAST_NOISE * sampling.gain
        calm = noise_in_calm_parts(Readings(sampling, y), self._backend)
        noise = calm.noise
        # Adaptive readings are about as large in calm parts as in others, and so look like noise.
        if calm.bound >= least_noise and (sampling.is_adaptive or not calm.is_local):
            middle_image = Readings(sampling, y[len(y) // 2, None])
            noise = _cross_validate(middle_image, calm.bound, self._backend)
        return noise * units.data_range if noise >= least_noise else 0.0


def _cross_validate(readings: Readings, bound: float, backend: Backend) -> float:
    """Return the noise, below a bound, with which held-out readings are predicted best."""
    trials = NoiseTrials(readings, backend)
    error_at_none = trials.error(0.0)
    highest = min(bound, error_at_none)
    level = trials.consensus([share * highest for share in _SHARES_OF_BOUND])
    # Some level wins even without noise. The less of the error it accounts for, the less it counts.
    return level * level / error_at_none
