"""The base class of operators that take some entries of a grid: pixels, or frequencies."""

import copy
import math

import torch
from torch import Tensor

from .. import checks
from .whole import WholeImage


class Masked(WholeImage):
    """Measures where an ``(H, W)`` mask is not zero. Its y is the whole grid, with zeros elsewhere.

    Attributes:
        mask: ``(H, W)``, boolean.
        picks: the flat indices of the entries that it takes.
    """

    mask: Tensor
    picks: Tensor

    def __init__(self, mask: Tensor) -> None:
        mask = _checked_mask(mask)
        super().__init__((mask.shape[0], mask.shape[1]))
        self.register_buffer("mask", mask)
        self._index()
        self.register_load_state_dict_post_hook(_index_again)

    @property
    def subrate(self) -> float:
        """The share of the grid that the mask takes."""
        return len(self.picks) / math.prod(self.size)

    def without(self, held: Tensor, y: Tensor) -> tuple["Masked", Tensor]:
        """Return the same kind of operator with a sparser mask, and y with zeros outside it."""
        is_held = self._places(held, y).reshape(-1, *self.size).any(0)
        thinner = copy.deepcopy(self)
        thinner.mask &= ~is_held.to(self.mask.device)
        thinner._index()
        return thinner, y.masked_fill(is_held, 0)

    def _index(self) -> None:
        """Set ``picks`` from the mask."""
        self.register_buffer("picks", self.mask.flatten().nonzero()[:, 0], persistent=False)

    def _fill(self, values: Tensor, indices: Tensor) -> Tensor:
        """Undo :func:`take`, with zeros for the other entries."""
        grids = values.new_zeros(*values.shape[:-1], math.prod(self.size))
        return grids.index_copy_(-1, indices, values).unflatten(-1, self.size)


def take(grids: Tensor, indices: Tensor) -> Tensor:
    """Return ``(..., H, W)`` at these flat indices, as ``(..., len(indices))``."""
    flat = grids.flatten(-2)
    return flat.gather(-1, indices.expand(*flat.shape[:-1], -1))  # index_select is far slower


def frequency_bundles(mask: Tensor) -> Tensor:
    """Number the samples of an unshifted ``(H, W)`` mask as ``Operator.bundles`` does.

    A bundle is a line if the mask consists of lines, and else a sample. It includes its mirror
    image, which in a real picture says the same. The middle, as far as it is complete, stays.
    """
    mask = mask.cpu()
    down, across = (torch.fft.fftfreq(length, dtype=torch.float64) for length in mask.shape)
    is_measured = torch.outer(mask.any(1), mask.any(0))
    if (mask == is_measured).all():  # lines, which run along the axis with fewer gaps
        has_columns = mask.any(1).float().mean() >= mask.any(0).float().mean()
        down, across = (0 * down, across) if has_columns else (down, 0 * across)
        is_measured = mask.any(0).expand_as(mask) if has_columns else mask.any(1, True).expand_as(mask)
    else:
        is_measured = mask
    radii = torch.hypot(down[:, None], across)
    places = torch.stack([radii, down.abs()[:, None].expand_as(radii), down[:, None] * across], -1)
    _, numbers = places[mask].unique(dim=0, return_inverse=True)
    nearest_gap = radii[~is_measured].min() if not is_measured.all() else math.inf
    numbers = numbers.masked_fill(radii[mask] < nearest_gap, -1)
    return numbers


def _index_again(op: Masked, _: object) -> None:
    """Follow a mask that ``load_state_dict`` has changed."""
    op._index()


def _checked_mask(mask: Tensor) -> Tensor:
    """Return a user's ``(H, W)`` mask of 0 and one other value as booleans."""
    mask = checks.as_tensor("mask", mask).detach()
    if mask.ndim != 2 or mask.is_complex() or not mask.any():
        raise ValueError(
            f"mask must be a real (H, W) array that is not all zeros, got {mask.dtype} of "
            f"shape {tuple(mask.shape)}"
        )
    taken = mask != 0
    values = mask[taken].unique()
    if len(values) != 1:
        raise ValueError(f"mask must hold 0 and one other value, got {values[:3].tolist()}")
    return taken
