"""Factoring Φ, so that its rows become orthonormal.

With ``L Lᵀ = Φ Φᵀ + λI``, the rows of ``Q = L⁻¹Φ`` are orthonormal where Φ measures well, and fade
out where it is dependent or drowned in noise. ``z = L⁻¹y`` is what they measure. Every later step
uses Q and z alone, so it does not matter how the rows of Φ were scaled or mixed.

λ is ``(noise / ROUGH_ERROR)²``, which gives the noise in z the covariance
``N = ROUGH_ERROR² (I − Q Qᵀ)``.

With more masks than pixels, Φ and y here stand for the fewer rows of ``reduction.py``.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from ...kernels.choice import Backend
from ...runtime import gradients
from ...runtime.precision import convert, double_gram, to_double
from ...signals.colour import OPPONENT_VARIANCES, scale_opponent
from ..contract import ROUGH_ERROR, Size
from .covariance import times_covariance
from .layout import Cut
from .reduction import Reduction

# Of each row's energy, is added to λ. It keeps the factor of dependent rows finite.
_RIDGE = 1e-10
# A row counts as independent if what earlier rows leave of its energy is this many times its ridge.
_INDEPENDENT = 1e3
# Of Φ Φᵀ, is added for a block that reaches into the padding. What is left of Φ may be almost
# square, and would then amplify rounding errors.
_PADDING_VARIANCE = 1e-5
_COLUMNS = 2048  # of Φ are whitened at a time, so that a large Q never exists in float64
_ROWS = 512  # of Q are multiplied by the covariance at a time
_SHAPES = 4  # of block are kept, which is the most that one image has
# The factors of a Φ with up to so many entries are remembered from one call to the next. Those for
# one shape of block then take up to 12 MB.
SMALL_MATRIX = 600_000


def whiten(factor: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    """Return ``L⁻¹ columns`` for ``(M, n)``, with the dtype and the device of ``like``.

    The lower triangular ``factor``, L, is ``(M, M)`` in float64.
    """

    def solve(part: Tensor) -> Tensor:
        wide = to_double(part)
        solution = torch.linalg.solve_triangular(factor.to(wide.device), wide, upper=False)
        return convert(solution, like)

    return torch.cat([solve(part) for part in columns.split(_COLUMNS, 1)], 1)


def factor_start_system(system: Tensor) -> Tensor:
    """Return the Cholesky factor of ``Q C Qᵀ + N`` in float64, where C is a block's covariance.

    ``system`` is ``Q (C − ROUGH_ERROR² I) Qᵀ``, which lacks only ``ROUGH_ERROR² I`` of that.
    """
    system = to_double(system)
    return torch.linalg.cholesky(system.diagonal_scatter(system.diagonal() + ROUGH_ERROR**2))


class Basis:
    """Q for blocks of one shape, and the products with it.

    Attributes:
        rows: Q, ``(M, n)``, where n is ``channels · height · width``.
        measure: applies Q to blocks ``(..., n)``.
        spread: applies Qᵀ to ``(..., M)``.
    """

    def __init__(self, rows: Tensor, shape: Size, backend: Backend) -> None:
        self.rows = rows
        self.measure = backend.multiplier(rows.T)
        self.spread = backend.multiplier(rows)
        self._shape = shape
        self._channels = rows.shape[1] // (shape[0] * shape[1])
        self._backend = backend

    def times_covariance(self, blocks: Tensor) -> Tensor:
        """Multiply ``(count, n)`` by C, the covariance of a block's pixels.

        In colour, each opponent colour has a grey block's covariance times its own variance.
        """
        if self._channels == 1:
            return times_covariance(blocks, self._shape, self._backend)
        planes = scale_opponent(blocks.unflatten(1, (3, -1)), 1, OPPONENT_VARIANCES).flatten(0, 1)
        return times_covariance(planes, self._shape, self._backend).reshape(blocks.shape)

    @cached_property
    def start_factor(self) -> Tensor:
        """The Cholesky factor of ``Q C Qᵀ + N``, which is the covariance of z: ``(M, M)``."""

        def strip(rows: Tensor) -> Tensor:
            """Return some rows of ``Q (C − ROUGH_ERROR² I) Qᵀ``, from those of Q."""
            return self.measure(self.times_covariance(rows).add(rows, alpha=-(ROUGH_ERROR**2)))

        system = torch.cat([strip(rows) for rows in self.rows.split(_ROWS)])
        return factor_start_system(system)


class Factors:
    """L and Q for each shape of block, computed when they are first needed.

    Args:
        masks: Φ, as ``(M, h, w)`` or ``(M, 3, h, w)``.
        noise_std: of the readings.
        like: has the dtype and the device that Q is to have.
        backend: multiplies by Q.

    Attributes:
        subrate: the rank of Φ over its number of columns.
    """

    def __init__(self, masks: Tensor, noise_std: float, like: Tensor, backend: Backend) -> None:
        pixels = masks[0].numel()
        self._reduction = None
        if len(masks) > pixels:
            self._reduction = Reduction(masks, _RIDGE, equalise=not noise_std)
            masks = self._reduction.masks
        self._masks = masks
        self._noise_std = noise_std
        self._like = like
        self._backend = backend
        self._by_shape: dict[Size, tuple[Tensor, Basis]] = {}

        self._gram = double_gram(masks.flatten(1))
        energies = self._gram.diagonal()
        if self._reduction is not None:  # its faint rows are rounding errors, and must stay faint
            energies = energies.mean().expand(pixels)
        self._ridge = _RIDGE * torch.where(energies > 0, energies, energies.mean())
        self._noiseless_factor = torch.linalg.cholesky(self._gram + torch.diag(self._ridge))
        is_independent = self._noiseless_factor.diagonal() ** 2 > _INDEPENDENT * self._ridge
        rank = len(masks) if masks.is_meta else int(is_independent.sum())
        self.subrate = rank / pixels

    def reduce(self, y: Tensor) -> Tensor:
        """Return the readings to which L applies: y, unless there are more masks than pixels."""
        return y if self._reduction is None else self._reduction.readings(y)

    def of_cut(self, cut: Cut) -> tuple[Tensor, Basis]:
        """Return L and Q for the part of a block that this cut has within the image."""
        known = self._by_shape.get(cut.shape)
        if known is not None:
            return known
        matrix = cut.matrix(self._masks)
        factor = self._factor(matrix, is_whole=cut.shape == self._masks.shape[-2:])
        basis = Basis(whiten(factor, matrix, self._like), cut.shape, self._backend)
        # Threads may share this object, so the dictionary is replaced and never changed.
        entries = [*self._by_shape.items(), (cut.shape, (factor, basis))]
        self._by_shape = dict(entries[-_SHAPES:])
        return factor, basis

    def _factor(self, matrix: Tensor, is_whole: bool) -> Tensor:
        """Return L for ``matrix``, which is the whole of Φ or some of its columns."""
        if is_whole and not self._noise_std:
            return self._noiseless_factor
        gram = self._gram if is_whole else double_gram(matrix) + _PADDING_VARIANCE * self._gram
        ridge = self._ridge + (self._noise_std / ROUGH_ERROR) ** 2
        return torch.linalg.cholesky(gram + torch.diag(ridge))


def factors(masks: Tensor, noise_std: float, like: Tensor, backend: Backend) -> Factors:
    """Return the :class:`Factors`: those of an earlier call with equal arguments, if that is safe.

    It is for a small Φ on the CPU that needs no gradient. On another device, comparing Φ with an
    earlier one would wait for that device.
    """
    are_plain = all(type(t) in (Tensor, nn.Parameter) and t.is_cpu for t in (masks, like))
    if not are_plain or masks.numel() > SMALL_MATRIX or gradients.is_wanted(masks):
        return Factors(masks, noise_std, like=like, backend=backend)
    return _remembered(
        _ByValue(masks.detach().clone()),
        noise_std=noise_std,
        dtype=like.dtype,
        backend=backend,
        in_inference_mode=torch.is_inference_mode_enabled(),
    )


@dataclass(frozen=True, eq=False)
class _ByValue:
    """A tensor as a key that is compared by its values, since Φ may be changed in place."""

    tensor: Tensor

    def __hash__(self) -> int:
        return hash((self.tensor.shape, self.tensor.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and torch.equal(self.tensor, other.tensor)


@functools.lru_cache(maxsize=3)  # one for each colour
def _remembered(
    masks: _ByValue, noise_std: float, dtype: torch.dtype, backend: Backend, in_inference_mode: bool
) -> Factors:
    """Return cached factors. The mode is in the key, as autograd cannot use inference tensors."""
    like = masks.tensor.new_empty(0, dtype=dtype)
    return Factors(masks.tensor, noise_std, like=like, backend=backend)
