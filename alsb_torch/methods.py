"""Running ALSB, a baseline or a user's function on a device, and timing it."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from . import checks
from .config import PRESETS, Config
from .formats.guards import describe
from .operators.contract import Operator, Size
from .presets import resolve
from .priors.network import Network, name_of
from .recovery import Callback, Progress, recover
from .runtime import devices
from .runtime.memory import with_cpu_fallback
from .runtime.precision import convert
from .solvers.inputs import Inputs
from .solvers.units import Calibration
from .solvers.weights import noise_and_weights, without_clipped

Value = TypeVar("Value")
_SINGLE_RANGE = 1e30  # values up to this, and down to its inverse, fit float32 with room to spare


class Part(NamedTuple):
    """What is recovered in one go: a picture, some frames, a slice or a shot.

    Attributes:
        noise_stds: has the shape of y, if each reading has its own noise.
        size: of what is recovered, if it is a slice. That may be wider than the result.
        finish: turns that into the result.
    """

    y: Tensor
    op: Operator
    calibration: Calibration
    noise_stds: Tensor | None = None
    size: Size | None = None
    finish: Callable[[Tensor], Tensor] | None = None

    def inputs(self, size: Size, device: torch.device) -> Inputs:
        """Return it bound on a device, with the weights of its readings."""
        y = self.y if device.type == "mps" else self.y.to(device)  # MPS has no float64
        weights = None if self.noise_stds is None else noise_and_weights(self.noise_stds, y)[1]
        return Inputs(y, self.op, size, any_count=True, weights=weights)


class Outcome(NamedTuple):
    """A finished recovery.

    Attributes:
        image: ``(..., H, W)``, on the CPU.
        device: where it ran, which is the CPU if the chosen device had too little memory.
        backend: the back end that coded the patches; ``"torch"`` for a baseline.
        seconds: the time of the recovery alone, without the copies to and from the device.
    """

    image: Tensor
    device: str
    backend: str
    seconds: float


@dataclass(frozen=True)
class Method:
    """A way to recover images, and the device on which to do it.

    Attributes:
        name: ``"alsb"``, a baseline's name, or one for ``function``.
        preset, changes: ALSB's settings, as :func:`alsb_torch.presets.resolve` takes them.
        backend, denoiser, sigma_map: as for :func:`alsb_torch.recover`.
        function: a user's own method, ``(y, op, size) -> image``.
    """

    name: str
    device: torch.device
    preset: str | Config = "balanced"
    changes: dict[str, Any] = field(default_factory=dict)
    backend: str = "auto"
    denoiser: Network | None = None
    sigma_map: bool = False
    function: Callable[..., Any] | None = None

    @classmethod
    def named(cls, name: str, device: torch.device, **changes: Any) -> "Method":
        """Return the baseline ``name``, or that preset with ``changes`` made to its settings."""
        return cls("alsb", device, name, changes) if name in PRESETS else cls(name, device)

    @classmethod
    def of_function(cls, function: Callable[..., Any], device: torch.device) -> "Method":
        """Return a user's own method."""
        return cls(f"function {name_of(function)}", device, function=function)

    def config_for(self, op: Operator) -> Config | None:
        """Return the settings with which ALSB recovers through an operator. Others have none."""
        return resolve(self.preset, op, **self.changes) if self.name == "alsb" else None

    def in_double(self, work: Callable[[torch.device, str], Value]) -> Value:
        """Return ``work(device, backend)``: on its device, if that has float64 and room."""
        device = torch.device("cpu") if self.device.type == "mps" else self.device
        return with_cpu_fallback(work, device, self.backend)

    def score(
        self, metric: Callable[[Tensor, Tensor], Value], image: Tensor, truth: Tensor
    ) -> Value:
        """Return ``metric(image, truth)``, computed on its device."""
        return self.in_double(lambda device, _: metric(image.to(device), truth.to(device)))

    def __call__(
        self,
        y: Tensor,
        op: Operator,
        size: Size,
        units: Calibration | None = None,
        callback: Callback | None = None,
    ) -> Outcome:
        """Do what :meth:`recover` does. By default white is 1, and there is no noise."""
        return self.recover(Part(y, op, units or Calibration()), size, callback)

    @torch.no_grad()
    def recover(self, part: Part, size: Size, callback: Callback | None = None) -> Outcome:
        """Recover images of ``size``, in single precision. Only ALSB calls the ``callback``."""
        y, op, units, noise_stds, *_ = part
        check_single_range(units.data_range)
        y = without_clipped(y, units)  # before it is rounded, which would move it off the limits
        units = replace(units, floor=None, ceiling=None)
        if units.offset and not y.is_complex():
            # The offset may dwarf the signal, so it goes before y is rounded to single precision.
            y = y - units.offset
            units = replace(units, offset=0.0)
        dtype = torch.complex64 if y.is_complex() else torch.float32
        y = convert(y, torch.empty(0, dtype=dtype, device=self.device))
        if self.function is not None:
            op = copy.deepcopy(op).to(self.device)  # the function may change it

        device = str(self.device)
        began = devices.clock(self.device)
        if self.function is not None:
            image = _call_users(self.function, y, op, size, units.noise_std)
            backend = "own"
        elif self.name == "alsb":
            image, last = self._run_alsb(Part(y, op, units, noise_stds), size, callback)
            device = str(last.dictionary.device)
            backend = last.backend
        else:
            from . import baselines  # only here, so that a run of ALSB does not wait for the import

            image = getattr(baselines, self.name)(y, op, size, calibration=units)
            backend = "torch"
        seconds = devices.clock(self.device) - began
        return Outcome(image.cpu(), device, backend, seconds)

    def _run_alsb(
        self, part: Part, size: Size, callback: Callback | None
    ) -> tuple[Tensor, Progress]:
        """Return ALSB's result, and the progress after its last iteration."""
        latest: list[Progress] = []

        def remember(progress: Progress) -> bool | None:
            latest[:] = [progress]
            return callback(progress) if callback else None

        image = recover(
            part.y,
            part.op,
            size=size,
            preset=resolve(self.preset, part.op, **self.changes),
            noise_std=0.0 if part.noise_stds is None else part.noise_stds,
            calibration=part.calibration,
            callback=remember,
            backend=self.backend,
            denoiser=self.denoiser,
            sigma_map=self.sigma_map,
        )
        # A Progress refers to `remember`, and so to `latest`. Emptying the list breaks that cycle,
        # which would keep the run in memory until Python next collects garbage.
        return image, latest.pop()


