"""Any linear operator, given as a function and its adjoint."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import checks
from ..runtime.precision import convert, working_dtype
from ..signals.complex import COMPLEX, from_parts, to_parts
from ..signals.contract import Signal
from ..signals.grey import GREY
from .contract import Size
from .noise import white_noise
from .whole import WholeImage, as_complex, as_real, leading_axes

Function = Callable[[Tensor], Tensor]

# The share by which ⟨Ax, v⟩ and ⟨x, Aᵀv⟩ may differ: enough for TF32, and for interpolation in
# float32.
_TOLERANCE = 2e-3


class WrongAdjointError(ValueError):
    """A function is not the adjoint that it is said to be."""


class _Findings:
    """What the first use showed of y. Copies of the operator share it, and pickles name it."""

    shape: tuple[int, ...] | None = None  # of one image's y; None until the adjoint has passed
    is_complex = False


class LinearCS(WholeImage):
    """``y = forward(x)``, for anything linear. The adjoint is checked on first use.

    The functions get one image ``(H, W)``, or its y, at a time, with the dtype and the device of
    the data. y may have any shape, and may be complex. A function that is a module is kept as one.
    With ``complex``, the image is complex, and ``adjoint`` is the conjugate transpose.

    >>> keep = torch.arange(6) % 2
    >>> op = LinearCS(lambda x: x * keep, lambda y: y * keep, size=(4, 6))
    >>> op(torch.ones(2, 4, 6)).shape
    torch.Size([2, 4, 6])
    """

    needs_threads = True
    complex = False  # for those that were pickled without it

    def __init__(
        self, forward: Function, adjoint: Function, size: Size, complex: bool = False
    ) -> None:
        super().__init__(size)
        if not isinstance(complex, bool):
            raise TypeError(f"complex must be True or False, got {complex!r}")
        self.complex = complex
        self.channels = 2 if complex else 1
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be callable, got {type(function).__name__}")
        self.function = forward
        self.transpose = adjoint
        self._found = _Findings()
        self._like = torch.empty(0, device="cpu")  # the dtype and the device that the functions get

    def near(self, like: Tensor) -> "LinearCS":
        """Return a copy whose functions get the dtype and the device of ``like``, and no other.

        They may hold tensors of their own, which work with the caller's data only.
        """
        bound = copy.copy(self)
        bound._like = like.real.new_empty(0, dtype=working_dtype(like.real))
        if self._found.shape is None:
            bound._examine()
        return bound

    def has_real_readings(self, like: Tensor) -> bool:
        return not self.complex and not self.near(like)._found.is_complex

    @property
    def signal(self) -> Signal:
        return COMPLEX if self.complex else GREY

    @property
    def count(self) -> int:  # type: ignore[override]
        """The real numbers in one image's y."""
        return math.prod(self._y_shape) * self._reals_per_value

    def measure(self, images: Tensor) -> Tensor:
        each_x = self._as_arguments(convert(images, self._like))
        readings = [as_real(self._forward_one(x)).flatten() for x in each_x]
        return convert(torch.stack(readings), images)

    def spread(self, readings: Tensor) -> Tensor:
        # For a complex y, ``pack`` divides by the √2 of ``as_real``; the adjoint multiplies by it.
        each_y = self.pack(convert(readings, self._like) * self._reals_per_value)
        images = torch.stack([self._adjoint_one(y) for y in each_y]).reshape(-1, *self.size)
        return convert(to_parts(images) if self.complex else images, readings)

    def pack(self, readings: Tensor) -> Tensor:
        if self._found.is_complex:
            readings = as_complex(readings)
        return readings.reshape(len(readings), *self._y_shape)

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        shape = self._y_shape
        numbers = "complex" if self._found.is_complex else "floating-point"
        leading = leading_axes(y, shape, numbers, advice=". It must be as forward gives it")
        return as_real(y).reshape(-1, self.count), leading

    def extra_repr(self) -> str:
        return f"size={self.size}"

    @property
    def _y_shape(self) -> tuple[int, ...]:
        """The shape of one image's y."""
        if self._found.shape is None:
            return self._examine()
        return self._found.shape

    @property
    def _reals_per_value(self) -> int:
        return 2 if self._found.is_complex else 1

    def _as_arguments(self, images: Tensor) -> Tensor:
        """Return a real batch with a first axis that counts the arguments of ``forward``."""
        if self.complex:
            images = from_parts(images)
        return images.reshape(-1, *self._image_shape)

    def _forward_one(self, x: Tensor) -> Tensor:
        """Return the user's ``forward(x)`` as a tensor."""
        return checks.as_tensor("the result of forward", self.function(x), complex_too=True)

    def _adjoint_one(self, y: Tensor) -> Tensor:
        """Return the user's ``adjoint(y)`` as a tensor: complex, or else its real part."""
        x = checks.as_tensor("the result of adjoint", self.transpose(y), complex_too=True)
        return x.to(working_dtype(x.real).to_complex()) if self.complex else x.real

    @torch.no_grad()
    def _examine(self) -> tuple[int, ...]:
        """Test the pair of functions on noise. Note what y is like, and return its shape."""
        (x,) = self._as_arguments(white_noise((self.channels, *self.size), self._like))
        y = self._forward_one(x)
        # With v = y, both inner products are as large as can be, which shows a wrong scale.
        self._check_adjoint(x, y, v=y, tolerance=_TOLERANCE)

        # A random v shows other faults. Its inner products are smaller by the root of y's length,
        # and vary by chance, for which the factor of 10 allows.
        pairs = white_noise((*y.shape, 2), self._like, seed=1)
        v = torch.view_as_complex(pairs) if y.is_complex() else pairs[..., 0]
        self._check_adjoint(x, y, v=v, tolerance=10 * _TOLERANCE / y.numel() ** 0.5)

        self._found.is_complex = y.is_complex()
        self._found.shape = tuple(y.shape)
        return self._found.shape

    def _check_adjoint(self, x: Tensor, y: Tensor, *, v: Tensor, tolerance: float) -> None:
        """Require ``|⟨y, v⟩ − ⟨x, Aᵀv⟩| ≤ tolerance · ‖y‖ ‖v‖``, where ``y = Ax``."""
        back = self._adjoint_one(v)
        if back.shape != x.shape:
            raise ValueError(
                f"adjoint must return the shape {tuple(x.shape)}, got {tuple(back.shape)}"
            )
        if x.is_meta:
            return
        by_forward = float((y.conj() * v).real.sum())
        by_adjoint = float((x.conj() * back.to(x)).real.sum())
        allowed = tolerance * float(y.norm() * v.norm())
        if not abs(by_forward - by_adjoint) <= allowed:  # NaN fails too
            raise WrongAdjointError(
                "adjoint is not the adjoint of forward, or forward is not linear: for random x "
                f"and v, ⟨forward(x), v⟩ is {by_forward:.6g} but ⟨x, adjoint(v)⟩ is "
                f"{by_adjoint:.6g}"
            )
