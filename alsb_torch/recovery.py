"""``recover``: check the input, calibrate, start, run the stages, and restore the units.

``docs/walkthrough.md`` follows one recovery through the code.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from . import checks, kernels
from .baselines.multihypothesis import predict_and_refine
from .calibration.clamping import safe_bounds
from .calibration.detector import PLAIN_DETECTOR, Known, survey
from .config import PRESETS, Config
from .kernels.choice import REFERENCE, choose
from .operators.contract import Operator, require_operator
from .operators.per_image import PerImage
from .presets import resolve
from .priors.network import Network
from .progress import Callback, Progress, Reporter
from .runtime.compiling import opaque
from .runtime.memory import with_cpu_fallback
from .runtime.precision import convert, no_autocast
from .runtime.threads import without_team
from .solvers.bounds import UNBOUNDED
from .solvers.inputs import Inputs
from .solvers.network_stage import network_stages
from .solvers.problem import Problem
from .solvers.run import Run
from .solvers.stages import Stage, list_stages
from .solvers.units import Calibration, stated_calibration
from .solvers.weights import noise_and_weights

__all__ = ["ALSB", "Callback", "Progress", "calibrate", "recover"]

Level = float | Literal["auto"]
_FEW_PIXELS = 2**20  # up to which each of torch's steps is too short to share between threads


@opaque
def recover(
    y: Tensor,
    op: Operator,
    size: tuple[int, int] | None = None,
    preset: str | Config = "balanced",
    data_range: Level = 1.0,
    noise_std: Level | Tensor = 0.0,
    *,
    start: Tensor | None = None,
    calibration: Calibration | None = None,
    callback: Callback | None = None,
    grad_steps: int | None = None,
    backend: str = "auto",
    denoiser: Network | None = None,
    sigma_map: bool = False,
) -> Tensor:
    """Recover images from their measurements: ``min ½‖y − Φ D∘α‖² + λ‖α‖₀``.

    Each leading index of ``y`` is recovered on its own, with its own dictionary. The result is
    differentiable in ``y`` and Φ, with the dictionaries and the chosen atoms held fixed.

    Args:
        y: the measurements. They decide the device and the dtype. NaN is a missing reading.
        op: the operator that made ``y``.
        size: ``(H, W)``; by default the operator's. The rest of a block grid is taken to be zero.
        preset: a name in ``PRESETS``, or a ``Config``.
        data_range: the value of white. ``"auto"`` finds each image's, and also finds an offset in
            the readings, a negative gain, and a run's faults: a lag, bad readings and drift.
        noise_std: the standard deviation of the noise in ``y``, in its units, or ``"auto"``. A
            tensor that broadcasts to ``y`` gives each reading its own, and so its weight.
        start: images to refine, such as a network's, in the result's shape and units.
        calibration: in place of ``data_range`` and ``noise_std``, as from :func:`calibrate`. Only a
            tensor as ``noise_std`` may come with it.
        callback: gets a ``Progress`` after each iteration, and returns True to stop.
        grad_steps: how many last iterations are differentiated; by default, all and the start.
        backend: ``"auto"``, ``"torch"``, ``"numba"`` or ``"triton"``.
        denoiser: a function or a module ``(images (B, C, H, W) in [0, 1], σ (B,)) -> images``, for
            one more stage after the preset's.
        sigma_map: whether the denoiser also takes σ as ``(B, 1, H, W)``.

    Returns:
        ``(..., H, W)``.
    """
    # 1. Check.
    _check_options(callback, grad_steps)
    given, weights = _given_units(y, data_range, noise_std, calibration)
    inputs = Inputs(y, op, size, any_count=given.surplus != 0, weights=weights)
    config = resolve(preset, op)
    given_start = None if start is None else inputs.checked_start(start)
    _check_denoiser(denoiser, sigma_map)
    if denoiser is not None and inputs.readings.sampling.signal.is_complex:
        raise ValueError("denoiser is for real pictures, but this recovery is of complex ones")

    def stages_of(problem: Problem) -> list[Stage]:
        if denoiser is None:
            return list_stages(config)
        with_denoiser = network_stages(
            problem,
            denoiser,
            sigma_map=sigma_map,
            has_colours=inputs.leading[-1:] == (3,),
            moved=problem.start.device != inputs.readings.y.device,
        )
        return [*list_stages(config), *with_denoiser]

    def recover_on(device: torch.device, backend: str) -> Tensor:
        # 2. Calibrate. There is one calibration, and one run, for the batch or for each image.
        calibrations = _find_units(inputs, given, device=device, backend=backend)

        # 3. Start.
        on_one_thread = _has_short_steps(inputs, config, device=device, backend=backend)
        with without_team(on_one_thread):
            problems = inputs.pose(calibrations, device, backend, stage=list_stages(config)[0])
            if isinstance(op, PerImage) and given is calibrations[0] and _is_blind(config, op):
                joint = Problem.joined(problems)  # whose priors then take the batch in one go
                if joint is not None:
                    problems, calibrations = [joint], calibrations[:1]
            starts = (
                [None] * len(problems) if given_start is None else given_start.chunk(len(problems))
            )
            runs = [
                _start(problem, units, config, stages_of(problem), own_start)
                for problem, units, own_start in zip(problems, calibrations, starts, strict=True)
            ]

        # 4. Run the stages. The runs keep step, so that a callback sees the whole batch.
        progress = Reporter(inputs, calibrations, runs)
        steps = zip(*runs, strict=True)
        iterations = runs[0].iterations
        preset_iterations = sum(stage.schedule.iterations for stage in list_stages(config))
        for iteration in range(1, iterations + 1):
            # A user's denoiser is long work for torch, which its threads can share.
            is_preset = iteration <= preset_iterations
            with (
                without_team(on_one_thread and is_preset),
                _recording(iterations - iteration, grad_steps),
            ):
                states = next(steps)
            if callback is not None and callback(progress(iteration, states)):
                break

        # 5. Restore the units.
        with without_team(on_one_thread):
            return inputs.restore([state.result() for state in states], calibrations)

    return inputs.run(recover_on, backend)


def _check_options(callback: Callback | None, grad_steps: int | None) -> None:
    """Refuse a callback that cannot be called, or a number of steps that is none."""
    if grad_steps is not None:
        checks.integer("grad_steps", grad_steps, 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")


def _check_denoiser(denoiser: Network | None, sigma_map: bool) -> None:
    """Refuse a denoiser that cannot be called, or a ``sigma_map`` without one."""
    if denoiser is not None and not callable(denoiser):
        raise TypeError(f"denoiser must be a function or a module, got {denoiser!r}")
    if sigma_map and denoiser is None:
        raise ValueError("sigma_map describes a denoiser, but none is given")


def _known(data_range: Level, noise_std: Level | Tensor) -> Known:
    """Return what the two arguments state. With a stated white, the detector is a plain one."""
    white = checks.number_or_auto("data_range", data_range, positive=True)
    noise = checks.number_or_auto("noise_std", noise_std)
    if white is None:
        return Known(noise_std=noise)
    return Known(white=white, noise_std=noise, **PLAIN_DETECTOR)


def _given_units(
    y: Tensor, data_range: Level, noise_std: Level | Tensor, calibration: Calibration | None
) -> tuple[Calibration | Known, Tensor | None]:
    """Return the calibration, or the part of it that is stated; and any weights of the readings."""
    weights = None
    if getattr(noise_std, "ndim", 0):
        noise_std, weights = noise_and_weights(noise_std, y)
        if isinstance(calibration, Calibration):
            calibration = replace(calibration, noise_std=noise_std)
            noise_std = 0.0
    known = _known(data_range, noise_std)
    if calibration is None and (known.white is None or known.noise_std is None):
        return known, weights
    return stated_calibration(data_range, noise_std, calibration), weights


def _find_units(
    inputs: Inputs, given: Calibration | Known, *, device: torch.device, backend: str
) -> list[Calibration]:
    """Return the one calibration that is given, or else find each image's."""
    if isinstance(given, Calibration):
        return inputs.sharing(given)
    each_image = inputs.split(len(inputs), device)
    return [survey(readings, given, backend).calibration for readings in each_image]


