"""What a prior is, and what it is told of the recovery that it serves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..kernels.choice import Backend
from .texture import Texture


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a prior may know when its stage begins. It never sees the operator or the readings.

    Attributes:
        start: the planes from which the stage starts, ``(planes, H, W)``.
        backend: the kernels that it should use.
        subrate: independent measurements per pixel.
        probe_subrate: returns the subrate at which a random operator would see as much detail,
            which is higher for one that is made for images. It costs two projections.
        noise: the noise in the measurements, as if the operator had a gain of 1.
        texture: by how much σ² should be multiplied, place by place.
        frames: how many consecutive planes are one clip, whose patches may span them.
    """

    start: Tensor
    backend: Backend
    subrate: float
    probe_subrate: Callable[[], float]
    noise: float
    texture: Texture
    frames: int = 1

    @classmethod
    def for_denoising(cls, planes: Tensor, backend: Backend) -> "Context":
        """Return the context in which every pixel is measured, and σ is the same everywhere."""
        return cls(
            start=planes,
            backend=backend,
            subrate=1.0,
            probe_subrate=lambda: 1.0,
            noise=0.0,
            texture=Texture.even(planes),
        )


class Prior(ABC):
    """A denoiser, which a loop uses as the proximal step of its regulariser.

    A stage makes its prior anew for each recovery, and calls it once an iteration. So a prior may
    learn from one call to the next. Gradients flow through whatever torch operations it uses.

    Attributes:
        removal: the root mean square that it takes from a noisy image, as a multiple of σ. The data
            term weighs the measurements' noise by it.
        works_on_planes: if not, it gets the operator's images, such as red, green and blue.
        settings: the stage's ``Schedule``, of a subclass if the prior has settings of its own.
        context: what it knows of the recovery.
        backend: the kernels that it really uses, which a callback is told.
    """

    removal: ClassVar[float] = 1.0
    works_on_planes: ClassVar[bool] = True

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.backend = context.backend

    @abstractmethod
    def __call__(self, planes: Tensor, sigma: float) -> Tensor:
        """Return ``(planes, H, W)`` without their noise, whose standard deviation is ``sigma``.

        On this scale white is 1. Each plane, or clip, is cleaned alone. The input is left as it is.
        """

    @property
    def dictionary(self) -> Tensor | None:
        """Its ``(planes, atoms, side²)`` dictionaries, for a callback, if it has any."""
        return None
