"""A recovery that is ready to be solved, by ALSB or by a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.choice import Backend
from ..notes import warn
from ..operators.contract import Readings, local_window
from ..operators.per_image import JointProjection
from ..signals.complex import from_parts
from ..signals.contract import Signal
from .data import DataTerm, noise_to_project
from .stages import Stage
from .units import Calibration

# The linear start shows that an image is not in [0, 1] if a local mean lies this far outside,
MEAN_MARGIN = 0.25
# or if its root mean square distance from mid-grey is more than this; in [0, 1] it is at most 0.5.
MOST_SPREAD = 0.65
# A complex image does not fit its white if its start peaks this many times higher or lower.
PEAK_FACTOR = 8
# Problems whose noise and subrate differ by no more than this factor may share the first one's
# levels. That changes a scan's result by a few hundredths of a dB.
ALIKE = 1.15


@dataclass(frozen=True)
class Problem:
    """The recovery of a batch of images that share a calibration, scaled to [0, 1].

    Attributes:
        readings: the operator, and y as images in [0, 1] would give it.
        noise_std: the noise in those readings.
        data: the data term.
        start: the linear estimate, ``(batch · channels, H, W)``.
        backend: the kernels that do the heavy work.
        unweighted: the readings without their weights, if they have any, and with NaN for gaps.
    """

    readings: Readings
    noise_std: float
    data: DataTerm
    start: Tensor
    backend: Backend
    unweighted: Readings | None = None

    @classmethod
    def pose(
        cls,
        readings: Readings,
        noise_std: float,
        backend: Backend,
        stage: Stage | None = None,
    ) -> "Problem":
        """Factor the operator, and make the linear estimate.

        With noise, the factors serve the first ``stage`` best. A baseline has none.
        """
        sampling, y = readings
        gain = sampling.gain if noise_std else 1.0
        projected_noise_std = noise_std
        if noise_std and stage is not None:
            projected_noise_std = gain * noise_to_project(
                noise_std / gain, sampling, stage.schedule, removal=stage.prior.removal
            )
        projection = sampling.project(y, projected_noise_std, backend)
        # Several readings for each independent one average their noise down.
        gain *= (sampling.readings_per_pixel / projection.subrate) ** 0.5
        data = DataTerm(
            projection,
            sampling.signal,
            noise=noise_std / gain,
            projected_noise=projected_noise_std / gain,
        )
        return cls(readings, noise_std, data=data, start=projection.start(), backend=backend)

    @staticmethod
    def joined(problems: Sequence["Problem"]) -> "Problem | None":
        """Return problems as one batch with the first one's readings, if they are alike."""
        first = problems[0].data
        for data in (problem.data for problem in problems):
            is_alike = are_alike(data.noise, first.noise) and are_alike(data.subrate, first.subrate)
            if not is_alike:
                return None
        projection = JointProjection([problem.data.projection for problem in problems])
        start = torch.cat([problem.start for problem in problems])
        return replace(problems[0], data=replace(first, projection=projection), start=start)

    def without_weights(self) -> "Problem":
        """Return it for a method that cannot weigh readings. The start predicts missing ones."""
        if self.unweighted is None:
            return self
        sampling, y = self.unweighted
        filled = torch.where(y.isnan(), sampling.measure(self.start), y)
        return Problem.pose(Readings(sampling, filled), self.noise_std, self.backend)

    @property
    def signal(self) -> Signal:
        """The kind of signal that the images hold."""
        return self.data.signal

    def check_range(self, units: Calibration) -> list[bool]:
        """Tell for each image whether it may lie in its stated range, and warn if one does not.

        The warning also comes if images fill only the first unit of a wide range, as when values in
        [0, 1] are given with a ``data_range`` of 255.
        """
        start = self.start.detach()
        if units.bounded and self.signal.is_complex and not start.is_meta:
            _check_peak(start, units)
        if start.is_meta or not (units.bounded and self.signal.is_intensity):
            return [True] * len(start)
        window = local_window(self.readings.sampling)
        least_means, greatest_means = F.avg_pool2d(start, window).flatten(1).aminmax(dim=1)
        distances = torch.linalg.vector_norm(start - 0.5, dim=(1, 2)) / start[0].numel() ** 0.5
        lows, highs, spreads = torch.stack([least_means, greatest_means, distances]).tolist()
        inside = [
            low >= -MEAN_MARGIN and high <= 1 + MEAN_MARGIN and spread <= MOST_SPREAD
            for low, high, spread in zip(lows, highs, spreads, strict=True)
        ]
        lowest = units.black + min(lows) * units.data_range
        highest = units.black + max(highs) * units.data_range
        is_range_too_wide = units.data_range > 2 and 0 < highest <= 1 + MEAN_MARGIN
        if not all(inside) or is_range_too_wide:
            warn(
                f"data_range is {units.data_range:g}, but the image's local means run from "
                f"{lowest:.3g} to {highest:.3g}, and it is not clamped. The result may be poor "
                'unless the pixels span about [0, data_range]; data_range="auto" finds their range'
            )
        return inside


def are_alike(one: float, other: float) -> bool:
    """Tell whether two levels differ by no more than ``ALIKE``."""
    return max(one, other) <= ALIKE * min(one, other)


def _check_peak(start: Tensor, units: Calibration) -> None:
    """Warn if the peak magnitude in a complex start is far from white."""
    peak = float(from_parts(start).abs().max())
    if peak and not 1 / PEAK_FACTOR < peak < PEAK_FACTOR:
        warn(
            f"data_range is {units.data_range:g}, but the image's magnitude reaches "
            f"{peak * units.data_range:.3g}. The result may be poor unless they are about equal; "
            'data_range="auto" finds it'
        )