def _call_users(
    function: Callable[..., Any], y: Tensor, op: Operator, size: Size, noise_std: float
) -> Tensor:
    """Return the image of a user's method, which is told the noise if it has that parameter."""
    parameters = inspect.signature(getattr(function, "forward", function)).parameters
    told = {"noise_std": noise_std} if "noise_std" in parameters else {}
    try:
        with torch.enable_grad():  # it may optimise
            image = function(y.clone(), op, size, **told)
    except Exception as error:  # no bug of ours, whatever its type
        raise ValueError(f"it raised {type(error).__name__}: {error}") from error
    return checked_image(image, (*Inputs(y, op, size).leading, *size)).detach()


def checked_image(image: Any, shape: tuple[int, ...]) -> Tensor:
    """Return what a user's method gave, if it is a finite image of this shape, or nearly."""
    image = checks.as_tensor("the method's result", image, complex_too=True)
    checks.tensor("the method's result", image.real, "..., H, W")
    if image.squeeze().shape != tuple(length for length in shape if length > 1):
        found = describe(image.shape)
        raise ValueError(f"the method's result is {found}, but the image {describe(shape)}")
    checks.finite("the method's result", image.abs())
    return image.reshape(shape)


def check_single_range(peak: float) -> None:
    """Refuse data whose largest magnitude is too large or too small for single precision."""
    if not 1 / _SINGLE_RANGE <= peak <= _SINGLE_RANGE:
        raise ValueError(
            f"the values reach {peak:.2g}, which single precision cannot hold; scale them to "
            f"between {1 / _SINGLE_RANGE:g} and {_SINGLE_RANGE:g}"
        )
