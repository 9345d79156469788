"""Running ALSB or a baseline by name, and timing it."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import checks
from ..config import PRESETS, Config
from ..operators.contract import Operator
from ..priors.network import Network, name_of
from ..recovery import Callback, Progress, recover
from ..runtime import devices
from ..runtime.memory import with_cpu_fallback
from ..runtime.precision import convert
from ..solvers.units import Calibration

Score = TypeVar("Score")


@dataclass(frozen=True)
class Outcome:
    """A finished recovery.

    Attributes:
        image: ``(..., H, W)``, on the CPU.
        seconds: the time of the recovery alone, without the copies to and from the device.
        device: where it ran, which is the CPU if the chosen device had too little memory.
        backend: the back end that coded the patches, or ``"torch"`` for a baseline.
        last: the progress after ALSB's final iteration, if that was asked for.
    """

    image: Tensor
    seconds: float
    device: str
    backend: str
    last: Progress | None


@dataclass(frozen=True)
class Method:
    """A way to recover images, and the device on which to do it.

    Attributes:
        name: ``"alsb"``, a baseline's name, or one for ``function``.
        config: ALSB's settings. A baseline ignores them, and ``backend`` too.
        denoiser, sigma_map: as for :func:`alsb_torch.recover`.
        function: a user's own method, ``(y, op, size) -> image``.
    """

    name: str
    config: Config
    device: torch.device
    backend: str = "auto"
    denoiser: Network | None = None
    sigma_map: bool = False
    function: Callable[..., Any] | None = None

    @classmethod
    def named(cls, name: str, device: torch.device, **changes: Any) -> "Method":
        """Return the preset or the baseline ``name``, with ``changes`` made to the settings."""
        if name in PRESETS:
            return cls("alsb", replace(PRESETS[name], **changes), device)
        return cls(name, replace(PRESETS["paper"], **changes), device)

    @classmethod
    def of_function(cls, function: Callable[..., Any], device: torch.device) -> "Method":
        """Return a user's own method."""
        return cls(f"function {name_of(function)}", PRESETS["balanced"], device, function=function)

    def settings(self) -> dict[str, Any]:
        """Return what a table of results records of it."""
        settings: dict[str, Any] = {"method": self.name}
        if self.name == "alsb":
            settings["config"] = self.config
        if self.denoiser is not None:
            settings["denoiser"] = name_of(self.denoiser)
            settings["sigma_map"] = self.sigma_map
        return settings

    @property
    def clamps(self) -> bool:
        """Whether the method keeps its result between black and white, where the readings allow."""
        return self.name == "alsb" and self.config.clamp

    @property
    def float64_device(self) -> torch.device:
        """Where calibration and scores run: its device, unless that is an Apple GPU."""
        return torch.device("cpu") if self.device.type == "mps" else self.device

    def score(
        self, metric: Callable[[Tensor, Tensor], Score], image: Tensor, truth: Tensor
    ) -> Score:
        """Return ``metric(image, truth)``, computed on its device if there is room."""

        def score_on(device: torch.device, backend: str) -> Score:
            return metric(image.to(device), truth.to(device))

        return with_cpu_fallback(score_on, self.float64_device, self.backend)

    @torch.no_grad()
    def __call__(
        self,
        y: Tensor,
        op: Operator,
        size: tuple[int, int],
        units: Calibration | None = None,
        callback: Callback | None = None,
        keep_last: bool = True,
    ) -> Outcome:
        """Recover images of ``size`` from the readings ``y`` of ``op``, in single precision.

        Args:
            units: the detector's calibration; by default white is 1 and there is no noise.
            callback: as for :func:`alsb_torch.recover`. A baseline never calls it.
            keep_last: whether to fill ``Outcome.last``, which holds the whole run's memory.
        """
        if units is not None and units.offset and not y.is_complex():
            # The offset may dwarf the signal, so it goes before y is rounded to single precision.
            y = y - units.offset
            units = replace(units, offset=0.0)
        dtype = torch.complex64 if y.is_complex() else torch.float32
        y = convert(y, torch.empty(0, dtype=dtype, device=self.device))

        if self.function is not None:
            return self._run_function(y, op, size=size, noise_std=units.noise_std if units else 0.0)
        if self.name != "alsb":
            return self._run_baseline(y, op, size=size, units=units)
        outcome = self._run_alsb(y, op, size=size, units=units, callback=callback)
        return outcome if keep_last else replace(outcome, last=None)

    def _run_function(
        self, y: Tensor, op: Operator, *, size: tuple[int, int], noise_std: float
    ) -> Outcome:
        assert self.function is not None
        op = copy.deepcopy(op).to(self.device)  # the function may change it
        called = getattr(self.function, "forward", self.function)
        is_told = "noise_std" in inspect.signature(called).parameters
        began = devices.clock(self.device)
        try:
            image = self.function(y, op, size, **({"noise_std": noise_std} if is_told else {}))
        except Exception as error:  # no bug of ours, whatever its type
            raise ValueError(f"it raised {type(error).__name__}: {error}") from error
        seconds = devices.clock(self.device) - began
        image = checks.tensor("the method's result", image, "..., H, W").cpu()
        return Outcome(image, seconds, device=str(self.device), backend="own", last=None)

    def _run_baseline(
        self, y: Tensor, op: Operator, *, size: tuple[int, int], units: Calibration | None
    ) -> Outcome:
        from .. import baselines  # only here, so that a run of ALSB does not wait for the import

        baseline = getattr(baselines, self.name)
        began = devices.clock(self.device)
        image = baseline(y, op, size, calibration=units)
        seconds = devices.clock(self.device) - began
        return Outcome(image.cpu(), seconds, device=str(self.device), backend="torch", last=None)

    def _run_alsb(
        self,
        y: Tensor,
        op: Operator,
        *,
        size: tuple[int, int],
        units: Calibration | None,
        callback: Callback | None,
    ) -> Outcome:
        latest: list[Progress] = []

        def remember(progress: Progress) -> bool | None:
            latest[:] = [progress]
            return callback(progress) if callback else None

        began = devices.clock(self.device)
        image = recover(
            y,
            op,
            size=size,
            preset=self.config,
            calibration=units,
            callback=remember,
            backend=self.backend,
            denoiser=self.denoiser,
            sigma_map=self.sigma_map,
        )
        seconds = devices.clock(self.device) - began
        # A Progress refers to `remember`, and so to `latest`. Emptying the list breaks that cycle,
        # which would keep the run in memory until Python next collects garbage.
        last = latest.pop()
        device = str(last.dictionary.device)
        return Outcome(image.cpu(), seconds, device=device, backend=last.backend, last=last)
