"""A single-pixel camera: patterns of two values, from a Hadamard matrix."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import checks
from ..config import ORDERINGS
from ..runtime.precision import matmul
from .contract import Size, budget
from .whole import WholeImage

_BITS = 5  # of the index, that one small Hadamard matrix transforms


def _by_sequency(length: int) -> NDArray[Any]:
    """Return the rows of Sylvester's matrix that change sign 0, 1, 2, ... times."""
    steps, bits = np.arange(length), length.bit_length() - 1
    gray, rows = steps ^ (steps >> 1), np.zeros_like(steps)
    for bit in range(bits):
        rows |= (gray >> bit & 1) << (bits - 1 - bit)
    return rows


def _walsh(size: Size, places: NDArray[Any]) -> NDArray[Any]:
    """Return the rows whose sign changes, down and across, are these places of the grid."""
    down, across = np.divmod(places, size[1])
    return _by_sequency(size[0])[down] * size[1] + _by_sequency(size[1])[across]


def _ordered(size: Size, ordering: str, count: int) -> NDArray[Any]:
    if ordering == "natural":
        return np.arange(count)
    if ordering == "sequency":
        return _by_sequency(math.prod(size))[:count]
    down, across = (steps.ravel() for steps in np.indices(size))
    if ordering == "cake":
        return _walsh(size, np.lexsort((down, (down + 1) * (across + 1)))[:count])
    along = np.where((down + across) % 2, down, across)  # to and fro, as in JPEG
    return _walsh(size, np.lexsort((along, down + across))[:count])


