"""The base class of operators that measure the whole image at once, and have no stored matrix."""

import copy
import math
from abc import abstractmethod

import torch
from torch import Tensor

from .. import checks
from ..runtime.compiling import opaque
from ..runtime.precision import no_autocast, working_dtype
from ..signals.complex import from_parts, to_parts
from ..signals.contract import Signal
from .contract import Operator, Projection, Readings, Size, others
from .holography import by_parts
from .matrix_free.conditioning import Conditioning, probe
from .matrix_free.projection import START_STEPS
from .matrix_free.sampling import MatrixFreeSampling, by_conjugate_gradients


class WholeImage(Operator):
    """An operator on images of one size, made from the functions A and Aᵀ.

    A subclass sets ``count``, and defines :meth:`measure` and :meth:`spread`. That is enough for
    batches, noise, calibration and gradients, and for every method that needs no blocks. This one
    keeps every second row of pixels:

    >>> class EvenRows(WholeImage):
    ...     def __init__(self, size):
    ...         super().__init__(size)
    ...         pixels = torch.arange(size[0] * size[1]).view(size)
    ...         self.register_buffer("kept", pixels[::2].flatten())
    ...         self.count = len(self.kept)
    ...
    ...     def measure(self, images):
    ...         return images.flatten(1)[:, self.kept]
    ...
    ...     def spread(self, readings):
    ...         zeros = readings.new_zeros(len(readings), self.size[0] * self.size[1])
    ...         return zeros.index_copy(1, self.kept, readings).unflatten(1, self.size)
    >>> from alsb_torch import metrics, recover
    >>> op = EvenRows((15, 20))
    >>> image = torch.linspace(0, 1, 20).expand(15, 20)
    >>> result = recover(op(image), op, preset="fast")
    >>> bool(metrics.psnr(result, image) > 30)
    True

    Both functions get float32 or float64, and return the same. Tensors that they need are
    registered as buffers, which then have the device of the data, and floats its dtype too. All the
    rest is optional:

    - ``orthonormal`` and ``smoothing`` save time.
    - ``channels`` and :attr:`signal` are for images that are measured together, such as colours.
    - :meth:`pack` and :meth:`unpack` are for a y that is complex, or is not ``(..., count)``.
    - ``kind``, :meth:`describe` and an entry in ``operators.STORABLE`` let files hold it.

    Attributes:
        size: ``(H, W)``.
        count: the real numbers that one measurement gives.
        channels: how many images one measurement takes. With several, x is
            ``(..., channels, H, W)``, unless they are the two parts of a complex ``(..., H, W)``.
        orthonormal: whether ``AAᵀ = I`` is known, which saves probing the operator.
        smoothing: the steps of conjugate gradients that make the start smooth. With 0 the start is
            the adjoint, which is as good if the low frequencies are measured directly.
        needs_threads: as a ``Sampling``'s.
    """

    count: int
    channels = 1
    orthonormal = False
    smoothing = START_STEPS
    needs_threads = False

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = checks.image_size(size)

    # What a subclass must define.

    @abstractmethod
    def measure(self, images: Tensor) -> Tensor:
        """Apply A: ``(batch · channels, H, W)`` to real readings ``(batch, count)``."""

    @abstractmethod
    def spread(self, readings: Tensor) -> Tensor:
        """Apply Aᵀ, the exact adjoint of :meth:`measure`."""

    # What it may define.

    def pack(self, readings: Tensor) -> Tensor:
        """Turn ``(batch, count)`` into y as users see it, ``(batch, ...)``.

        A complex y comes from :func:`as_complex`.
        """
        return readings

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        """Check the shape of a user's y, and return it as ``(batch, count)``.

        This undoes :meth:`pack`. The second result is y's leading axes, which make up the batch.
        """
        y = checks.tensor("y", y, "..., M")
        if y.shape[-1] != self.count:
            raise ValueError(f"y must have shape (..., {self.count}), got {tuple(y.shape)}")
        return y.reshape(-1, self.count), y.shape[:-1]

    def near(self, like: Tensor) -> "WholeImage":
        """Return the operator, ready for work on ``like``. This one is unchanged."""
        return self._with_buffers_for(like)

    def _with_buffers_for(self, like: Tensor) -> "WholeImage":
        """Return it with its buffers on the device of ``like``, and floats in its working dtype."""
        dtype = working_dtype(like.real)
        buffers = {}
        for name, buffer in self.named_buffers(recurse=False):
            if buffer.is_floating_point():
                buffer = buffer.to(dtype)  # before it moves: MPS has no float64
            buffers[name] = buffer.to(like.device)
        if all(buffer is self._buffers[name] for name, buffer in buffers.items()):
            return self
        moved = copy.copy(self)
        moved._buffers = {**self._buffers, **buffers}
        return moved

    # The contract of an operator, made from the above.

    @property
    def subrate(self) -> float:
        return self.count / (self.channels * math.prod(self.size))

    @opaque
    def forward(self, x: Tensor) -> Tensor:
        """Measure ``(..., H, W)``, or ``(..., channels, H, W)`` if there are several."""
        x = checks.as_tensor("x", x, complex_too=True)
        if x.is_complex() and self.has_real_readings(x):
            return by_parts(self.forward, x)
        x = self._check_images(x)
        leading = x.shape[: -len(self._image_shape)]
        op = self.near(x)
        if x.numel() == 0:  # an FFT refuses that, so one blank image shows the shape of y
            blank = x.new_zeros(1, *self._image_shape)
            return self.forward(blank)[:0].unflatten(0, leading)
        with no_autocast(x.device):
            y = op.pack(op.measure(self._to_real_batch(x)))
        if not y.is_complex():
            y = y.to(x.real.dtype)
        return y.reshape(*leading, *y.shape[1:])

    @opaque
    def adjoint(self, y: Tensor, size: Size | None = None) -> Tensor:
        """Return ``Aᴴ y``, with the shape of x; or its real part, if only y is complex."""
        y = checks.as_tensor("y", y, complex_too=True)
        if y.is_complex() and self.has_real_readings(y):
            return by_parts(lambda part: self.adjoint(part, size), y)
        op, readings, leading = self._check_and_unpack(y, size)
        if y.is_complex():  # both ``unpack`` and ``spread`` hold the √2 of ``as_real``
            readings = readings / 2
        images = readings.new_zeros(0, *self.size)
        if len(readings):
            with no_autocast(readings.device):
                images = op.spread(readings.to(working_dtype(readings))).to(readings.dtype)
        if self.signal.is_complex:
            images = from_parts(images)
        return images.reshape(*leading, *self.size)

    def bind(self, y: Tensor, size: Size | None) -> tuple[Readings, tuple[int, ...]]:
        y = checks.as_tensor("y", y, complex_too=True)
        op, readings, leading = self._check_and_unpack(y, size)
        like = readings.new_empty(0, dtype=working_dtype(readings))
        sampling = MatrixFreeSampling(
            # Calibration works in float32 and in float64, whatever the dtype of y.
            forward=lambda images: op._with_buffers_for(images).measure(images),
            adjoint=lambda values: op._with_buffers_for(values).spread(values),
            count=readings.shape[1],
            like=like,
            find_conditioning=lambda: op._conditioning(like),
            start_steps=self.smoothing,
            make_projection=op._projection,
            size=self.size,
            channels=self.channels,
            signal=self.signal,
            run_length=self.run_length,
            needs_threads=self.needs_threads,
        )
        return Readings(sampling, readings), leading

    def without(self, held: Tensor, y: Tensor) -> tuple[Operator, Tensor]:
        """Return a ``Thinned`` operator, and y with zeros for the readings that it lacks."""
        op = self.near(y)
        readings, _ = op.unpack(y)
        return Thinned(op, held), op.pack(readings.index_fill(1, held, 0)).reshape(y.shape)

    def _places(self, indices: Tensor, like: Tensor) -> Tensor:
        """Flag the entries of one image's y that hold these readings."""
        op = self.near(like)
        marks = like.real.new_zeros(1, op.count, dtype=working_dtype(like.real))
        return op.pack(marks.index_fill(1, indices.to(like.device), 1))[0] != 0

    def _conditioning(self, like: Tensor) -> Conditioning:
        """Return the summary of its singular values. An operator may know it without a probe."""
        if self.orthonormal:
            return Conditioning(subrate=self.subrate, gain=1.0, steps=0, is_orthonormal=True)
        return probe(lambda x: self.spread(self.measure(x)), (self.channels, *self.size), like)

    def _projection(self, sampling: MatrixFreeSampling, y: Tensor, noise_std: float) -> Projection:
        """Return what fits images to ``y``. An operator may know a shorter way to its ``AᵀA``."""
        return by_conjugate_gradients(sampling, y, noise_std)

    def extra_repr(self) -> str:
        return f"size={self.size}, count={self.count}"

    @property
    def _image_shape(self) -> tuple[int, ...]:
        """The shape of what one measurement takes: ``(H, W)`` or ``(channels, H, W)``."""
        images = self.channels // 2 if self.signal.is_complex else self.channels
        return (images, *self.size) if images > 1 else self.size

    def _to_real_batch(self, x: Tensor) -> Tensor:
        """Return a user's images as :meth:`measure` takes them."""
        images = x.reshape(-1, *self.size)
        dtype = working_dtype(x.real)
        if self.signal.is_complex:
            return to_parts(images.to(dtype.to_complex()))
        return images.to(dtype)

    def _check_images(self, x: Tensor) -> Tensor:
        """Return x, if it is finite and ends in the operator's shape."""
        checks.tensor("x", x.real if self.signal.is_complex else x, "..., H, W")
        shape = self._image_shape
        if tuple(x.shape[-len(shape) :]) != shape:
            expected = ", ".join(map(str, shape))
            message = f"x must have shape (..., {expected}), got {tuple(x.shape)}"
            if x.shape[-3:-1] == self.size:
                message += "; colour comes first: x.movedim(-1, -3)"
            raise ValueError(message)
        checks.finite("x", as_real(x))
        return x

    def _check_and_unpack(
        self, y: Tensor, size: Size | None
    ) -> tuple["WholeImage", Tensor, tuple[int, ...]]:
        """Check y and the size.

        Returns:
            The operator on y's device, the readings ``(batch, count)``, and the axes that their
            images have before H and W.
        """
        if size is not None and checks.image_size(size) != self.size:
            raise ValueError(f"size must be the operator's, {self.size}, or None; got {size}")
        checks.finite("y", as_real(y))
        op = self.near(y)
        readings, leading = op.unpack(y)
        channel_axis = self._image_shape[:-2]
        return op, readings, (*leading, *channel_axis)


