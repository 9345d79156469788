"""Calibrating readings as far as the user and the file leave it open, and saying what was found."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ...calibration.detector import PLAIN_DETECTOR, Known, Survey, survey
from ...calibration.exposure import usual_white
from ...calibration.noise_floor import LEAST_NOISE
from ...methods import Method, check_single_range
from ...notes import note
from ...operators.contract import Readings
from ...solvers.units import Calibration
from ...solvers.weights import without_clipped
from ..acquisition import Acquisition
from ..options import Options
from ..single_pixel.run_findings import fault_findings, trust_finding


def known_calibration(data: Acquisition, options: Options) -> Known:
    """Return the part of the calibration that need not be found.

    An option decides if it is given, and ``auto`` leaves the value open. Without the option, a
    measurement file of our own decides.
    """
    fields: dict[str, Any] = {}
    if data.calibration is not None:
        fields = {"white": data.calibration.white, "noise_std": data.calibration.noise_std}
        fields |= PLAIN_DETECTOR
    given = {
        "black": options.black,
        "white": options.data_range,
        "noise_std": options.noise_std,
        "offset": options.offset,
        "sign": {"positive": 1, "negative": -1, None: None}[options.polarity],
        "lag": options.lag,
        "left_out": options.leave_out,
        "drift": options.drift,
    }
    for name, value in given.items():
        if value is not None:
            fields[name] = None if value == "auto" else value
    is_foreign = data.calibration is None
    return Known(
        **fields,
        keeps_clipped=bool(options.keep_clipped),
        seeks_explained=is_foreign,
        most_noise=data.most_noise,
    )


def calibrate(data: Acquisition, known: Known, method: Method) -> Survey:
    """Find what is not known, on the method's device, and note each finding.

    All channels and frames are taken to share one detector.
    """
    check_single_range(float(data.y.abs().nan_to_num(posinf=0).max()) or 1.0)

    def calibrate_on(device: torch.device, backend: str) -> Survey:
        (readings,) = data.inputs.split(1, device)
        missing = int(readings.y.isnan().sum())
        if missing:
            note(f"dropped: {missing} of the {readings.y.numel()} readings are missing (NaN)")
        found = survey(readings, known, backend, partial(usual_white, data.op))
        for line in fault_findings(found.calibration, known):
            note(line)
        if known.offset is None:
            note(_offset_finding(found))
        if known.sign is None:
            note(_sign_finding(found))
        if not found.sees_level:
            note("undecided: Phi is blind to a block's mean, so the brightness is arbitrary")
        if known.white is None:
            note(_range_finding(found.calibration))
        if known.noise_std is None:
            _note_noise(found.calibration, readings.sampling.gain)
        if known.seeks_explained and not found.doubt:
            note(trust_finding(found))
        return found

    return method.in_double(calibrate_on)


def check_model(data: Acquisition, units: Calibration, method: Method) -> None:
    """Warn if readings whose calibration is stated do not agree with their operator."""

    def check_on(device: torch.device, backend: str) -> None:
        ((sampling, y),) = data.inputs.split(1, device)
        # The model of one large block would cost more than its recovery; its spectrum is tested.
        known = replace(Known.all_of(units), seeks_explained=y.numel() > y.shape[-1])
        survey(Readings(sampling, without_clipped(y, units)), known, backend)

    method.in_double(check_on)


def _offset_finding(found: Survey) -> str:
    """Return the line about the constant that is in every reading."""
    if not found.sees_offset:
        return (
            "undecided: every mask passes the same light, so an offset in the readings would look "
            "like brightness; give --offset if there is one"
        )
    offset = found.calibration.offset
    amount = f"an offset of {offset:.6g}, now removed" if offset else "no offset"
    return f"inferred: the readings have {amount} (--offset)"


def _sign_finding(found: Survey) -> str:
    """Return the line about the sign of the detector's gain."""
    if not found.sees_sign:
        return (
            "undecided: the picture has values of both signs, so the gain is taken to be positive; "
            "if it comes out as a negative, give --polarity negative"
        )
    polarity = "positive" if found.calibration.sign > 0 else "negative, now turned round"
    return f"inferred: the gain is {polarity} (--polarity)"


def _range_finding(calibration: Calibration) -> str:
    """Return the line about black and white."""
    if calibration.bounded:
        white = f"{calibration.white:.5g}"
    else:
        white = f"no more than about {calibration.white:.2g}"
    return f"inferred: pixels run from {calibration.black:.3g} to {white} (--black, --data-range)"


def _note_noise(calibration: Calibration, gain: float) -> None:
    """Note the noise in y's units and in grey levels: ``255 · noise_std / (data_range · gain)``."""
    grey_levels = 255 * calibration.noise_std / (calibration.data_range * gain)
    if grey_levels < 255 * LEAST_NOISE:
        amount = "negligible"
    else:
        amount = f"about {calibration.noise_std:.2g}, or {grey_levels:.2g} grey levels"
    note(f"inferred: the noise is {amount} (--noise-std)")
