"""What the solvers and the calibration may ask of an operator A, with ``y = A x + noise``.

An operator takes three forms, and each knows more than the one before::

    op                                              # Operator: what the user holds
    readings, leading = op.bind(y, size)            # Sampling: A for one size, with a batch of y
    sampling, y = readings
    projection = sampling.project(y, noise, backend)    # Projection: ready to fit that y
    image = projection.start()
    image = image + projection.correction(image)

An :class:`Operator` checks its input, and takes any leading axes and complex y. Behind it, all is
real and has one batch axis: images are ``(batch · channels, H, W)``, and y is ``(batch, ...)``.
Calibration works with a :class:`Sampling`. The loop of a solver sees only a :class:`Projection`.

A new operator seldom implements these three itself. ``WholeImage``, in ``whole.py``, makes all of
them from A and Aᵀ.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import checks
from ..kernels.choice import Backend
from ..runtime.precision import convert, to_double
from ..signals.contract import Signal
from ..signals.grey import GREY

Size = tuple[int, int]  # height and width

# The root mean square error of a first estimate, for images in [0, 1]. A projection weighs it
# against noise of standard deviation n by the ridge λ = (n / ROUGH_ERROR)². The baselines use that
# ridge. ALSB's loop has its own, and asks for the n that gives it (``solvers/data.py``).
ROUGH_ERROR = 30 / 255


class Operator(nn.Module, ABC):
    """A linear map from images ``(..., H, W)`` to measurements y, with its exact adjoint.

    Attributes:
        kind: its name in measurement files, or None if they cannot hold it.
    """

    kind: str | None = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return ``y = A x``, with the leading axes of x."""

    @abstractmethod
    def adjoint(self, y: Tensor, size: Size | None = None) -> Tensor:
        """Return ``Aᵀ y``. ``size`` is the image's, for operators that take several."""

    @property
    @abstractmethod
    def subrate(self) -> float:
        """Measurements per pixel."""

    @abstractmethod
    def bind(self, y: Tensor, size: Size | None) -> tuple["Readings", tuple[int, ...]]:
        """Check a user's y, and return it as one real batch with its sampling.

        The second result is ``leading``: the user's images have the shape ``(*leading, H, W)``.
        """

    @property
    def signal(self) -> Signal:
        """The kind of signal that its images hold."""
        return GREY

    @property
    def run_length(self) -> int | None:
        """The number of its patterns, if they are shown one after another along y's last axis.

        Such a run can start late, lose readings and drift, and calibration looks for that.
        """
        return None

    def patterns(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return the patterns ``start:stop`` of an operator that has a ``run_length``."""
        raise ValueError(f"a {type(self).__name__} shows no patterns one after another")

    @property
    def joint(self) -> bool:
        """Whether it measures the channels of ``(..., 3, H, W)`` together."""
        return getattr(self, "channels", 1) == 3 and self.signal.frames == 1

    def has_real_readings(self, like: Tensor) -> bool:
        """Tell whether a real image gives a real y. If so, a complex y stands for a complex image.

        ``like`` has the dtype and the device of the data, for an operator that must be tried.
        """
        return True

    def bundles(self) -> Tensor | None:
        """Return a number for each real reading, if only some may be held out, and only together.

        Equal numbers go together, and negative ones stay. The numbers rise with the frequency.
        """
        return None

    @abstractmethod
    def without(self, held: Tensor, y: Tensor) -> tuple["Operator", Tensor]:
        """Return the operator and the y that lack some readings, by their indices once bound."""

    def describe(self) -> dict[str, Any]:
        """Return the keyword arguments that make this operator again: numbers, text and tensors.

        A measurement file stores them beside the ``kind``.
        """
        raise ValueError(f"a {type(self).__name__} cannot be stored in a file")


class Sampling(ABC):
    """An operator on real batches of images of one size. It checks nothing.

    Attributes:
        size: ``(H, W)``.
        channels: how many consecutive images are measured together, and share one entry of y.
        signal: the kind of signal that they hold.
        masks: ``(M, h, w)`` or ``(M, 3, h, w)``, if these measure every block of the image.
        run_length: as its operator's.
        needs_threads: whether its products take long enough to share between threads, even on a
            small image.
        is_shared: whether it serves every image of the batch. If not, it must be :meth:`split`.
        is_adaptive: whether its readings were chosen for the image, by their size.
    """

    size: Size
    channels: int
    signal: Signal
    masks: Tensor | None = None
    run_length: int | None
    needs_threads: bool
    is_shared = True
    is_adaptive = False

    @property
    @abstractmethod
    def gain(self) -> float:
        """The root mean square of A's non-zero singular values: 1 for orthonormal rows.

        The response to a flat image is left out, as it may dwarf all others. Noise n in y is
        worth ``n / gain`` in the image.
        """

    @property
    @abstractmethod
    def readings_per_pixel(self) -> float:
        """The subrate, as far as it is known without factoring A. It may be above 1."""

    @abstractmethod
    def measure(self, images: Tensor) -> Tensor:
        """Return ``A images`` as ``(batch, ...)``, with the images' dtype and device."""

    @abstractmethod
    def spread(self, y: Tensor) -> Tensor:
        """Return ``Aᵀ y`` as ``(batch · channels, H, W)``."""

    @abstractmethod
    def project(self, y: Tensor, noise_std: float, backend: Backend) -> "Projection":
        """Prepare to fit images in [0, 1] to ``y``, whose noise has this standard deviation."""

    @abstractmethod
    def select(self, rows: Tensor, ignored: Tensor | None = None) -> "Sampling":
        """Return the sampling ``(I − UUᵀ) A[rows]``, of some readings, less some shapes in time.

        Args:
            rows: the indices of the readings that are kept, along y's last axis.
            ignored: U, ``(len(rows), k)`` in float64 on the CPU, with orthonormal columns or none.
                A repaired run has one. Without it, the readings that go must be of fine detail.
        """

    def split(self, y: Tensor, parts: int) -> list["Readings"]:
        """Return a batch in so many equal parts, each with its sampling on the device of y."""
        sampling = self.near(y)
        return [Readings(sampling, part) for part in y.chunk(parts)]

    def near(self, like: Tensor) -> "Sampling":
        """Return this sampling with its tables on the device where work on ``like`` is done."""
        return self

    def parts(self, y: Tensor) -> "Readings | None":
        """Return the readings of a complex image as those of two real ones, if they separate."""
        return None


class Readings(NamedTuple):
    """A real batch ``y``, of shape ``(batch, ...)``, and the sampling that gave it."""

    sampling: Sampling
    y: Tensor


class Projection(ABC):
    """Fits images in [0, 1], ``(batch · channels, H, W)``, to one batch of readings.

    Attributes:
        subrate: linearly independent readings per pixel.
        is_ill_conditioned: whether A measures some directions far more weakly than others, and
            :meth:`correction` is slow and rough. A loop then uses :meth:`refine`.
    """

    subrate: float
    is_ill_conditioned = False

    @abstractmethod
    def start(self) -> Tensor:
        """Return a smooth first estimate, which is linear in the readings or nearly so."""

    @abstractmethod
    def correction(self, image: Tensor) -> Tensor:
        """Return the least change that makes the image fit: ``Aᵀ(AAᵀ + λI)⁻¹(y − A · image)``.

        λ is ``(noise_std / ROUGH_ERROR)²``, so without noise the fit is exact.
        """

    def add_correction(self, base: Tensor, image: Tensor, share: float) -> Tensor:
        """Return ``base + share · correction(image)``."""
        return base.add(self.correction(image), alpha=share)

    def refine(self, image: Tensor, ridge: float, guess: Tensor) -> Tensor:
        """Return the correction for this λ, as far as a few steps from a ``guess`` of it get."""
        raise NotImplementedError("only an ill-conditioned projection takes such steps")


def local_window(sampling: Sampling) -> Size:
    """Return the size of an area whose mean even a rough estimate gets right.

    That is a block, or as much as a usual block, but no more than the image.
    """
    height, width = (32, 32) if sampling.masks is None else sampling.masks.shape[-2:]
    return min(height, sampling.size[0]), min(width, sampling.size[1])


def without(values: Tensor, basis: Tensor) -> Tensor:
    """Return ``values (I − UUᵀ)``: the last axis loses its parts along U's orthonormal columns."""
    if not basis.shape[1]:
        return values
    wide = to_double(values)  # what is taken away may dwarf what is left
    basis = basis.to(wide.device)
    return convert(wide - (wide @ basis) @ basis.T, values)


def others(indices: Tensor, count: int) -> Tensor:
    """Return the indices below ``count`` that are not among these, in rising order."""
    is_other = torch.ones(count, dtype=torch.bool, device=indices.device)
    return is_other.index_fill(0, indices, False).nonzero()[:, 0]


def budget(subrate: float, pixels: int) -> int:
    """Return the number of readings that a subrate allows: ``⌊subrate · pixels⌋``, at least 1."""
    subrate = checks.number("subrate", subrate, positive=True, high=1)
    # The margin keeps a subrate that was computed as count / pixels from giving count − 1.
    return max(1, math.floor(subrate * pixels + 1e-6))


def require_operator(op: object) -> Operator:
    """Return ``op`` if it is an operator, and otherwise raise a TypeError."""
    if not isinstance(op, Operator):
        raise TypeError(f"op must be an operator such as a BlockCS, got {type(op).__name__}")
    return op
