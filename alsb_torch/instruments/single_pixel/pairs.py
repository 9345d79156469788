"""Differential readings: y⁺ through each mask, and y⁻ through its complement.

Every pixel is lit in exactly one of the two, so y⁺ + y⁻ is the same for all masks but for noise.
That shows the pairs, and the scatter of the sums bounds the noise. The pairs are ``"alternating"``,
or lie in two ``"halves"``.

A lamp that flickers from pair to pair moves y⁺ and y⁻ together, so that they are not opposed. The
sums then still hold nothing of the picture, and they measure the lamp.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ...calibration.order import surprise
from ...formats.arrays import Array
from ...formats.guards import Limits, Note, describe
from ..hints import Hints
from .arrangements import shown_block_shape
from .axes import PhiAxes, list_phi_axes
from .phi import check_mask_count

# With masks, two series are pairs if the correlation of their signs is below this,
_OPPOSED_CORRELATION = -0.2
# and is at least so many standard errors below zero.
_STANDARD_ERRORS = 4
# With Hadamard patterns, they are if the sums scatter by less than this share of the differences.
_STEADY_SHARE = 0.4
# They also are if so many of the largest differences have ordinary sums,
_STRONGEST_PAIRS = 8
_ORDINARY = 7  # which lie within so many median deviations, or 4.7 σ, of the median sum,
_OUTSTANDING = 9  # and if the very largest difference is more than so many of those deviations
_FEWEST_PAIRS = 32
# With masks, they also are if the masks explain the differences by so many nats a reading,
_EXPLAINED_NATS = 0.1
_UNEXPLAINED_SHARE = 0.25  # and the sums by less than this share of that
# The lamp flickers if the sums scatter so many times as much as the differences typically do.
_FLICKER = 1.2
_LAMP_RANGE = (0.5, 2.0)  # of its mean; a pair beyond that is a fault, and is not scaled further


class Merged(NamedTuple):
    """A y with one reading for each mask, and an upper bound on the deviation of its noise."""

    y: Array
    most_noise: float


class _Split(NamedTuple):
    """One way to part y into y⁺ and y⁻.

    Attributes:
        pairing: ``"alternating"`` or ``"halves"``.
        plus, minus: y⁺ and y⁻, of one shape.
        axis: the axis of each that runs over the M masks, once or block after block.
        mask_count: M.
    """

    pairing: str
    plus: Array
    minus: Array
    axis: int
    mask_count: int

    @property
    def sums(self) -> Array:
        """y⁺ + y⁻."""
        return self.plus + self.minus

    @property
    def differences(self) -> Array:
        """y⁺ − y⁻."""
        return self.plus - self.minus

    def by_block(self, series: Array) -> Array:
        """Return an array that is shaped like y⁺ as ``(..., blocks, M)``."""
        moved = np.moveaxis(series, self.axis, -1)
        return moved.reshape(*moved.shape[:-1], -1, self.mask_count)

    def from_blocks(self, blocks: Array) -> Array:
        """Undo :meth:`by_block`."""
        return np.moveaxis(blocks.reshape(*blocks.shape[:-2], -1), -1, self.axis)


def merge_mask_pairs(
    y: Array, phi: Array, hints: Hints, limits: Limits, note: Note
) -> Merged | None:
    """Return one reading for each mask of Φ if y holds pairs, or is said to; or else None."""
    if hints.pairs == "none":
        return None
    for phi_axes in list_phi_axes(phi.shape):
        splits = _list_splits(y.astype(float), phi_axes.mask_count)
        splits = [split for split in splits if hints.pairs in (None, split.pairing)]
        split = _most_opposed(splits)
        if split is None and splits:
            check_mask_count(phi_axes.mask_count, limits)
            split = _explained_split(splits, _masks(phi, phi_axes, hints))
            if split is None and hints.demands_pairs:
                split = min(splits, key=_sign_correlation)
            elif split is not None:
                split = _with_steady_lamp(split, note)
        if split is not None:
            _note_pairing(split.pairing, hints, note)
            return _merge(split, has_signed_masks=bool(phi.min() < 0))
    if hints.demands_pairs:
        raise ValueError(
            f"y ({describe(y.shape)}) does not hold two readings for each mask of Phi "
            f"({describe(phi.shape)}); leave out --pairs"
        )
    return None


def merge_hadamard_pairs(y: Array, hints: Hints, note: Note) -> Merged | None:
    """Return y⁺ − y⁻ as ``(series, M)`` if ``(series, 2M)`` holds pairs, or is said to.

    M is not known beforehand, so only the readings can show pairs. Without them it is None.
    """
    count = y.shape[1] // 2
    if hints.pairs == "none" or y.shape[1] % 2 != 0 or count < 2:
        return None
    y = y.astype(float)
    splits = [
        _Split("alternating", y[:, 0::2], y[:, 1::2], axis=1, mask_count=count),
        _Split("halves", y[:, :count], y[:, count:], axis=1, mask_count=count),
    ]
    splits = [split for split in splits if hints.pairs in (None, split.pairing)]
    if y.shape[1] <= math.prod(hints.required_size()) and not hints.demands_pairs:
        # These could be single readings of a scene in one half of the frame, which are opposed too.
        splits = [split for split in splits if _has_steady_sums(split) or _flickers(split)]
    return _merge_hadamard_split(splits, hints, note)


def merge_two_detectors(y: Array, hints: Hints, note: Note) -> Merged | None:
    """Return y⁺ − y⁻ as ``(1, M)`` if Hadamard readings ``(2, M)`` are y⁺ and y⁻, or else None."""
    if hints.pairs == "none" or y.shape[1] < 2:
        return None
    y = y.astype(float)
    split = _Split("halves", y[:1], y[1:], axis=1, mask_count=y.shape[1])
    return _merge_hadamard_split([split], hints, note)


def _merge_hadamard_split(splits: list[_Split], hints: Hints, note: Note) -> Merged | None:
    """Merge the first split that shows pairs, or that the hints demand."""
    steady = [split for split in splits if _has_steady_sums(split)]
    flickering = [split for split in splits if _has_ordinary_sums(split)]
    if steady:
        split = steady[0]
    elif flickering:
        split = _with_steady_lamp(flickering[0], note)
    elif hints.demands_pairs:
        split = splits[0]
    else:
        return None
    _note_pairing(split.pairing, hints, note)
    return _merge(split, has_signed_masks=True)


def _has_steady_sums(split: _Split) -> bool:
    """Tell whether the sums of ``(series, M)`` pairs scatter far less than their differences."""
    return bool(split.sums.std(1).sum() < _STEADY_SHARE * split.differences.std(1).sum())


def _has_ordinary_sums(split: _Split) -> bool:
    """Tell whether the strongest of ``(series, M)`` pairs stand out only by their differences.

    A strong pattern raises y⁺ as much as it lowers y⁻. Among readings that are no pairs, it would
    stand out in the sums as much as in the differences.
    """
    if split.mask_count < _FEWEST_PAIRS:
        return False
    sums = _deviations(split.sums.mean(0))
    differences = _deviations(split.differences.mean(0))
    strongest = np.argsort(-differences)[:_STRONGEST_PAIRS]
    first = strongest[0]
    usual = np.median(sums)
    stands_out = differences[first] > max(_OUTSTANDING * usual, sums[first] / _STEADY_SHARE)
    return bool(stands_out and sums[strongest].max() <= _ORDINARY * usual)


def _deviations(values: Array) -> Array:
    """Return each value's distance from the median along the last axis."""
    return abs(values - np.median(values, -1, keepdims=True))


