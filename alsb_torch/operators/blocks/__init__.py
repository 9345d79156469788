"""Block compressive sensing: one matrix Φ measures every block of the image.

``BlockCS`` is the operator, ``sampling.py`` its sampling, and ``projection.py`` its projection, of
which ``channelwise.py`` has a quicker form for some colour masks. They rest on:

- ``layout.py``: how an image divides into blocks;
- ``factors.py``: Φ with its rows made orthonormal;
- ``covariance.py``: the model of a block's pixels from which the start is estimated;
- ``matrices.py``: the random Φ that are offered.

``excerpts.py`` cuts out a part of the readings, for calibration.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ... import checks
from ...names import ORDERS
from ...runtime.compiling import opaque
from ...signals.colour import JOINT_COLOUR
from ...signals.contract import Signal
from ...signals.grey import GREY
from ..contract import Operator, Readings, Size, budget, others
from ..holography import by_parts
from .layout import block_grid
from .matrices import designed_matrix, gaussian_matrices
from .sampling import BlockSampling


class BlockCS(Operator):
    """Measures every block of an image with one matrix: ``y = Φ · block``.

    Args:
        phi: a matrix ``(M, B*B)``, masks ``(M, h, w)``, or a convolution's weight
            ``(M, 1, h, w)``; with ``(M, 3, h, w)``, colour images ``(..., 3, H, W)`` are measured
            and recovered jointly. A parameter stays that very one; all else is a buffer.
        order: how a matrix flattens a block: by ``"row"``, or by ``"column"`` as in MATLAB.

    >>> op = BlockCS.gaussian(subrate=0.25, block_size=8)
    >>> y = op(torch.ones(3, 20, 30))
    >>> y.shape, op.adjoint(y, size=(20, 30)).shape
    (torch.Size([3, 3, 4, 16]), torch.Size([3, 20, 30]))
    """

    kind = "blocks"
    phi: Tensor

    def __init__(self, phi: Tensor, order: str = "row") -> None:
        super().__init__()
        phi = _checked_phi(phi)
        orders = ORDERS if phi.ndim == 2 else ("row",)  # masks are not flattened
        self.order = checks.choice("order", order, orders)
        if isinstance(phi, nn.Parameter):
            self.phi = phi
        elif phi.requires_grad:  # such as a view of a weight: a copy would miss its updates
            self.register_buffer("phi", phi)
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer("phi", phi.clone(memory_format=torch.contiguous_format))

    @classmethod
    def gaussian(
        cls, subrate: float, block_size: int = 32, seed: int = 0, channels: int = 1
    ) -> "BlockCS":
        """Return the paper's operator: ``round(subrate · B²)`` random orthonormal rows.

        A seed means the same matrix on every device and in every release. With three ``channels``,
        each has so many rows of its own, drawn independently: sharing rows, or making them
        orthogonal, is worse.
        """
        subrate = checks.number("subrate", subrate, positive=True, high=1)
        side = checks.integer("block_size", block_size, 1)
        channels = checks.channels(channels)
        count = max(1, round(subrate * side**2))
        matrices = gaussian_matrices(count, side**2, seed=checks.seed(seed), channels=channels)
        if channels == 1:
            return cls(matrices[0])
        return cls(torch.block_diag(*matrices).unflatten(1, (channels, side, side)))

    @classmethod
    def designed(cls, subrate: float = 0.25, block_size: int = 33, seed: int = 0) -> "BlockCS":
        """Return orthonormal rows that lean towards what images hold, with no training.

        Random rows are multiplied by the pixel covariance ``0.95^distance + 1`` to the power 1.5.
        """
        side = checks.integer("block_size", block_size, 1)
        count = budget(subrate, side**2)
        return cls(designed_matrix(count, side, checks.seed(seed)))

    @property
    def channels(self) -> int:
        """3 if colours are measured together, or else 1."""
        return self.phi.shape[1] if self.phi.ndim == 4 else 1

    @property
    def signal(self) -> Signal:
        return JOINT_COLOUR if self.channels == 3 else GREY

    @property
    def run_length(self) -> int:
        return len(self.phi)

    def patterns(self, start: int = 0, stop: int | None = None) -> Tensor:
        return self.masks[start:stop]

    @property
    def block_shape(self) -> Size:
        """A block's height and width."""
        if self.phi.ndim == 2:
            side = math.isqrt(self.phi.shape[1])
            return side, side
        return self.phi.shape[-2], self.phi.shape[-1]

    @property
    def block_size(self) -> int:
        """The side of a square block."""
        height, width = self.block_shape
        if height != width:
            raise ValueError(f"the blocks are {height}x{width}, not square; use block_shape")
        return height

    @property
    def subrate(self) -> float:
        """Measurements per pixel and channel."""
        return len(self.phi) / (self.channels * math.prod(self.block_shape))

    @property
    def masks(self) -> Tensor:
        """``(M, h, w)`` or ``(M, 3, h, w)``: Φ's rows as they lie on a block."""
        if self.channels > 1:
            return self.phi
        masks = self.phi.reshape(-1, *self.block_shape)
        return masks if self.order == "row" else masks.mT

    @opaque
    def forward(self, x: Tensor) -> Tensor:
        """Measure ``(..., H, W)``, padded with zeros right and below, to ``(..., rows, cols, M)``.

        With three channels, x is ``(..., 3, H, W)``.
        """
        x = checks.as_tensor("x", x, complex_too=True)
        if x.is_complex():
            return by_parts(self.forward, x)
        x = checks.tensor("x", x, "..., H, W")
        if 0 in x.shape[-2:]:
            raise ValueError(f"x must have at least one pixel, got shape {tuple(x.shape)}")
        checks.finite("x", x)
        checks.channels_first("x", x)
        sampling = BlockSampling(self.masks, (x.shape[-2], x.shape[-1]))
        if self.channels == 1:
            return sampling.measure(x)
        if x.ndim < 3 or x.shape[-3] != 3:
            raise ValueError(f"x must have shape (..., 3, H, W), got {tuple(x.shape)}")
        y = sampling.measure(x.flatten(0, -3))
        return y.reshape(*x.shape[:-3], *y.shape[1:])

    @opaque
    def adjoint(self, y: Tensor, size: Size | None = None) -> Tensor:
        """Apply Φᵀ to each block of ``(..., rows, cols, M)``, and return the shape of x.

        ``size`` is ``(H, W)``, and by default that of the whole grid of blocks.
        """
        y = checks.as_tensor("y", y, complex_too=True)
        if y.is_complex():
            return by_parts(lambda part: self.adjoint(part, size), y)
        (sampling, batch), leading = self._as_batch(y, size)
        return sampling.spread(batch).reshape(*leading, *sampling.size)

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        _check_values(self.phi)  # training may have changed them
        return self._as_batch(y, size)

    def _as_batch(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        y, size = self.check(y, size)
        leading: tuple[int, ...] = y.shape[:-3]
        if self.channels > 1:
            leading = (*leading, self.channels)
        batch = y.reshape(-1, *y.shape[-3:])
        return Readings(BlockSampling(self.masks, size), batch), leading

    def check(self, y: Tensor, size: Size | None) -> tuple[Tensor, Size]:
        """Return y as a tensor, and the image's size, if such an image could have given this y."""
        y = checks.tensor("y", y, "..., rows, cols, M")
        count = len(self.phi)
        if y.shape[-1] != count or 0 in y.shape[-3:]:
            message = (
                f"y must have shape (..., rows, cols, {count}) to fit phi "
                f"{tuple(self.phi.shape)}, got {tuple(y.shape)}"
            )
            if y.shape[-3] == count:
                message += "; a convolution's output needs y.movedim(-3, -1)"
            raise ValueError(message)
        checks.finite("y", y)

        rows, columns = y.shape[-3:-1]
        height, width = self.block_shape
        if size is None:
            return y, (rows * height, columns * width)
        size = checks.image_size(size)
        needed = block_grid(size, self.block_shape)
        if needed != (rows, columns):
            raise ValueError(
                f"size {size} takes {needed[0]}x{needed[1]} blocks of {height}x{width} pixels, "
                f"but y {tuple(y.shape)} has {rows}x{columns}"
            )
        return y, size

    def without(self, held: Tensor, y: Tensor) -> tuple["BlockCS", Tensor]:
        kept = others(held.cpu(), len(self.phi))
        return BlockCS(self.phi.detach()[kept], self.order), y[..., kept]

    def describe(self) -> dict[str, Any]:
        height, width = self.block_shape
        fits_a_matrix = height == width and self.channels == 1
        phi = self.phi.flatten(1) if fits_a_matrix else self.masks
        return {"phi": phi.detach(), "order": self.order}

    def get_extra_state(self) -> Tensor:
        """Put the order in the ``state_dict``, as a tensor, which every checkpoint can hold."""
        return torch.tensor(ORDERS.index(self.order))

    def set_extra_state(self, state: Any) -> None:
        """Take the order from a ``state_dict``."""
        self.order = ORDERS[int(state)]

    def extra_repr(self) -> str:
        return f"M={len(self.phi)}, block_shape={self.block_shape}, order={self.order!r}"


def _checked_phi(phi: Tensor) -> Tensor:
    """Return a user's Φ as a floating-point tensor, if it is a matrix or masks."""
    phi = checks.as_tensor("phi", phi)
    if phi.is_complex():
        raise TypeError(f"phi must hold real numbers, got {phi.dtype}")
    if not phi.is_floating_point():
        phi = phi.float()
    is_matrix = phi.ndim == 2 and math.isqrt(phi.shape[1]) ** 2 == phi.shape[1]
    are_masks = phi.ndim == 3 or (phi.ndim == 4 and phi.shape[1] in (1, 3))
    if phi.numel() == 0 or not (is_matrix or are_masks):
        raise ValueError(
            "phi must have shape (M, B*B) for a block size B, or (M, h, w), or (M, C, h, w) "
            f"with 1 or 3 channels; got {tuple(phi.shape)}"
        )
    _check_values(phi)
    return phi


def _check_values(phi: Tensor) -> None:
    """Refuse a Φ that is not finite, or is all zeros."""
    largest = checks.finite("phi", phi)
    if largest == 0 and not phi.is_meta:
        raise ValueError("phi must measure something, got all zeros")
