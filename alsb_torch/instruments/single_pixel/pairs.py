"""Differential readings: y⁺ through each mask, and y⁻ through its complement.

Every pixel is lit in exactly one of the two, so the picture is all in y⁺ − y⁻. The sum y⁺ + y⁻
holds only noise and the light that was there, which changes if the lamp flickers or if fine
patterns lose some. The Gaussian model of pictures judges each way to part y in two.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...calibration.covariances import model_of
from ...calibration.order import independent_surprise, surprise
from ...formats.arrays import Array
from ...formats.guards import Note, describe, ignore
from ...names import ORDERINGS
from ...solvers.repair import SHORTEST_RUN
from ..operators import make_hadamard_operator
from ..options import Options
from .axes import PhiAxes, Shape, list_phi_axes
from .missing import centred, fill_missing

_STANDARD_ERRORS = 4  # by which a sign of pairs must exceed chance
_OPPOSED_CORRELATION = -0.2  # at most; blocks share their masks, so many understate that error
_EXPLAINED_NATS = 0.1  # a reading, by which a picture makes readings likelier than chance does
_BLANK_SHARE = 0.4  # of what the differences show; sums that show less hold no picture
_STRONGEST_PAIRS = 8  # in which Hadamard patterns show a picture, if at all
_OUTSTANDING = 9  # of the sums' median deviations, or 6 σ, which its largest difference exceeds
_DARK_ENOUGH = 0.3  # the least product of two ratios, each 1 or more under a steady light
# Variances of the noise, over the median Hadamard pattern's. With the last, no ordering matters.
_NOISES = (0.03, 0.3, 3, 30, 300, 3e3, 1e9)
# The light varies if the sums' deviation is so many times the differences' median deviation.
# Noise alone gives up to 1.5.
_UNSTEADY = 1.6
_LEAST_LIGHT = 0.25  # of the mean; a darker pair is a fault, and is not scaled more


class Merged(NamedTuple):
    """A y with one reading for each mask, and an upper bound on the deviation of its noise."""

    y: Array
    most_noise: float = math.inf


class _Split(NamedTuple):
    """One way to part y into y⁺ and y⁻.

    Attributes:
        pairing: ``"alternating"`` or ``"halves"``.
        plus, minus: y⁺ and y⁻, as ``(series, M)``. A series is a block, a channel or a frame.
        axis: the axis of y that runs over the pairs.
        other_axes: the lengths of y's other axes.
    """

    pairing: str
    plus: Array
    minus: Array
    axis: int
    other_axes: Shape

    @property
    def sums(self) -> Array:
        """y⁺ + y⁻."""
        return self.plus + self.minus

    @property
    def differences(self) -> Array:
        """y⁺ − y⁻."""
        return self.plus - self.minus


def merge_mask_pairs(y: Array, phi: Array, options: Options, note: Note) -> Merged | None:
    """Return one reading for each mask of Φ if y holds pairs, or is said to; or else None."""
    has_signed_masks = bool(phi.min() < 0)
    for phi_axes in list_phi_axes(phi.shape):
        splits = _list_splits(y, phi_axes.mask_count)
        splits = [split for split in splits if options.pairs in (None, split.pairing)]
        splits.sort(key=_sign_correlation)
        if splits and (options.demands_pairs or _are_opposed(splits[0])):
            return _merge(splits[0], has_signed_masks, options=options, note=note)
        for split in splits:
            if _masks_explain_differences(phi, phi_axes, options, split):
                return _merge(split, has_signed_masks, options=options, note=note)
    if options.demands_pairs:
        raise ValueError(
            f"y ({describe(y.shape)}) does not hold two readings for each mask of Phi "
            f"({describe(phi.shape)}); leave out --pairs"
        )
    return None


def merge_hadamard_pairs(
    y: Array, options: Options, note: Note, two_detectors: bool = False
) -> Merged | None:
    """Return y⁺ − y⁻ as ``(series, M)`` if ``(series, 2M)`` holds pairs, or is said to.

    M is not known beforehand, so only the readings can show pairs. Without them it is None. With
    ``two_detectors``, y is ``(2, M)``, and the only question is whether its rows are y⁺ and y⁻.
    """
    if two_detectors:
        y = y.reshape(1, -1)
    count, rest = divmod(y.shape[1], 2)
    if options.operator != "hadamard" or options.pairs == "none" or rest or count < 2:
        return None
    pairing = "halves" if two_detectors else options.pairs
    splits = [split for split in _splits_along(y, 1, count) if pairing in (None, split.pairing)]
    split = next(iter(splits), None) if options.demands_pairs else _likeliest(y, splits, options)
    if split is None:
        return None
    return _merge(split, has_signed_masks=True, options=options, note=note)


def _likeliest(y: Array, splits: list[_Split], options: Options) -> _Split | None:
    """Return the split under which Hadamard readings are likeliest, or None if y is likelier whole.

    The sums are modelled as the differences are, since lost light too sets coarse patterns apart.
    The model therefore cannot tell pairs from two frames, so only splits that look like pairs
    compete.
    """
    splits = [split for split in splits if _begins_on_and_off(split) or _has_blank_sums(split)]
    if not splits:
        return None
    orderings = ORDERINGS if options.ordering is None else [options.ordering]
    spectra = [_pattern_variances(replace(options, ordering=name)) for name in orderings]

    def surprise_of(series: Array) -> float:
        """Return that of the mean series, in its best ordering. The patterns may repeat."""
        detail = torch.from_numpy(centred(series).mean(0, keepdims=True))
        places = torch.arange(detail.shape[1]) % len(spectra[0])
        return min(independent_surprise(detail, each[places], _NOISES) for each in spectra)

    scores = []
    for split in splits:
        # Over √2, differences and sums are a rotation of y, so that their likelihoods compare.
        plus = fill_missing(split.plus) / 2**0.5
        minus = fill_missing(split.minus) / 2**0.5
        scores.append((surprise_of(plus - minus) + surprise_of(plus + minus)) / 2)
    nats_gained = (surprise_of(y) - min(scores)) * y.shape[1]
    return splits[np.argmin(scores)] if nats_gained > _STANDARD_ERRORS**2 / 2 else None


def _begins_on_and_off(split: _Split) -> bool:
    """Tell whether the first Hadamard pair is the pattern that is all on, and its dark complement.

    They lie far out on either side of the median, however the light varies. Where fine patterns
    lose light, the dark one lies nearer to it, but stands out the more from the other readings. So
    its distance over the bright one's is multiplied by its distance over theirs.
    """
    pairs = np.stack([centred(split.plus).mean(0), centred(split.minus).mean(0)])
    dark, bright = sorted(pairs[:, 0], key=abs)  # a detector's gain may be negative
    others = pairs[:, 1:]
    reach = min(others.max(), -others.min())  # wild readings may lie farther out on one side
    stands_out = abs(bright) > reach and dark**2 > _DARK_ENOUGH * abs(bright) * reach
    return bool(stands_out and dark * bright < 0)


def _has_blank_sums(split: _Split) -> bool:
    """Tell whether the first and the strongest Hadamard pairs stand out only by their differences.

    That shows pairs in a run that lacks the pattern that is all on, unless much light is lost.
    """
    sums = abs(centred(split.sums).mean(0))
    differences = abs(centred(split.differences).mean(0))
    chosen = np.union1d(0, np.argsort(-differences)[:_STRONGEST_PAIRS])
    stands_out = differences.max() > _OUTSTANDING * np.median(sums)
    are_blank = np.linalg.norm(sums[chosen]) < _BLANK_SHARE * np.linalg.norm(differences[chosen])
    return bool(stands_out and are_blank)


def _pattern_variances(options: Options) -> Tensor:
    """Return the variance that pictures give each reading of a complete run, over the median."""
    is_named = options.ordering in ORDERINGS
    op = make_hadamard_operator(replace(options, subrate=1.0 if is_named else None), ignore)
    like = torch.zeros(op.count)
    readings, _ = op.bind(like, op.size)
    return model_of(readings.sampling, like).variances


def _list_splits(y: Array, mask_count: int) -> list[_Split]:
    """List the ways in which y's shape can hold two readings for each of M masks."""
    if y.size in y.shape and y.size % (2 * mask_count) == 0:  # one block after another
        return _splits_along(y, y.shape.index(y.size), mask_count)
    if y.shape in ((mask_count, 2), (2, mask_count)):  # two detectors
        alternating, halves = _splits_along(y.ravel(), 0, mask_count)
        return [alternating if y.shape[1] == 2 else halves]
    axes = [axis for axis, length in enumerate(y.shape) if length == 2 * mask_count]
    return [split for axis in axes for split in _splits_along(y, axis, mask_count)]


