"""The error of a recovered picture, from a second recovery that lacks some of the readings.

The error has two parts. Let v be its variance in each direction that A does not measure, and s² the
noise, both at a gain of 1. At the subrate δ::

    mean squared error = (1 − δ) · v + δ · (the noise that the picture keeps)

The second recovery was not told the held-out readings, so it misses each by ``v + s²``. That is
cross-validation (Ward, 2009). Uneven sampling has another v in each ring of frequency.
"""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..calibration.rings import RINGS, frequencies, in_rings, power_spectrum, ring_energies
from ..kernels.choice import REFERENCE
from ..methods import Method, Part
from ..notes import muted, note
from ..operators.adaptive import AdaptiveCS
from ..operators.contract import ROUGH_ERROR, Projection, Readings, Size
from ..operators.hadamard import HadamardCS
from ..operators.noise import white_noise
from ..operators.weighting import flattened, weighted
from ..runtime.precision import convert
from ..solvers.inputs import Inputs
from ..solvers.repair import sound_readings
from .error_map import error_maps
from .scoring import choose_held

# Without noise, v falls as this power of (1 − δ) / δ. It takes the second recovery's v to that of
# the first, and is fitted to photographs from 10 to 50 %.
_GAIN_POWER = 0.8
_LEAST_EXCESS = 0.05  # of the misses is taken to be error, however much of them noise could explain
_TRUSTED_DIFFERENCE = 0.65  # of that of the two recoveries; the rest may be their choice of atoms
# What several coils see with less than this share of their mean power is left to the prior, and so
# counts as not measured. That takes the miss on simulated coils from 2 dB to 1.2.
_WEAK = 0.1
_NEIGHBOUR = 0.14  # the weight of a ring in the v of the next one, which fills those that show none

# The held-out readings cannot tell if more than this share of what is not measured lies at
_MOST_UNSEEN = 0.25  # frequencies that get
_UNSEEN = 1 / 8  # less than this share of the mean density of readings.
_UNSEEN_BY_MASKS = 1 / 2  # the same for masks, whose misses do not tell the frequencies apart
_CELLS = 4  # along each axis of the spectrum, in which that density is taken
_LEAST_UNMEASURED = 0.01  # of the image's directions; fewer do not show v
_CANNOT_TELL = "undecided: held-out readings cannot tell how good the picture is, as"


def estimate_error(method: Method, part: Part, size: Size, image: Tensor) -> Tensor | None:
    """Return the root mean square error to expect at each pixel of a method's ``image``.

    It has the image's shape and units. If the readings cannot tell, that is noted, and it is None.
    """
    units = part.calibration
    if isinstance(part.op, HadamardCS) and part.op.ordering != "scrambled":
        # Straight edges put far more into some such patterns than into others that are as fine.
        note(f"{_CANNOT_TELL} ordered patterns are no sample of those that are left out")
        return None
    with muted():  # the first recovery has said all there is to say
        inputs = part.inputs(size, method.device)
        readings, weights = inputs.prepared(units)
        held = choose_held(readings, part.op)
        kind = partial(_AdaptiveTest, part.op) if isinstance(part.op, AdaptiveCS) else _HeldOutTest
        test = kind(readings, weights, held, units.noise_std / units.data_range)
        obstacle = test.obstacle()
        if obstacle is None:
            second = _recover_without(held, method, part, inputs)
    if obstacle is not None:
        note(f"{_CANNOT_TELL} {obstacle}")
        return None

    def normalised(images: Tensor) -> Tensor:
        return convert(inputs.as_batch((images - units.black) / units.data_range), readings.y)

    variances = test.variances(normalised(image), normalised(second))
    if image.is_complex():  # the errors of its two parts add up
        variances = variances.unflatten(0, (-1, 2)).sum(1)
    return (variances.sqrt().cpu() * units.data_range).reshape(image.shape)


def _recover_without(held: Tensor, method: Method, part: Part, inputs: Inputs) -> Tensor:
    """Return the recovery that lacks these readings, with the settings of the first."""
    config = method.config_for(part.op)
    if config is not None:
        method = replace(method, preset=config, changes={})
    units = part.calibration
    if part.op.run_length is None:
        op, y = part.op.without(held, part.y.to(held.device))
        part = part._replace(y=y, op=op)
    else:  # a run, which may have faults of its own
        _, numbers = sound_readings(inputs.readings.y, units)
        left_out = (*units.left_out, *numbers[held].tolist())
        part = part._replace(calibration=replace(units, left_out=left_out))
    return method.recover(part, inputs.size).image


