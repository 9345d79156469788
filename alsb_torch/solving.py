"""``solve``: calibrate an acquisition, recover it part by part, and say what was found."""

import os
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import checks, kernels
from .config import DICTIONARIES, PRESETS, Config
from .formats.arrays import open_arrays
from .formats.atomic import make_folder, protecting
from .formats.guards import Limits
from .instruments.acquisition import Acquisition
from .instruments.contract import Instrument
from .instruments.options import DETECTOR, TABLE, Options, flag, parse
from .instruments.pictures.output import write_error
from .instruments.pictures.scoring import to_grey
from .loading import INSTRUMENTS
from .methods import Method
from .names import BASELINES, FIGURE_SUFFIXES
from .notes import note, recording
from .operators.contract import Operator, Size
from .parts import recover_parts
from .priors.network import Network
from .progress import Callback, Progress
from .runtime import devices
from .solvers.inputs import Inputs
from .solvers.units import Calibration
from .solvers.weights import noise_and_weights

_SETTINGS = [each.name for each in fields(Config)]
_UNITS = ["data_range", "noise_std", *(name for name in TABLE if TABLE[name].group == DETECTOR)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What :func:`solve` returns.

    Attributes:
        image: as :func:`recover` gives it, in the units of y and in single precision.
        error: with ``check``, the root mean square error to expect at each pixel, in the image's
            shape and units. It is None where the readings cannot tell.
        config: the settings that ran, or None for a baseline.
        calibration: the units and the noise that were used; of a volume, the middle slice's.
        findings: sentences on what was found, and what was guessed.
        warnings: sentences on what may be wrong. Each was also raised as a ``UserWarning``.
        failures: the cause for each slice or shot, by its number, that failed and is black.
        seconds: the time of the calibration and the recovery.
        device, backend: where and with which kernels it ran.
        facts: the size, the subrate and the like, as ``--json`` reports them.
        has_figure: whether :meth:`save_figure` has anything to draw.
    """

    image: Tensor = field(repr=False)
    error: Tensor | None = field(repr=False)
    config: Config | None = field(repr=False)
    calibration: Calibration
    findings: list[str]
    warnings: list[str]
    failures: dict[int, str]
    seconds: float
    device: str
    backend: str
    facts: dict[str, Any]
    has_figure: bool = field(repr=False)
    _instrument: Instrument = field(repr=False)
    _method: Method = field(repr=False)

    @cached_property
    def scores(self) -> dict[str, float]:
        """PSNR, SSIM and for a picture FSIM, if the true image is known; or else nothing."""
        return self._instrument.scores(self.image.cpu(), self._method)

    @property
    def psnr(self) -> Tensor | None:
        """The PSNR in dB that ``error`` stands for, with one value for each leading index."""
        if self.error is None:
            return None
        squared_errors = (self.error / self._instrument.peak(self.image)).square()
        return -10 * squared_errors.mean((-2, -1)).log10()

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the image as the command does, and return the files that are written.

        The suffix gives the format. A folder gets a PNG that is named after the input.
        """
        inputs = self._instrument.data.files
        output = Path(path)
        if output.is_dir() or str(path).endswith(("/", os.sep)):
            make_folder(output)
            output /= f"{inputs[0].stem if inputs else 'recovered'}.png"
        paths = self._instrument.paths(output)
        with protecting(inputs):
            self._instrument.write(output, self.image.cpu())
        return paths

    def save_error(self, path: str | os.PathLike[str]) -> None:
        """Write ``error``: as it is into ``.npy`` and ``.tif``, and else scaled to be seen."""
        if self.error is None:
            raise ValueError(
                "an error map needs solve(..., check=True), and readings that can tell"
            )
        with protecting(self._instrument.data.files):
            write_error(Path(path), self.error.cpu().numpy())

    def save_figure(self, path: str | os.PathLike[str]) -> None:
        """Draw the original, the start, the result, its error, the atoms and the PSNR's curve."""
        if not self.has_figure:
            raise ValueError("a figure needs solve(..., figure=True), of one picture or slice")
        checks.choice("a figure's suffix", Path(path).suffix.lower(), FIGURE_SUFFIXES)
        with protecting(self._instrument.data.files):
            error = None if self.error is None else self.error.cpu()
            self._instrument.draw(Path(path), self.image.cpu(), error)


def solve(
    data: Acquisition | Tensor,
    op: Operator | None = None,
    size: Size | None = None,
    preset: str | Config | None = None,
    *,
    check: bool = False,
    method: str = "alsb",
    device: str | torch.device = "auto",
    calibration: Calibration | None = None,
    callback: Callback | None = None,
    figure: bool = False,
    backend: str = "auto",
    denoiser: Network | None = None,
    sigma_map: bool = False,
    **changes: Any,
) -> Result:
    """Recover what :func:`load` has read, or the readings y of ``op``, as the command does.

    The units and the noise are found unless they are given. A warning tells if the readings do not
    agree with the operator. No gradient is recorded.

    Args:
        data: an ``Acquisition``; or y, with ``op`` and ``size`` as :func:`recover` takes them.
        preset: a name in ``PRESETS``, by default ``"balanced"``; or a ``Config``.
        check: whether to estimate ``Result.error`` and ``Result.psnr``, by a second recovery.
        method: ``"alsb"``, or a baseline's name.
        device: ``"auto"`` is that of y if it lies on a GPU, and else CUDA if there is one.
        calibration: the units, if all are known.
        callback: as for :func:`recover`. Its iterations count on through all slices or shots.
        figure: whether to keep what ``Result.save_figure`` draws.
        backend, denoiser, sigma_map: as for :func:`recover`.
        changes: settings of the preset, such as ``iterations``; and the options that describe the
            detector, such as ``data_range``, ``noise_std`` and ``offset``. ``noise_std`` may be a
            tensor that broadcasts to y.

    >>> from alsb_torch import BlockCS
    >>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
    >>> result = solve(7 - op(torch.linspace(0, 3, 32).expand(32, 32)), op, preset="fast")
    >>> round(result.calibration.offset), round(float(result.image.max()))
    (7, 3)
    """
    units = {name: changes.pop(name) for name in _UNITS if name in changes}
    if isinstance(op, str | Config) and preset is None:  # solve(data, "best")
        op, preset = None, op
    with recording() as record:
        acquisition = _as_acquisition(data, op, size)
        if device == "auto" and isinstance(data, Tensor) and not data.is_cpu:
            device = data.device
        chosen = choose_method(
            method, preset, changes, devices.find(str(device)), backend, acquisition.options.limits
        )
        if denoiser is not None or sigma_map:
            checks.choice("with a denoiser, method", method, ["alsb"])
            chosen = replace(chosen, denoiser=denoiser, sigma_map=sigma_map)
        noise_stds = None
        if getattr(units.get("noise_std"), "ndim", 0):
            checks.choice("with a noise_std for each reading, method", method, ["alsb"])
            noise_stds = checks.as_tensor("noise_std", units.pop("noise_std"))
            level, _ = noise_and_weights(noise_stds, acquisition.y)
            noise_stds = noise_stds.expand(acquisition.y.shape)
            if isinstance(calibration, Calibration):
                calibration = replace(calibration, noise_std=level)
            else:
                units["noise_std"] = level
        instrument = instrument_for(acquisition, units, calibration)
        instrument.noise_stds = noise_stds
        result = run(instrument, chosen, callback, figure, check=check)
    if isinstance(data, Tensor):
        error = None if result.error is None else result.error.to(data.device)
        result = replace(result, image=result.image.to(data.device), error=error)
    return replace(result, findings=record.findings, warnings=record.warnings)


def _as_acquisition(
    data: Acquisition | Tensor, op: Operator | None, size: Size | None
) -> Acquisition:
    """Return the acquisition that ``solve``'s first three arguments stand for."""
    if isinstance(data, Acquisition):
        if op is not None or size is not None:
            raise TypeError("an Acquisition has its own op and size; leave them out")
        return data
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"solve takes what load returns: solve(load({str(data)!r}))")
    y = checks.as_tensor("y", data, complex_too=True).detach()
    inputs = Inputs(y, op, size, any_count=True)  # type: ignore[arg-type]
    if not len(inputs):
        raise ValueError(f"y must hold at least one image, got shape {tuple(y.shape)}")
    return Acquisition(y, op, inputs.size)  # type: ignore[arg-type]