def _scrambled(size: Size, count: int, seed: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the rows, and the order of the pixels that they act on.

    The image is quartered again and again, and each cell lists its quarters in a random order.
    So the first rows see only coarse cells, later ones the detail within those, and all are
    orthogonal. A row's chance of being taken falls with the number of cells that it tells apart.
    """
    random, (height, width) = np.random.RandomState(seed), size
    down = across = np.zeros(1, np.int32)
    costs = [np.zeros(1)]
    while height * width > 1:
        tall, wide = 1 + (height >= width), 1 + (width >= height)
        cells = len(down)
        parts = random.random_sample((cells, tall * wide)).argsort(1, "stable").T.astype(np.int32)
        down, across = (tall * down + parts // wide).ravel(), (wide * across + parts % wide).ravel()
        costs.append(len(down) * random.random_sample(len(down) - cells))
        height, width = height // tall, width // wide
    return np.concatenate(costs).argsort(kind="stable")[:count], down * size[1] + across


def _own_rows(rows: Any, pixels: int) -> NDArray[Any]:
    given = np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf" or (given % 1).any():
        raise ValueError(
            f"ordering must be one of {', '.join(ORDERINGS)}, or a list of row numbers; "
            f"got {given.dtype} of shape {given.shape}"
        )
    if given.min() < 0 or given.max() >= pixels:
        raise ValueError(
            f"the rows of an ordering count from 0 to {pixels - 1}, got {given.min():.0f} to "
            f"{given.max():.0f}"
        )
    return given.astype(np.int64)


class HadamardCS(WholeImage):
    """Rows of Sylvester's Hadamard matrix on the image, flattened by row: ``y = ±x / √(H·W)``.

    Args:
        size: ``(H, W)``, both powers of two.
        subrate: 0.25 by default; with rows of your own, all of them.
        ordering: ``"natural"``, ``"sequency"``, ``"zigzag"``, ``"cake"``, ``"scrambled"``, or the
            numbers of the rows.
        seed: of ``"scrambled"``, which takes random rows over permuted pixels: all of the coarse
            ones, and ever fewer of the finer.

    >>> HadamardCS((2, 4), subrate=3 / 8, ordering="zigzag").patterns()[1:]
    tensor([[[ 1,  1, -1, -1],
             [ 1,  1, -1, -1]],
    <BLANKLINE>
            [[ 1,  1,  1,  1],
             [-1, -1, -1, -1]]], dtype=torch.int8)
    """

    kind = "hadamard"
    rows: Tensor
    order: Tensor  # in which the rows see the pixels; empty for reading order
    places: Tensor  # its inverse
    factor: Tensor

    def __init__(
        self,
        size: Size,
        subrate: float | None = None,
        ordering: str | Sequence[int] | Tensor = "zigzag",
        seed: int = 0,
    ) -> None:
        super().__init__(size)
        pixels, self.seed = math.prod(self.size), checks.seed(seed)
        if pixels & (pixels - 1):
            raise ValueError(f"Hadamard patterns need sides that are powers of two, got {size}")
        order = np.zeros(0, np.int64)
        if isinstance(ordering, str):
            self.ordering: str | None = checks.choice("ordering", ordering, ORDERINGS)
            count = budget(0.25 if subrate is None else subrate, pixels)
            if ordering == "scrambled":
                rows, order = _scrambled(self.size, count, self.seed)
            else:
                rows = _ordered(self.size, ordering, count)
        else:
            self.ordering, rows = None, _own_rows(ordering, pixels)
            if subrate is not None and len(rows) < budget(subrate, pixels):
                raise ValueError(f"subrate {subrate} needs more than the {len(rows)} rows given")
            rows = rows if subrate is None else rows[: budget(subrate, pixels)]
        self.count = len(rows)
        self.orthonormal = len(np.unique(rows)) == self.count
        if self.ordering in ("zigzag", "cake", "scrambled"):  # they measure a coarse image
            self.smoothing = 0
        factor = np.ones((1, 1), np.int8)
        while len(factor) < 2**_BITS:
            factor = np.block([[factor, factor], [factor, -factor]])
        tables = {"rows": rows.astype(np.int64), "factor": factor}
        tables |= {"order": order.astype(np.int32), "places": np.argsort(order).astype(np.int32)}
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=name != "factor")

    def describe(self) -> dict[str, Any]:
        if self.ordering is None:
            return {"size": self.size, "ordering": self.rows}
        return {
            "size": self.size,
            "subrate": self.subrate,
            "ordering": self.ordering,
            "seed": self.seed,
        }

    def _transform(self, values: Tensor) -> Tensor:
        """Multiply ``(batch, pixels)`` by the whole matrix, a few bits of the index at a time."""
        bits, factor = values.shape[1].bit_length() - 1, self.factor.to(values.dtype)
        rounds, inner = -(-bits // _BITS), 1
        for turn in range(rounds):
            side = 2 ** ((bits + turn) // rounds)
            matrix = factor[:side, :side]
            if inner == 1:
                result = matmul(values.reshape(-1, side), matrix)
            else:
                result = matmul(matrix, values.reshape(-1, side, inner))
            values, inner = result.view(values.shape), inner * side
        return values

    def measure(self, images: Tensor) -> Tensor:
        pixels = images.flatten(1)
        pixels = pixels.index_select(1, self.order) if len(self.order) else pixels
        return self._transform(pixels).index_select(1, self.rows) * pixels.shape[1] ** -0.5

    def spread(self, readings: Tensor) -> Tensor:
        weights = readings.new_zeros(len(readings), math.prod(self.size))
        weights.index_add_(1, self.rows, readings, alpha=weights.shape[1] ** -0.5)
        pixels = self._transform(weights)
        pixels = pixels.index_select(1, self.places) if len(self.order) else pixels
        return pixels.unflatten(1, self.size)

    def patterns(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return the patterns ``start:stop`` in the order of y, as ±1 in ``(n, H, W)`` int8."""
        chosen = torch.arange(self.count, device=self.rows.device)[start:stop]
        found = chosen.new_empty(len(chosen), *self.size, dtype=torch.int8)
        for first in range(0, len(chosen), step := max(1, 2**22 // math.prod(self.size))):
            part = chosen[first : first + step, None]
            units = torch.zeros(len(part), self.count, device=part.device).scatter_(1, part, 1)
            found[first : first + step] = self.spread(units).sign()
        return found

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ordering={self.ordering!r}"