class _HeldOutTest:
    """What some held-out readings say of the error of images in [0, 1].

    Args:
        weights: of the readings, with which the noise of all is ``noise_std``.
        held: indices along the last axis of the readings.
    """

    def __init__(self, readings: Readings, weights: Tensor, held: Tensor, noise_std: float) -> None:
        sampling, y = readings
        self._sampling = flattened(sampling, y)
        self._has_masks = sampling.masks is not None
        self._y = y.flatten(1).nan_to_num()
        self._weights = (weights * ~y.isnan()).flatten(1)
        self._is_held = torch.zeros_like(y[:1]).index_fill(-1, held, 1).flatten(1)
        self._noise_std = noise_std

        # The operator is probed with the gaps of one image, which stand for those of all.
        usual_weights = self._weights[self._weights.sum(1).argmax(), None]
        self._held_weights = usual_weights * self._is_held
        self._held_share = float(self._held_weights.count_nonzero() / usual_weights.count_nonzero())
        self._is_kept = (usual_weights > 0) * (1 - self._is_held)
        self._white = white_noise((sampling.channels, *sampling.size), y).sign()

    @cached_property
    def _kept(self) -> Projection:
        """The projection on kept readings that are all zero."""
        kept = weighted(self._sampling, self._is_kept[0])
        zeros = torch.zeros_like(self._is_kept)
        exact = kept.project(zeros, 0.0, REFERENCE)
        if not (exact.is_ill_conditioned and kept.signal.is_complex):
            return exact
        return kept.project(zeros, kept.gain * ROUGH_ERROR * _WEAK**0.5, REFERENCE)

    def _unmeasured(self, images: Tensor) -> Tensor:
        """Return the part of one image that the kept readings do not see."""
        return images + self._kept.correction(images)

    @cached_property
    def _probe(self) -> Tensor:
        """An error with v = 1."""
        return self._unmeasured(self._white)

    @cached_property
    def _probe_spectrum(self) -> Tensor:
        return power_spectrum(self._probe)

    def obstacle(self) -> str | None:
        """Return the reason why the held-out readings cannot tell, if there is one."""
        if not self._held_share:
            return "none of them can be spared"
        unmeasured = float(self._probe_spectrum.sum())
        if unmeasured < _LEAST_UNMEASURED:
            return "the others leave nothing open, and its error is only that of their noise"
        spectra = [self._probe_spectrum, power_spectrum(self._white)]
        if self._sampling.signal.family == "kspace":  # scanners often leave out its corners
            is_inside = torch.hypot(*frequencies(self._sampling.size)) <= 1
            spectra = [spectrum * is_inside for spectrum in spectra]
        open_parts, whole_parts = map(_in_cells, spectra)
        densities = 1 - open_parts / whole_parts
        least_density = (_UNSEEN_BY_MASKS if self._has_masks else _UNSEEN) * (1 - unmeasured)
        unseen = float(open_parts[densities < least_density].sum())
        if unseen > _MOST_UNSEEN * unmeasured:
            return "its finest detail is hardly measured"
        return None

    def variances(self, images: Tensor, seconds: Tensor) -> Tensor:
        """Return the expected squared error of ``images``, given those from the kept readings."""
        sampling = self._sampling
        residuals = self._y - sampling.measure(images)
        misses = (self._y - sampling.measure(seconds)) * self._weights * self._is_held
        spread_misses = sampling.spread(misses)
        maps = error_maps(images, seconds, spread_misses).unflatten(0, (len(misses), -1))
        numbers = range(len(misses))
        errors = maps.new_tensor(
            [self._mean_squared_error(each, misses[each], residuals[each]) for each in numbers]
        )
        if sampling.signal.family == "video":
            differences = (images - seconds).square().view_as(maps).mean((1, 2, 3))
            errors = errors.maximum(self._error_per_difference * differences)
        scales = errors / maps.mean((1, 2, 3))
        return (maps * scales[:, None, None, None]).flatten(0, 1)

    @cached_property
    def _subrate_and_gain(self) -> tuple[float, float]:
        """δ with all readings, and the factor on v that the held-out ones bring."""
        kept_open = float(self._probe_spectrum.sum())
        kept_subrate = 1 - kept_open
        subrate = min(kept_subrate / (1 - self._held_share), 1.0)
        return subrate, ((1 - subrate) / kept_open * kept_subrate / subrate) ** _GAIN_POWER

    @property
    def _error_per_difference(self) -> float:
        """The least error of the first recovery, over its squared difference from the second.

        That difference is about the error that the held-out readings remove. It shows even errors
        that no reading sees, as of a scene that moves along with a sliding mask. For snapshots that
        halves the estimate's miss; for pictures it earns nothing.
        """
        subrate, gain = self._subrate_and_gain
        remaining = gain * (1 - subrate) / float(self._probe_spectrum.sum())
        return _TRUSTED_DIFFERENCE * remaining / (1 - remaining)

    def _mean_squared_error(self, number: int, misses: Tensor, residuals: Tensor) -> float:
        """Return that of one image, from its misses and the first recovery's own residuals."""
        sampling = self._sampling
        weights = self._weights[number]
        subrate, gain = self._subrate_and_gain
        missed = self._variance(misses[None])

        if sampling.signal.family == "kspace":
            # The error is that against the full scan, which has noise of its own.
            seen = sampling.spread((residuals * (weights > 0))[None]) / sampling.gain**2
            in_gaps = (1 - subrate) * missed * gain + self._error_in_filled_gaps(misses)
            return in_gaps + float(seen.square().mean())

        noise = (self._noise_std / sampling.gain) ** 2
        from_noise = 0.0
        if noise:
            from_noise = self._variance(self._noise_std * self._signs * (self._held_weights > 0))
        variance = gain * max(missed - from_noise, _LEAST_EXCESS * missed)
        if not variance:
            return 0.0
        residual = float((residuals * weights)[weights > 0].square().mean()) / sampling.gain**2
        return (1 - subrate) * variance + subrate * _kept_noise(variance, noise, residual)

    def _error_in_filled_gaps(self, misses: Tensor) -> float:
        """Return the error in those gaps of k-space that several coils determine.

        They count as measured, but are missed as the held-out samples are, as both have noise.
        """
        flat = torch.ones_like(self._white)  # all of it lies in the middle, which is measured
        of_flat, of_white = self._sampling.measure(torch.cat([flat, self._white])).square().sum(1)
        subrate, _ = self._subrate_and_gain
        filled = max(subrate - float(of_white / of_flat), 0)
        mean_miss = misses.square().sum() / misses.count_nonzero().clamp(min=1)
        return filled * float(mean_miss * flat.numel() / of_flat)

    @cached_property
    def _signs(self) -> Tensor:
        return white_noise(self._is_held.shape, self._y, seed=1).sign()

    def _variance(self, misses: Tensor) -> float:
        """Return the v that explains one image's misses: a mean over all that is not measured."""
        distances = torch.arange(RINGS, dtype=torch.float64, device="cpu")
        distances = (distances[:, None] - distances).abs()
        # Each mask mixes all frequencies, so its miss says no more of one ring than of another.
        sharing = (1.0 if self._has_masks else _NEIGHBOUR) ** distances
        by_ring = (sharing @ self._by_ring(misses)) / (sharing @ self._probe_misses)
        shares = in_rings(self._probe_spectrum)
        return float(by_ring @ shares / shares.sum())

    def _by_ring(self, misses: Tensor) -> Tensor:
        """Share out the sum of the squared misses among the rings that their readings measure."""
        energies = ring_energies(self._sampling.spread(misses))
        return energies / energies.sum().clamp(min=1e-300) * float(misses.square().sum())

    @cached_property
    def _probe_misses(self) -> Tensor:
        """The squared misses, by ring, to expect of an error with v = 1."""
        if self._kept.is_ill_conditioned:
            return self._by_ring(self._sampling.measure(self._probe) * self._held_weights)
        # A few readings of one probe would scatter as much as the misses do. But each is expected
        # to be as strong as the part of its pattern that the kept readings do not see.
        signs = self._signs * self._held_weights
        novelty = self._unmeasured(self._sampling.spread(signs)).square().sum()
        return self._by_ring(signs) * float(novelty / signs.square().sum())


