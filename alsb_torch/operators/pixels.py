"""A scan that skips pixels."""

from typing import Any

from torch import Tensor

from .masks import Masked, _index_again, take  # noqa: F401 (older pickles name the hook here)
from .whole import leading_axes


class PixelCS(Masked):
    """``y = mask · x``, of shape ``(..., H, W)``. Whatever y holds outside the mask is ignored.

    >>> import torch
    >>> PixelCS(torch.eye(2))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[1., 0.],
            [0., 4.]])
    """

    kind = "pixels"

    @property
    def orthonormal(self) -> bool:  # type: ignore[override]
        return not self.is_soft

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.picks)

    def measure(self, images: Tensor) -> Tensor:
        return take(self._softened(images), self.picks)

    def spread(self, readings: Tensor) -> Tensor:
        return self._softened(self.pack(readings))

    def pack(self, readings: Tensor) -> Tensor:
        """Return the images ``(batch, H, W)``, with zeros outside the mask."""
        return self._fill(readings, self.picks)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        leading = leading_axes(y, self.size, "real")
        return take(y.reshape(-1, *self.size), self.picks), leading

    def describe(self) -> dict[str, Any]:
        return {"mask": self.mask.detach()}
