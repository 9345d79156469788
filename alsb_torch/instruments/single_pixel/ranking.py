"""Letting the readings choose among arrangements: the right one gives a natural picture.

There are two rounds. The first finds the shape of the masks, by how likely the readings are and how
smooth a rough picture is. The second finds the order of pixels and blocks, by that picture's seams.
``calibration/order.py`` computes the scores.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...calibration import order
from ...formats.arrays import Array
from ...operators.contract import Size
from .arrangements import Arrangement
from .axes import PhiAxes, YAxes

# One shape of mask rules out another only if it is better by this much, in nats a reading.
_SHAPE_MARGIN = 0.02
# One order rules out another only if its seams are weaker by so many pixels' worth of seam, and by
# at least this share. Otherwise, with few blocks, chance would overrule the file type's convention.
_SEAM_MARGIN_PIXELS = 25
_SEAM_MARGIN_SHARE = 0.02
# The seams of a picture and of its transpose are equal but for rounding, of at most this share.
_SEAM_ROUNDING = 1e-4


class _Folding(NamedTuple):
    """What arrangements share if they differ only by transposing the blocks or the grid."""

    phi_axes: PhiAxes
    y_axes: YAxes
    mask_shape: Size


def _folding_of(arrangement: Arrangement) -> _Folding:
    """Return how an arrangement folds the arrays. Masks that are lines all count as columns."""
    mask_shape = arrangement.stored_mask_shape
    if 1 in mask_shape:
        mask_shape = (math.prod(mask_shape), 1)
    return _Folding(arrangement.phi_axes, arrangement.y_axes, mask_shape)


class _Evidence:
    """What y and Φ say about arrangements. Blocks are estimated only once for each folding."""

    def __init__(self, y: Array, phi: Array) -> None:
        self._y = y
        self._phi = phi
        self._estimates: dict[_Folding, Tensor] = {}

    def _fold(self, folding: _Folding) -> tuple[Tensor, Tensor]:
        """Return y as ``(channels, blocks, M)``, and the masks as ``(M, h, w)``."""
        y = torch.from_numpy(folding.y_axes.as_block_list(self._y))
        matrix = torch.from_numpy(folding.phi_axes.as_matrix(self._phi))
        return y, matrix.unflatten(1, folding.mask_shape)

    def surprise(self, folding: _Folding) -> float:
        """Return the negative log-likelihood of y under a model of images, in nats a reading."""
        y, masks = self._fold(folding)
        return order.surprise(y.flatten(0, 1), masks)

    def blocks(self, arrangement: Arrangement) -> Tensor:
        """Return a linear estimate of each block, in place: ``(channels, rows, cols, h, w)``."""
        folding = _folding_of(arrangement)
        if folding not in self._estimates:
            y, masks = self._fold(folding)
            self._estimates[folding] = order.block_pictures(y, masks)
        blocks = self._estimates[folding].flatten(2).unflatten(2, arrangement.stored_mask_shape)
        if arrangement.pixel_order == "column":
            blocks = blocks.mT
        return arrangement.on_grid(blocks)


def best_arrangements(y: Array, phi: Array, candidates: list[Arrangement]) -> list[Arrangement]:
    """Return the candidates that the readings cannot tell from the best; the one to take is first.

    The candidates come with the most usual first, and that decides a tie.
    """
    evidence = _Evidence(y, phi)
    candidates = _with_likeliest_masks(candidates, evidence)
    candidates = _with_weakest_seams(candidates, evidence)
    if not candidates:  # every score was NaN
        raise ValueError("y is too large next to Phi: the picture overflows float32; rescale y")
    return candidates


def _with_likeliest_masks(candidates: list[Arrangement], evidence: _Evidence) -> list[Arrangement]:
    """Keep the arrangements whose folding has about the least cost.

    The cost is the surprise of y, plus the logarithm of the mean step between neighbouring pixels
    in the smoothest picture that the folding allows.
    """
    groups: dict[_Folding, list[Arrangement]] = {}
    for arrangement in candidates:
        groups.setdefault(_folding_of(arrangement), []).append(arrangement)
    if len(groups) == 1:
        return candidates

    costs = {}
    for folding, group in groups.items():
        roughness = min(order.variation(evidence.blocks(arrangement)) for arrangement in group)
        costs[folding] = evidence.surprise(folding) + roughness
    highest_cost = min(costs.values()) + _SHAPE_MARGIN
    return [each for each in candidates if costs[_folding_of(each)] <= highest_cost]


def _with_weakest_seams(candidates: list[Arrangement], evidence: _Evidence) -> list[Arrangement]:
    """Keep the arrangements whose blocks join up about as well as the best one's.

    The most usual comes first if it is kept, and then those with the very weakest seams.
    """
    has_seams = any(each.size != each.block_shape for each in candidates)
    if len(candidates) == 1 or not has_seams:
        return candidates

    seams = {each: order.seams(evidence.blocks(each), each.size) for each in candidates}
    weakest = min(seams.values())
    most_usual = candidates[0]
    margin = max(_SEAM_MARGIN_PIXELS / max(_seam_length(most_usual), 1), _SEAM_MARGIN_SHARE)
    kept = [each for each in candidates if seams[each] <= weakest * (1 + margin)]

    def rank(arrangement: Arrangement) -> tuple[bool, bool]:
        return arrangement != most_usual, seams[arrangement] > weakest * (1 + _SEAM_ROUNDING)

    return sorted(kept, key=rank)


def _seam_length(arrangement: Arrangement) -> int:
    """Return the length of all the borders between blocks, in pixels."""
    rows, columns = arrangement.grid
    height, width = arrangement.block_shape
    return (rows - 1) * columns * width + (columns - 1) * rows * height