def choose_method(
    name: str,
    preset: str | Config | None,
    changes: dict[str, Any],
    device: torch.device,
    backend: str,
    limits: Limits,
) -> Method:
    """Return ALSB with a changed preset, or a baseline, which refuses all of ALSB's arguments."""
    checks.choice("method", name, ("alsb", *BASELINES))
    checks.choice("backend", backend, kernels.names())
    for setting in changes:
        if setting not in _SETTINGS:
            hint = "give it to load" if setting in TABLE else "see Config for the settings"
            raise TypeError(f"solve takes no argument {setting!r}; {hint}")
    if name != "alsb":
        given = [*changes, *["preset"] * (preset is not None), *["backend"] * (backend != "auto")]
        if given:
            raise ValueError(f"{flag(given[0])} does not apply to --method {name}")
    if not isinstance(preset, Config):
        preset = checks.choice("preset", preset or "balanced", PRESETS)
    dictionary = changes.get("dictionary")
    if isinstance(dictionary, str | os.PathLike) and dictionary not in DICTIONARIES:
        changes = {**changes, "dictionary": _read_dictionary(Path(dictionary), limits)}
    return Method(name, device, preset, changes, backend)


def _read_dictionary(path: Path, limits: Limits) -> Tensor:
    """Return the ``(atoms, patch_size²)`` dictionary that is a file's only variable."""
    with open_arrays(path, limits.phi, note) as file:
        atoms = torch.from_numpy(file.load(file.only("dictionary"), limits.phi))
        if atoms.ndim > 0:
            limits.phi((len(atoms), len(atoms)))  # the pursuit needs their Gram matrix
        Config(dictionary=atoms, stride=1)  # checks the shape while an error names the file
        return atoms