class Thinned(WholeImage):
    """An operator less some of its readings. Its y keeps its shape, and has zeros for those."""

    kept: Tensor

    def __init__(self, op: WholeImage, held: Tensor) -> None:
        super().__init__(op.size)
        self.op = op
        self.register_buffer("kept", others(held, op.count))
        self.count = len(self.kept)
        self.channels = op.channels
        self.orthonormal = op.orthonormal
        self.smoothing = op.smoothing
        self.needs_threads = op.needs_threads

    @property
    def signal(self) -> Signal:
        return self.op.signal

    def has_real_readings(self, like: Tensor) -> bool:
        return self.op.has_real_readings(like)

    def near(self, like: Tensor) -> WholeImage:
        moved = copy.copy(super().near(like))
        moved._modules = {"op": self.op.near(like)}
        return moved

    def measure(self, images: Tensor) -> Tensor:
        return self.op._with_buffers_for(images).measure(images).index_select(1, self.kept)

    def spread(self, readings: Tensor) -> Tensor:
        return self.op._with_buffers_for(readings).spread(self._with_zeros(readings))

    def pack(self, readings: Tensor) -> Tensor:
        return self.op.pack(self._with_zeros(readings))

    def unpack(self, y: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        readings, leading = self.op.unpack(y)
        return readings.index_select(1, self.kept), leading

    def _with_zeros(self, readings: Tensor) -> Tensor:
        return readings.new_zeros(len(readings), self.op.count).index_copy(1, self.kept, readings)


def leading_axes(y: Tensor, shape: tuple[int, ...], numbers: str, advice: str = "") -> torch.Size:
    """Return y's axes before ``shape``, if it ends in that and holds such numbers.

    Args:
        numbers: ``"complex"``, ``"real"`` or ``"floating-point"``.
        advice: ends the error's message.
    """
    count = max(y.ndim - len(shape), 0)
    holds = {
        "complex": y.is_complex(),
        "real": not y.is_complex(),
        "floating-point": y.is_floating_point(),
    }
    if not holds[numbers] or y.shape[count:] != shape:
        raise ValueError(
            f"y must be {numbers}, of shape ({', '.join(map(str, ['...', *shape]))}); got "
            f"{y.dtype} of shape {tuple(y.shape)}{advice}"
        )
    return y.shape[:count]


def as_real(y: Tensor) -> Tensor:
    """Return complex values as pairs ``√2 · (real, imaginary)`` on a new last axis.

    Complex noise whose root mean square is n then gives each real number the standard deviation n.
    A real y is returned as it is.
    """
    if not y.is_complex():
        return y
    return torch.view_as_real(y.resolve_conj()) * 2**0.5


def as_complex(readings: Tensor) -> Tensor:
    """Undo :func:`as_real`: real ``(batch, 2 n)`` to complex ``(batch, n)``."""
    pairs = readings.unflatten(1, (-1, 2))
    return torch.view_as_complex(pairs * 2**-0.5)
