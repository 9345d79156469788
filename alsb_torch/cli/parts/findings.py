"""Calibrating a file as far as the flags and the file leave it open, and saying what was found."""

import argparse
from functools import partial
from typing import Any

import torch

from ...calibration.detector import PLAIN_DETECTOR, Known, Survey, survey
from ...calibration.exposure import usual_white
from ...calibration.noise_floor import LEAST_NOISE
from ...evaluation.methods import Method
from ...formats.guards import Note
from ...instruments.acquisition import Acquisition
from ...instruments.measurements import MeasurementFile
from ...operators.contract import Readings
from ...runtime.memory import with_cpu_fallback
from ...solvers.repair import bind_run
from ...solvers.units import Calibration
from .run_findings import fault_findings, trust_finding

# More noise than this, in grey levels of 255, more likely means that y does not belong to Φ.
_IMPLAUSIBLE_NOISE = 35
_SIGNS = {"positive": 1, "negative": -1}


def known_calibration(args: argparse.Namespace, acquisition: Acquisition, is_image: bool) -> Known:
    """Return the part of the calibration that need not be found.

    A flag decides if it is given, and ``auto`` leaves the value open. Without the flag, a
    measurement file of our own decides.
    """
    stated: dict[str, Any] = {}
    if isinstance(acquisition, MeasurementFile):
        stated["white"] = acquisition.data_range
        stated["noise_std"] = acquisition.noise_std
        stated |= PLAIN_DETECTOR

    flags = {
        "black": args.black,
        "white": args.data_range,
        "noise_std": args.noise_std,
        "offset": args.offset,
        "sign": _SIGNS.get(args.polarity),
        "lag": args.lag,
        "left_out": args.leave_out,
        "drift": args.drift,
    }
    if is_image and args.data_range != "auto":
        del flags["white"]  # it gave the white of the stored pixels, and sampling has used it
    for name, value in flags.items():
        if value == "auto":
            stated[name] = None
        elif value is not None:
            stated[name] = value
    is_foreign = not isinstance(acquisition, MeasurementFile)
    return Known(**stated, checks=is_foreign, most_noise=acquisition.most_noise)


def calibrate(acquisition: Acquisition, known: Known, method: Method, note: Note) -> Survey:
    """Find what is not known, on the method's device, and note each finding.

    The channels of a colour picture are taken to share one detector.
    """
    op = acquisition.op

    def calibrate_on(device: torch.device, backend: str) -> Survey:
        bound, _ = bind_run(op, acquisition.y.to(device), acquisition.size)
        readings = Readings(bound.sampling.near(bound.y), bound.y)
        found = survey(readings, known, backend, partial(usual_white, op))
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
            _note_noise(found.calibration, readings.sampling.gain, note)
        if known.checks:
            note(trust_finding(found))
        return found

    return with_cpu_fallback(calibrate_on, method.float64_device, method.backend)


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


def _note_noise(calibration: Calibration, gain: float, note: Note) -> None:
    """Note the noise in y's units and in grey levels: ``255 · noise_std / (data_range · gain)``."""
    grey_levels = 255 * calibration.noise_std / (calibration.data_range * gain)
    if grey_levels < 255 * LEAST_NOISE:
        amount = "negligible"
    else:
        amount = f"about {calibration.noise_std:.2g}, or {grey_levels:.2g} grey levels"
    note(f"inferred: the noise is {amount} (--noise-std)")
    if grey_levels > _IMPLAUSIBLE_NOISE:
        note(
            "warning: the readings look mostly like noise. Check that they belong to these "
            "masks, in this order, and that none is missing at the start"
        )