def _is_blind(config: Config, op: Operator) -> bool:
    """Tell whether settings take nothing from the readings but the data step, as a scan's do."""
    by_texture = any(stage.schedule.by_texture for stage in list_stages(config))
    return op.signal.family == "kspace" and config.start != "mh" and not by_texture


def _start(
    problem: Problem, units: Calibration, config: Config, stages: list[Stage], given: Tensor | None
) -> Run:
    """Return the run of a problem, with its first estimate and its bounds, before any iteration."""
    may_be_in_range = problem.check_range(units)
    bounds = UNBOUNDED
    if config.clamp and problem.signal.is_intensity:
        bounds = safe_bounds(problem, units, may_be_in_range)
    if given is None:
        start = _first_estimate(problem, config.start)
    else:
        start = (convert(given, problem.start) - units.black) / units.data_range
    return Run(problem, stages, start=start, bounds=bounds)


def _first_estimate(problem: Problem, name: str) -> Tensor:
    """Return the start of this name: the linear estimate, the MH recovery, or zeros."""
    if name == "mh":
        with torch.no_grad():
            return predict_and_refine(problem)
    if name == "zero":
        return torch.zeros_like(problem.start)
    return problem.start


def _recording(iterations_left: int, grad_steps: int | None) -> AbstractContextManager[None]:
    """Turn autograd off for an iteration, unless it is among the last ``grad_steps``."""
    is_differentiated = grad_steps is None or iterations_left < grad_steps
    return torch.set_grad_enabled(is_differentiated and torch.is_grad_enabled())


