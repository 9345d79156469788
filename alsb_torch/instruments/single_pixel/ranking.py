"""Letting the readings choose among arrangements: the right one gives a natural picture.

There are two rounds. The first finds the shape of the masks, by how likely the readings are and how
smooth a rough picture is. The second finds the order of pixels and blocks, by that picture's seams.
``calibration/order.py`` computes the scores.
"""

import math

import torch
from torch import Tensor

from ...calibration import order
from ...formats.arrays import Array
from ...operators.contract import Size
from .arrangements import Arrangement
from .axes import PhiAxes, YAxes, oriented
from .missing import fill_missing

# One shape of mask rules out another only if it is better by this much, in nats a reading.
# Among those that are closer, convention is the better guide.
_SHAPE_MARGIN = 0.02
# One order rules out another only if its seams are weaker by so many pixels' worth of seam, and by
# at least this share. Otherwise, with few blocks, chance would overrule the file type's convention.
_SEAM_MARGIN_PIXELS = 25
_SEAM_MARGIN_SHARE = 0.02
# The seams of a picture and of its transpose are equal but for rounding, of at most this share.
_SEAM_ROUNDING = 1e-4


# How the arrays are folded to masks and blocks: what arrangements share if they differ only by
# transposing the blocks or the grid.
_Folding = tuple[PhiAxes, YAxes, Size]


def best_arrangements(y: Array, phi: Array, candidates: list[Arrangement]) -> list[Arrangement]:
    """Return the candidates that the readings cannot tell from the best; the one to take is first.

    The candidates come with the most usual first, and that decides a tie. A folding costs the
    surprise of y, plus the logarithm of the mean step in the smoothest picture that it allows.
    """
    groups: dict[_Folding, list[Arrangement]] = {}
    for each in candidates:
        groups.setdefault(_folding_of(each), []).append(each)
    has_seams = any(each.size != each.block_shape for each in candidates)
    if len(candidates) == 1 or (len(groups) == 1 and not has_seams):
        return candidates

    pictures: dict[Arrangement, Tensor] = {}
    costs = dict.fromkeys(groups, 0.0)
    for folding, group in groups.items():
        phi_axes, y_axes, mask_shape = folding
        matrix = phi_axes.as_matrix(phi)
        readings = torch.from_numpy(fill_missing(y_axes.as_block_list(y), matrix))
        masks = torch.from_numpy(matrix).unflatten(1, mask_shape)
        blocks = order.block_pictures(readings, masks)
        if not blocks.isfinite().all():
            raise ValueError("y is too large next to Phi: the picture overflows float32; rescale y")
        pictures |= {each: _in_place(blocks, each) for each in group}
        if len(groups) > 1:
            roughness = min(order.variation(pictures[each]) for each in group)
            costs[folding] = order.surprise(readings.flatten(0, 1), masks) + roughness
    highest_cost = min(costs.values()) + _SHAPE_MARGIN
    kept = [each for each in candidates if costs[_folding_of(each)] <= highest_cost]
    return _with_weakest_seams({each: order.seams(pictures[each], each.size) for each in kept})


def _folding_of(arrangement: Arrangement) -> _Folding:
    """Return how an arrangement folds the arrays. Masks that are lines all count as columns."""
    mask_shape = oriented(arrangement.block_shape, arrangement.pixel_order)
    if 1 in mask_shape:
        mask_shape = (math.prod(mask_shape), 1)
    return arrangement.phi_axes, arrangement.y_axes, mask_shape


def _in_place(blocks: Tensor, arrangement: Arrangement) -> Tensor:
    """Lay out a folding's ``(channels, blocks, ...)`` as ``(channels, rows, cols, h, w)``."""
    stored_shape = oriented(arrangement.block_shape, arrangement.pixel_order)
    blocks = blocks.flatten(2).unflatten(2, stored_shape)
    return arrangement.on_grid(blocks if arrangement.pixel_order == "row" else blocks.mT)


def _with_weakest_seams(seams: dict[Arrangement, float]) -> list[Arrangement]:
    """Keep the arrangements whose blocks join up about as well as the best one's.

    The most usual comes first if it is kept, and then those with the very weakest seams, which a
    note of doubt offers.
    """
    most_usual = next(iter(seams))
    rows, columns = most_usual.grid
    height, width = most_usual.block_shape
    seam_length = (rows - 1) * columns * width + (columns - 1) * rows * height
    margin = max(_SEAM_MARGIN_PIXELS / max(seam_length, 1), _SEAM_MARGIN_SHARE)
    weakest = min(seams.values())
    kept = [each for each in seams if seams[each] <= weakest * (1 + margin)]

    def rank(arrangement: Arrangement) -> tuple[bool, bool]:
        return arrangement != most_usual, seams[arrangement] > weakest * (1 + _SEAM_ROUNDING)

    return sorted(kept, key=rank)
