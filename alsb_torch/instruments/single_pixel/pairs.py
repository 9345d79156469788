"""Differential readings: y⁺ through each mask, and y⁻ through its complement.

Every pixel is lit in exactly one of the two, so the picture is all in y⁺ − y⁻, and none of it in
y⁺ + y⁻. Each way to part y in two is put to that test. Under a steady lamp the sums then scatter
only by the noise, which they bound. A lamp that flickers moves y⁺ and y⁻ together: the sums then
measure the lamp, and it takes a model of pictures to see that they hold none.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ...calibration.order import surprise
from ...formats.arrays import Array
from ...formats.guards import Note, describe
from ..options import Options
from .axes import PhiAxes, Shape, list_phi_axes

# With masks, y⁺ and y⁻ are opposed if the correlation of their signs is so many standard errors
# below zero. Blocks share their masks, so that error is too small for many, and a bound is needed.
_STANDARD_ERRORS = 4
_OPPOSED_CORRELATION = -0.2
_EXPLAINED_NATS = 0.1  # a reading, by which a picture makes readings likelier than chance does
_BLANK_SHARE = 0.4  # of what the differences show; sums that show less hold no picture
# With Hadamard patterns, a picture shows in so many of the strongest readings.
_STRONGEST_PAIRS = 8
_ORDINARY = 7  # median deviations, or 4.7 σ, within which blank sums lie
_OUTSTANDING = 9  # of those deviations, which the largest difference of a picture exceeds
_FEWEST_PAIRS = 32  # that can show a picture under a flickering lamp
# The lamp flickers if the sums scatter so many times as much as the differences typically do.
# Noise alone makes them scatter equally.
_FLICKER = 1.2
_LAMP_RANGE = 2  # times its mean, either way; a pair beyond that is a fault, and is not scaled more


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
    for phi_axes in list_phi_axes(phi.shape):
        splits = _list_splits(y, phi_axes.mask_count)
        splits = [split for split in splits if options.pairs in (None, split.pairing)]
        splits.sort(key=_sign_correlation)
        has_blank_sums = partial(_masks_explain_differences, phi, phi_axes, options)
        split = _choose(splits, _are_opposed, has_blank_sums, options=options, note=note)
        if split is not None:
            return _merge(split, has_signed_masks=bool(phi.min() < 0))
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
    if 2 * count <= math.prod(options.required_size()) and pairing is None:
        # These could be single readings of a scene in one half of the frame, which are opposed too.
        splits = [split for split in splits if _has_steady_sums(split) or _flickers(split)]
    split = _choose(splits, _has_steady_sums, _has_ordinary_sums, options=options, note=note)
    return None if split is None else _merge(split, has_signed_masks=True)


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


def _choose(
    splits: list[_Split],
    is_steady: Callable[[_Split], bool],
    has_blank_sums: Callable[[_Split], bool],
    *,
    options: Options,
    note: Note,
) -> _Split | None:
    """Return the first split that shows pairs under a steady lamp, or else under any lamp.

    If none does, it is the first if the options demand pairs, and otherwise None.
    """
    split = next(filter(is_steady, splits), None)
    if split is None and (flickering := next(filter(has_blank_sums, splits), None)):
        split = _with_steady_lamp(flickering, note)
    if split is None and options.demands_pairs and splits:
        return splits[0]
    if split is not None and options.pairs is None:
        note(f"inferred: each mask's reading has its complement's (--pairs {split.pairing})")
    return split


def _merge(split: _Split, has_signed_masks: bool) -> Merged:
    """Return y⁺ − y⁻ for masks of ±1, and (y⁺ − y⁻ + s) / 2 for masks of 0 and 1, laid out like y.

    s is the mean of y⁺ + y⁻ over a series. Adding it keeps the brightness, which y⁺ − y⁻ loses.
    """
    y = split.differences
    most_noise = float(split.sums.var(1).mean() ** 0.5)
    if not has_signed_masks:
        y = (y + split.sums.mean(1, keepdims=True)) / 2
        most_noise /= 2
    return Merged(np.moveaxis(y.reshape(*split.other_axes, -1), -1, split.axis), most_noise)


def _sign_correlation(split: _Split) -> float:
    """Return the mean of sign(y⁺ − median y⁺) · sign(y⁻ − median y⁻), with each series' medians.

    It is −1 for true pairs. Signs are used since a mask that is all on would outweigh the rest.
    """
    return float((np.sign(_centred(split.plus)) * np.sign(_centred(split.minus))).mean())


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
    if shape is None or phi_axes.mask_count < _FEWEST_PAIRS:
        return False
    options.limits.phi((phi_axes.mask_count, phi_axes.mask_count))  # the readings' covariance
    masks = torch.from_numpy(phi_axes.as_matrix(phi)).unflatten(1, shape)

    def explained_nats(series: Array) -> float:
        """Return by how much the readings are likelier than the same ones out of step."""
        y = torch.from_numpy(series)
        return surprise(y.roll(len(masks) // 3, 1), masks) - surprise(y, masks)

    nats = explained_nats(split.differences)
    return nats > _EXPLAINED_NATS and explained_nats(split.sums) < _BLANK_SHARE * nats


def _has_steady_sums(split: _Split) -> bool:
    """Tell whether the sums scatter far less than the differences."""
    return bool(split.sums.std(1).sum() < _BLANK_SHARE * split.differences.std(1).sum())


def _has_ordinary_sums(split: _Split) -> bool:
    """Tell whether the strongest Hadamard pairs stand out only by their differences.

    A strong pattern raises y⁺ as much as it lowers y⁻. Among readings that are no pairs, it would
    stand out in the sums as much as in the differences.
    """
    sums = abs(_centred(split.sums.mean(0)))
    differences = abs(_centred(split.differences.mean(0)))
    strongest = np.argsort(-differences)[:_STRONGEST_PAIRS]
    first = strongest[0]
    usual = np.median(sums)
    stands_out = differences[first] > max(_OUTSTANDING * usual, sums[first] / _BLANK_SHARE)
    are_ordinary = sums[strongest].max() <= _ORDINARY * usual
    return bool(len(sums) >= _FEWEST_PAIRS and stands_out and are_ordinary)


def _flickers(split: _Split) -> bool:
    """Tell whether the readings can be counts, and their sums scatter more than noise explains."""
    are_counts = min(split.plus.min(), split.minus.min()) >= 0 and split.sums.mean(1).min() > 0
    least_scatter = _FLICKER * np.median(abs(_centred(split.differences)))
    return bool(are_counts and np.median(abs(_centred(split.sums))) > least_scatter)


def _with_steady_lamp(split: _Split, note: Note) -> _Split:
    """Divide each pair's difference by the lamp's brightness, which is its sum over the mean sum.

    That is done only if it flickers. The sums stay as they are, and so still bound the noise.
    """
    if not _flickers(split):
        return split
    lamp = np.clip(split.sums / split.sums.mean(1, keepdims=True), 1 / _LAMP_RANGE, _LAMP_RANGE)
    note(
        f"inferred: the pairs' sums show a lamp that flickers by {lamp.std():.1%}, now divided out"
    )
    steady = split.differences / lamp
    return split._replace(plus=(split.sums + steady) / 2, minus=(split.sums - steady) / 2)


def _centred(values: Array) -> Array:
    """Return values less their median along the last axis."""
    return values - np.median(values, -1, keepdims=True)