def _splits_along(y: Array, axis: int, mask_count: int) -> list[_Split]:
    """Return both splits of an axis that holds one or more runs of 2M readings."""
    y = np.moveaxis(y, axis, -1)
    runs = y.astype(float).reshape(-1, 2 * mask_count)
    return [
        _Split("alternating", runs[:, 0::2], runs[:, 1::2], axis, y.shape[:-1]),
        _Split("halves", runs[:, :mask_count], runs[:, mask_count:], axis, y.shape[:-1]),
    ]


def _merge(split: _Split, has_signed_masks: bool, *, options: Options, note: Note) -> Merged:
    """Return y⁺ − y⁻ for masks of ±1, and (y⁺ − y⁻ + s) / 2 for masks of 0 and 1, laid out like y.

    s is the mean of y⁺ + y⁻ over a series. Adding it keeps the brightness, which y⁺ − y⁻ loses.
    A pair that lacks a reading is missing.
    """
    if options.pairs is None:
        note(f"inferred: each mask's reading has its complement's (--pairs {split.pairing})")
    y, most_noise = _under_steady_light(split, note)
    if not has_signed_masks:
        y = (y + fill_missing(split.sums).mean(1, keepdims=True)) / 2
        most_noise /= 2
    return Merged(np.moveaxis(y.reshape(*split.other_axes, -1), -1, split.axis), most_noise)