def _flickers(split: _Split) -> bool:
    """Tell whether the readings can be counts, and their sums scatter more than noise explains."""
    sums = split.by_block(split.sums)
    differences = split.by_block(split.differences)
    are_counts = min(split.plus.min(), split.minus.min()) >= 0 and sums.mean(-1).min() > 0
    least_scatter = _FLICKER * np.median(_deviations(differences))
    return bool(are_counts and np.median(_deviations(sums)) > least_scatter)


def _with_steady_lamp(split: _Split, note: Note) -> _Split:
    """Divide each pair's difference by the lamp's brightness, which is its sum over the mean sum.

    That is done only if it flickers. The sums stay as they are, and so still bound the noise.
    """
    if not _flickers(split):
        return split
    sums = split.by_block(split.sums)
    lamp = np.clip(sums / sums.mean(-1, keepdims=True), *_LAMP_RANGE)
    note(
        f"inferred: the pairs' sums show a lamp that flickers by {lamp.std():.1%}, now divided out"
    )
    steady = split.from_blocks(split.by_block(split.differences) / lamp)
    return split._replace(plus=(split.sums + steady) / 2, minus=(split.sums - steady) / 2)


def _most_opposed(splits: list[_Split]) -> _Split | None:
    """Return the split whose two series are most opposed, if they are so beyond chance."""
    if not splits:
        return None
    best = min(splits, key=_sign_correlation)
    standard_error_bound = -_STANDARD_ERRORS / math.sqrt(best.plus.size)
    is_opposed = _sign_correlation(best) <= min(_OPPOSED_CORRELATION, standard_error_bound)
    return best if is_opposed else None