def _has_short_steps(inputs: Inputs, config: Config, *, device: torch.device, backend: str) -> bool:
    """Tell whether all that torch does between the CPU kernels is too quick for its threads."""
    sampling, y = inputs.readings
    if device.type != "cpu" or choose(backend, y[:0].cpu()) == REFERENCE:
        return False
    pixels = len(y) * sampling.channels * math.prod(sampling.size)
    return pixels <= _FEW_PIXELS and not sampling.needs_threads and config.start != "mh"


@opaque
def calibrate(
    y: Tensor,
    op: Operator,
    size: tuple[int, int] | None = None,
    data_range: Level = "auto",
    noise_std: Level = "auto",
    *,
    backend: str = "auto",
) -> Calibration:
    """Return what ``"auto"`` finds, with all of ``y`` taken to come from one detector.

    >>> from alsb_torch import BlockCS
    >>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
    >>> found = calibrate(7 - op(torch.linspace(0, 3, 32).expand(32, 32)), op)
    >>> round(found.offset), found.sign, 3 < found.white < 4.5
    (7, -1, True)
    """
    known = _known(data_range, noise_std)
    inputs = Inputs(y, op, size, any_count=known.surplus != 0)
    if not len(inputs):
        raise ValueError(f"y must hold at least one image, got shape {tuple(y.shape)}")

    def calibrate_on(device: torch.device, backend: str) -> Calibration:
        (readings,) = inputs.split(1, device)
        return survey(readings, known, backend).calibration

    device = inputs.readings.y.device
    with no_autocast(device):
        return with_cpu_fallback(calibrate_on, device, backend)


def trained_dictionary(preset: str | Config) -> nn.Parameter | None:
    """Return the settings' dictionary if it is a parameter, for a module to register."""
    dictionary = getattr(preset, "dictionary", None)
    return dictionary if isinstance(dictionary, nn.Parameter) else None


class ALSB(nn.Module):
    """:func:`recover` as a module, with the same arguments.

    Its parameters are those of its operator, its denoiser and its dictionary.

    >>> from alsb_torch import BlockCS
    >>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
    >>> ALSB(op, preset="fast")(op(torch.zeros(2, 10, 12)), size=(10, 12)).shape
    torch.Size([2, 10, 12])
    """

    def __init__(
        self,
        op: Operator,
        preset: str | Config = "balanced",
        data_range: Level = 1.0,
        noise_std: Level = 0.0,
        *,
        grad_steps: int | None = None,
        backend: str = "auto",
        denoiser: Network | None = None,
        sigma_map: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(preset, Config):  # an unknown name is refused before the first call
            checks.choice("preset", preset, PRESETS)
        self.op = require_operator(op)
        self.preset = preset
        self.dictionary = trained_dictionary(preset)
        known = _known(data_range, noise_std)
        self.data_range: Level = "auto" if known.white is None else known.white
        self.noise_std: Level = "auto" if known.noise_std is None else known.noise_std
        if grad_steps is not None:
            grad_steps = checks.integer("grad_steps", grad_steps, 0)
        self.grad_steps = grad_steps
        self.backend = checks.choice("backend", backend, kernels.names())
        _check_denoiser(denoiser, sigma_map)
        self.denoiser = denoiser
        self.sigma_map = sigma_map

    def forward(
        self,
        y: Tensor,
        size: tuple[int, int] | None = None,
        *,
        start: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Tensor:
        """Return the ``(..., H, W)`` images that gave ``y``."""
        return recover(
            y,
            self.op,
            size=size,
            preset=self.preset,
            data_range=self.data_range,
            noise_std=self.noise_std,
            start=start,
            callback=callback,
            grad_steps=self.grad_steps,
            backend=self.backend,
            denoiser=getattr(self, "denoiser", None),  # older pickles lack both
            sigma_map=getattr(self, "sigma_map", False),
        )

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}"