def instrument_for(
    data: Acquisition, units: dict[str, Any], calibration: Calibration | None = None
) -> Instrument:
    """Return the instrument that solves an acquisition, with what is said of its detector."""
    kind = next(each for each in INSTRUMENTS if each.takes(data))
    given = parse(units)
    if calibration is not None:
        if not isinstance(calibration, Calibration):
            raise TypeError(f"calibration must be a Calibration, got {calibration!r}")
        if given:
            raise ValueError(f"give either calibration, or {' and '.join(given)}")
    Options(**given).warn_of_unused([kind.kind])
    return kind(data, replace(data.options, **given), calibration)


@torch.no_grad()
def run(
    instrument: Instrument,
    method: Method,
    callback: Callback | None = None,
    figure: bool = False,
    *,
    check: bool = False,
) -> Result:
    """Take an acquisition through its instrument's steps. This is the one way to a picture."""
    with recording() as record:
        for line in instrument.data.notes:
            note(line)
        has_figure = figure and instrument.expect_figure()

        def report(progress: Progress) -> bool | None:
            if has_figure:
                instrument.observe(progress)
            return callback(progress) if callback else None

        began = devices.clock(method.device)
        instrument.prepare(method)
        outcome, error, config, failures = recover_parts(instrument, method, report, check)
        seconds = devices.clock(method.device) - began
        image = instrument.finish(outcome.image, method)
        if error is not None and error.shape != image.shape:  # of which only the luma is kept
            error = to_grey(error)[0]
    return Result(
        image=image,
        error=error,
        config=config,
        calibration=instrument.calibration,
        findings=record.findings,
        warnings=record.warnings,
        failures=failures,
        seconds=seconds,
        device=outcome.device,
        backend=outcome.backend,
        facts=instrument.facts,
        _instrument=instrument,
        _method=method,
        has_figure=has_figure,
    )