def _masks(phi: Array, phi_axes: PhiAxes, hints: Hints) -> Array | None:
    """Return Φ as ``(M, h, w)``, if the hints or Φ itself suggest a shape."""
    shape = shown_block_shape(phi_axes)
    for given in (hints.size, hints.block_shape):
        if phi_axes.is_flattened and given is not None and math.prod(given) == phi_axes.pixels:
            shape = given
    if shape is None:
        return None
    return phi_axes.as_matrix(phi).reshape(-1, *shape)


def _explained_split(splits: list[_Split], masks: Array | None) -> _Split | None:
    """Return the split whose differences show a picture through the masks, and whose sums do not.

    Two frames or two blocks would show one in their sums too.
    """
    if masks is None or len(masks) < _FEWEST_PAIRS:
        return None

    def explained_nats(split: _Split, series: Array) -> float:
        """Return by how much the series is likelier than the same one out of step."""
        blocks = torch.from_numpy(split.by_block(series).reshape(-1, split.mask_count))
        out_of_step = blocks.roll(split.mask_count // 3, 1)
        stack = torch.from_numpy(masks)
        return surprise(out_of_step, stack) - surprise(blocks, stack)

    for split in splits:
        of_differences = explained_nats(split, split.differences)
        if of_differences <= _EXPLAINED_NATS:
            continue
        if explained_nats(split, split.sums) < _UNEXPLAINED_SHARE * of_differences:
            return split
    return None


def _list_splits(y: Array, mask_count: int) -> list[_Split]:
    """List the ways in which y's shape can hold two readings for each of M masks."""
    splits = []

    def add(pairing: str, plus: Array, minus: Array, axis: int) -> None:
        splits.append(_Split(pairing, plus, minus, axis=axis, mask_count=mask_count))

    is_vector = y.size in y.shape
    if is_vector and y.size % (2 * mask_count) == 0:  # one block after another
        axis = y.shape.index(y.size)
        shape = list(y.shape)
        shape[axis] //= 2
        for pairing, run in (("alternating", 1), ("halves", mask_count)):
            runs = y.reshape(-1, 2, run)  # a run of y⁺, and then the same run of y⁻
            add(pairing, runs[:, 0].reshape(shape), runs[:, 1].reshape(shape), axis=axis)
        return splits

    places = np.arange(2 * mask_count)
    for axis, length in enumerate(y.shape):
        if length == 2 * mask_count:
            add("alternating", y.take(places[0::2], axis), y.take(places[1::2], axis), axis=axis)
            first_half, second_half = np.split(places, 2)
            add("halves", y.take(first_half, axis), y.take(second_half, axis), axis=axis)
    if y.shape == (mask_count, 2):
        add("alternating", y[:, 0], y[:, 1], axis=0)
    if y.shape == (2, mask_count):
        add("halves", y[0], y[1], axis=0)
    return splits


def _sign_correlation(split: _Split) -> float:
    """Return the mean of sign(y⁺ − median y⁺) · sign(y⁻ − median y⁻), with each block's medians.

    It is −1 for true pairs. Signs are used since a mask that is all on would outweigh the rest.
    """

    def signs(series: Array) -> Array:
        blocks = split.by_block(series)
        return np.sign(blocks - np.median(blocks, -1, keepdims=True))

    return float((signs(split.plus) * signs(split.minus)).mean())


def _merge(split: _Split, has_signed_masks: bool) -> Merged:
    """Return y⁺ − y⁻ for masks of ±1, and (y⁺ − y⁻ + s) / 2 for masks of 0 and 1.

    s is the mean of y⁺ + y⁻ over a block. Adding it keeps the brightness, which a difference loses.
    """
    sums = split.by_block(split.sums)
    differences = split.differences
    if has_signed_masks:
        return Merged(differences, most_noise=_scatter(sums))
    mean_sums = split.from_blocks(np.broadcast_to(sums.mean(-1, keepdims=True), sums.shape))
    return Merged((differences + mean_sums) / 2, most_noise=_scatter(sums) / 2)


def _scatter(sums: Array) -> float:
    """Return the standard deviation of ``(..., M)`` sums along M, pooled over the other axes."""
    return float(sums.var(-1).mean() ** 0.5)


def _note_pairing(pairing: str, hints: Hints, note: Note) -> None:
    """Note that y holds pairs, unless the user said so."""
    if hints.pairs is None:
        note(f"inferred: each mask's reading has its complement's (--pairs {pairing})")