def _under_steady_light(split: _Split, note: Note) -> Merged:
    """Return y⁺ − y⁻ over each pair's light, which is its sum over the mean sum.

    That takes counts whose sums vary by more than noise; otherwise the light is 1. The sums'
    scatter bounds the noise. If the light varies, only that below their median counts: where fine
    patterns lose light, the coarse ones lie far above it.
    """
    sums = fill_missing(split.sums)
    mean_sums = sums.mean(1, keepdims=True)
    share_present = max(np.isfinite(split.sums).sum(), 1) / sums.size
    scatter = math.sqrt(sums.var(1).mean() / share_present)
    varies = scatter > _UNSTEADY * np.median(abs(centred(split.differences)))
    are_counts = not (np.minimum(split.plus, split.minus) < 0).any() and mean_sums.min() > 0
    if not (varies and are_counts):
        return Merged(split.differences, scatter)

    light = np.maximum(sums / mean_sums, _LEAST_LIGHT)
    note(
        f"inferred: the pairs' sums show light that is lost or flickers by {light.std():.1%}, now "
        "divided out"
    )
    shortfalls = np.minimum(centred(sums), 0) / light
    scatter = math.sqrt(2 * np.square(shortfalls).mean() / share_present)
    return Merged(split.differences / light, scatter)


def _sign_correlation(split: _Split) -> float:
    """Return the mean of sign(y⁺ − median y⁺) · sign(y⁻ − median y⁻), with each series' medians.

    It is −1 for true pairs. Signs are used since a mask that is all on would outweigh the rest.
    """
    return float((np.sign(centred(split.plus)) * np.sign(centred(split.minus))).mean())


def _are_opposed(split: _Split) -> bool:
    """Tell whether y⁻ falls as y⁺ rises, beyond chance."""
    standard_error = 1 / math.sqrt(split.plus.size)
    return _sign_correlation(split) <= min(_OPPOSED_CORRELATION, -_STANDARD_ERRORS * standard_error)


def _masks_explain_differences(
    phi: Array, phi_axes: PhiAxes, options: Options, split: _Split
) -> bool:
    """Tell whether the differences show a picture through the masks, and the sums do not.

    Two frames or two blocks would show one in their sums too.
    """
    shape = phi_axes.block_shape()
    for given in (options.size, options.block_shape):
        if phi_axes.is_flattened and given is not None and math.prod(given) == phi_axes.pixels:
            shape = given
    if shape is None or phi_axes.mask_count < SHORTEST_RUN:
        return False
    options.limits.phi((phi_axes.mask_count, phi_axes.mask_count))  # the readings' covariance
    matrix = phi_axes.as_matrix(phi)
    masks = torch.from_numpy(matrix).unflatten(1, shape)

    def explained_nats(series: Array) -> float:
        """Return by how much the readings are likelier than the same ones out of step."""
        y = torch.from_numpy(fill_missing(series, matrix))
        return surprise(y.roll(len(masks) // 3, 1), masks) - surprise(y, masks)

    nats = explained_nats(split.differences)
    return nats > _EXPLAINED_NATS and explained_nats(split.sums) < _BLANK_SHARE * nats
