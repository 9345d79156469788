"""The base class of operators that take some entries of a grid: pixels, or frequencies."""

import copy
import math

import torch
from torch import Tensor, nn

from .. import checks
from ..runtime.precision import convert
from .contract import Operator
from .whole import WholeImage


class Masked(WholeImage):
    """Measures where an ``(H, W)`` mask is not zero. Its y is the whole grid, with zeros elsewhere.

    A mask is *soft* if it has several values in (0, 1], or takes a gradient. Each reading is then
    multiplied by its entry. A parameter stays that very one.

    Attributes:
        mask: ``(H, W)``, boolean unless it is soft.
        picks: the flat indices of the entries that it takes: all, if it is soft.
    """

    mask: Tensor
    picks: Tensor

    def __init__(self, mask: Tensor) -> None:
        mask = _checked_mask(mask)
        super().__init__((mask.shape[0], mask.shape[1]))
        if isinstance(mask, nn.Parameter):
            self.mask = mask
        else:
            self.register_buffer("mask", mask)
        self._index()
        self.register_load_state_dict_post_hook(_index_again)

    @property
    def is_soft(self) -> bool:
        """Whether the mask's values weigh the readings."""
        return self.mask.is_floating_point()

    @property
    def subrate(self) -> float:
        """The share of the grid that the mask takes; of a soft one, its mean."""
        if self.is_soft:
            return float(self.mask.detach().abs().mean())
        return len(self.picks) / math.prod(self.size)

    def without(self, held: Tensor, y: Tensor) -> tuple[Operator, Tensor]:
        """Return the same kind of operator with a sparser mask, and y with zeros outside it."""
        if self.is_soft:
            return super().without(held, y)
        is_held = self._places(held, y).reshape(-1, *self.size).any(0)
        thinner = copy.deepcopy(self)
        thinner.mask &= ~is_held.to(self.mask.device)
        thinner._index()
        return thinner, y.masked_fill(is_held, 0)

    @property
    def _taken(self) -> Tensor:
        """Flags the entries of ``picks``. A soft mask's zeros count, as they may change."""
        return torch.ones_like(self.mask, dtype=torch.bool) if self.is_soft else self.mask

    def _index(self) -> None:
        """Set ``picks`` from the mask."""
        self.register_buffer("picks", self._taken.flatten().nonzero()[:, 0], persistent=False)

    def _softened(self, grids: Tensor, is_shifted: bool = False) -> Tensor:
        """Multiply ``(..., H, W)`` by a soft mask, or by that with its middle at ``[0, 0]``."""
        if not self.is_soft:
            return grids
        mask = convert(self.mask, grids.real)
        return grids * (torch.fft.ifftshift(mask) if is_shifted else mask)

    def _fill(self, values: Tensor, indices: Tensor) -> Tensor:
        """Undo :func:`take`, with zeros for the other entries."""
        grids = values.new_zeros(*values.shape[:-1], math.prod(self.size))
        return grids.index_copy_(-1, indices, values).unflatten(-1, self.size)


def take(grids: Tensor, indices: Tensor) -> Tensor:
    """Return ``(..., H, W)`` at these flat indices, as ``(..., len(indices))``."""
    flat = grids.flatten(-2)
    return flat.gather(-1, indices.expand(*flat.shape[:-1], -1))  # index_select is far slower


def frequency_bundles(mask: Tensor, *, mirrored: bool) -> Tensor:
    """Number the samples of an unshifted ``(H, W)`` mask as ``Operator.bundles`` does.

    A bundle is a line if the mask consists of lines, and else a sample. The middle stays, as far as
    it is complete. If ``mirrored``, a bundle includes its mirror image, which in the spectrum of a
    real picture says the same.
    """
    mask = mask.cpu()
    down, across = (torch.fft.fftfreq(length, device="cpu") for length in mask.shape)
    frequencies = torch.complex(*torch.meshgrid(down, across, indexing="ij"))
    is_gap = ~mask
    rows = mask.any(1, keepdim=True)
    columns = mask.any(0, keepdim=True)
    if (mask == rows & columns).all():  # lines, which run along the axis with fewer gaps
        has_columns = rows.float().mean() >= columns.float().mean()
        frequencies = (frequencies.imag if has_columns else frequencies.real) + 0j
        is_gap = ~(columns if has_columns else rows).expand_as(mask)
    sampled = frequencies[mask]
    directions = sampled.square() if mirrored else sampled
    keys = torch.stack([sampled.abs(), directions.real, directions.imag], 1)
    _, numbers = keys.unique(dim=0, return_inverse=True)
    nearest_gap = frequencies.abs().masked_fill(~is_gap, math.inf).min()
    return numbers.masked_fill(sampled.abs() < nearest_gap, -1)


def _index_again(op: Masked, _: object) -> None:
    """Follow a mask that ``load_state_dict`` has changed."""
    op._index()


def _checked_mask(mask: Tensor) -> Tensor:
    """Return a user's ``(H, W)`` mask: a soft one as it is, and any other as booleans."""
    mask = checks.as_tensor("mask", mask)
    if mask.ndim != 2 or mask.is_complex() or not mask.any():
        raise ValueError(
            f"mask must be a real (H, W) array that is not all zeros, got {mask.dtype} of "
            f"shape {tuple(mask.shape)}"
        )
    taken = mask != 0
    values = mask.detach()[taken].unique()
    if len(values) == 1 and not mask.requires_grad:
        return taken
    is_in_range = bool(((values > 0) & (values <= 1)).all())
    if not (is_in_range or (mask.requires_grad and values.isfinite().all())):
        raise ValueError(
            f"mask must hold 0 and one other value, or lie in [0, 1]; got {values[:3].tolist()}"
        )
    return mask