class _AdaptiveTest(_HeldOutTest):
    """The same for readings that were chosen as the largest, and so are no sample of the rest.

    Each coefficient's error is taken to be in proportion to the magnitude expected of it.
    """

    def __init__(
        self, op: AdaptiveCS, readings: Readings, weights: Tensor, held: Tensor, noise_std: float
    ) -> None:
        super().__init__(readings, weights, held, noise_std)
        self._op = op
        self._held = held

    def obstacle(self) -> str | None:
        if self._op.subrate > 1 - _LEAST_UNMEASURED or not self._held_share:
            return "too few of them can be spared, or the others leave nothing open"
        return None

    def _mean_squared_error(self, number: int, misses: Tensor, residuals: Tensor) -> float:
        noise = self._noise_std**2
        missed = float(misses[self._held].square().mean())
        variance = max(missed - noise, _LEAST_EXCESS * missed)
        unread = self._op.unread_energy(self._y[number], self._held)
        kept_noise = _kept_noise(variance, noise, float(residuals.square().mean()))
        return variance * unread + self._op.subrate * kept_noise


def _kept_noise(variance: float, noise: float, residual: float) -> float:
    """Return the noise s² that stays in a measured direction whose error would else be v.

    A Wiener filter keeps ``v s² / (v + s²)``, and that is also s² less its residual. The first goes
    by few readings and the second by the solver's tuning, so both count.
    """
    return (variance * noise / (variance + noise) + max(noise - residual, 0)) / 2 if noise else 0.0


def _in_cells(spectrum: Tensor) -> Tensor:
    """Return the sums of a power spectrum over ``_CELLS``² rectangles."""
    down, across = frequencies((spectrum.shape[0], spectrum.shape[1]))
    numbers = _CELLS * (_CELLS * down).long() + (_CELLS * across).long()
    return spectrum.new_zeros(_CELLS**2).index_add(0, numbers.flatten(), spectrum.flatten())
