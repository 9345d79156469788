"""Choosing how a slice's coils are modelled, so that wrong maps do not ruin its picture.

The maps that come with it serve if some image fits the readings through them. Otherwise ESPIRiT's
are tried, on a wider field if the object needs one. If those fail too, each coil is recovered on
its own, which needs no maps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ...calibration.complex_image import misfit
from ...calibration.detector import Survey
from ...calibration.sketch import root_mean_square
from ...formats.guards import describe
from ...kernels.choice import REFERENCE
from ...methods import Part
from ...notes import muted, note, warn
from ...operators.coils import ThroughCoils
from ...operators.contract import Size
from ...operators.espirit import CALIBRATION_SIDE, NoCalibrationError
from ...operators.noncartesian import NonCartesianCS
from ...operators.virtual_coils import compression, mix, whitener
from ...runtime.precision import to_double
from ...signals.complex import merged_magnitudes

# Of the signal. If the best image misses more, that error alone is about that of zero filling.
_USELESS_MISFIT = 0.15
_WIDENINGS = (1, 1.25, 1.5, 2, 2.25, 2.5, 3)
_MOST_OUTSIDE = 0.04  # of the coarse signal's amplitude may lie beyond the field of view


class _Fit(NamedTuple):
    """Readings as they will be recovered, and what a survey finds of them."""

    y: Tensor
    op: ThroughCoils
    found: Survey


@dataclass(frozen=True)
class CoilModel:
    """Makes the part that the solver gets of one slice.

    Attributes:
        survey: calibrates readings, and judges their operator.
        noise: a noise scan, ``(coils, samples)``.
        may_mix: whether the readings may be mixed: none is missing, or has a noise of its own.
    """

    survey: Callable[[Tensor, ThroughCoils], Survey]
    noise: Tensor | None
    may_mix: bool

    def part(self, y: Tensor, op: ThroughCoils, shown: Size) -> Part:
        """Return the part for one image's y, which is ``(coils, ...)``."""
        fit = self._fit(y, op)
        if fit.found.misfit:
            fit = self._mended(y, op, fit)
        if fit.found.doubt:
            warn(fit.found.doubt)

        merge: Callable[[Tensor], Tensor] | None = None
        op = fit.op
        if op.second_maps is not None:
            note("inferred: the object is wider than the field of view, so it has two sets of maps")
            merge = op.folding().merged
            op = op.by_sets()
        elif fit.y.ndim > y.ndim:
            merge = merged_magnitudes

        def finish(images: Tensor) -> Tensor:
            return middle_of(merge(images) if merge else images, shown)

        return Part(fit.y, op, fit.found.calibration, size=op.size, finish=finish)

    def _fit(self, y: Tensor, op: ThroughCoils) -> _Fit:
        """Survey the readings, as those of virtual coils if they are several."""
        if op.coils > 1 and self.may_mix:
            noise = None if self.noise is None else self.noise.to(y.device)
            matrix = whitener(*op.samples(y), noise)
            seen = mix(matrix, torch.cat(op.sets, 1).flatten(1))
            matrix = compression(to_double(seen)).to(matrix.device) @ matrix
            if len(matrix) < op.coils:
                note(f"inferred: the {op.coils} coils are compressed to fewer, which see the same")
            y = mix(matrix, y)
            op = op.with_maps(*(mix(matrix, maps) for maps in op.sets))
        with muted():
            return _Fit(y, op, self.survey(y, op))

    def _mended(self, y: Tensor, op: ThroughCoils, given: _Fit) -> _Fit:
        """Return a model that fits better than one that does not, and say what was changed."""
        known = y.nan_to_num()
        field = _field_for(known, op) if isinstance(op, NonCartesianCS) else op
        # Under maps of this strength, a wider image has the same values.
        strength = math.sqrt(math.prod(field.size) / math.prod(op.size))
        one_coil = field.with_maps(y.new_full((1, *field.size), strength))
        best = given
        try:
            sets = field.find_maps(known) if len(y) > 1 else [y.new_ones(1, *field.size)]
            own = self._fit(y, field.with_maps(*(strength * maps for maps in sets)))
            best = own if own.found.misfit < given.found.misfit / 2 else given
        except NoCalibrationError:
            pass

        cause = f"the best image under the coil maps misses {given.found.misfit:.0%} of the signal"
        if len(y) > 1 and best.found.misfit > _USELESS_MISFIT:
            warn(
                f"{cause}, so each coil is recovered on its own, which loses detail. The maps may "
                "be wrong (--maps, --calibration), or these are not coils (--coil-axis none)"
            )
            return self._fit(y[:, None], one_coil)
        if best is not given and field is not op:
            note(
                f"inferred: the object is wider than the field of view, so {describe(field.size)} "
                "pixels are recovered, with maps from the data, and their middle is kept"
            )
        elif best is not given:
            warn(
                f"{cause}, so ESPIRiT's replace them (--find-maps). They may be conjugated, "
                "transposed, shifted or in another order of coils, or lack a second set"
            )
        return best


def _field_for(y: Tensor, op: NonCartesianCS) -> NonCartesianCS:
    """Return the operator on the narrowest field that can hold each coil's coarse image.

    A readout is sampled densely along its path, so it shows what lies beyond the field.
    """
    cycles = op.trajectory.reshape(-1, 2).to(y.device)
    is_coarse = cycles.norm(dim=1) < CALIBRATION_SIDE / 2
    if not y.flatten(1)[:, is_coarse].any():
        return op
    samples = y.flatten(1)[:, None, is_coarse]
    misses = {}
    for widening in _WIDENINGS:
        side = round(widening * CALIBRATION_SIDE)
        readings, _ = NonCartesianCS(cycles[is_coarse] * widening, (side, side)).bind(samples, None)
        misses[widening] = misfit(readings, REFERENCE)[0] / root_mean_square(readings.y)
    allowed = math.hypot(min(misses.values()), _MOST_OUTSIDE)  # what is always missed is noise
    widening = next(each for each, miss in misses.items() if miss <= allowed)
    if widening == 1:
        return op
    height, width = (next_fast_len(round(widening * side), real=True) for side in op.size)
    scales = op.trajectory.new_tensor([height / op.size[0], width / op.size[1]])
    return NonCartesianCS(op.trajectory * scales, (height, width))


def middle_of(images: Tensor, size: Size) -> Tensor:
    """Return so much of ``(..., H, W)`` around the origin, which is at ``[H // 2, W // 2]``."""
    for axis, length in zip((-2, -1), size, strict=True):
        images = images.narrow(axis, images.shape[axis] // 2 - length // 2, length)
    return images
