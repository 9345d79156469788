"""Finding the lag, the bad readings and the drift under which readings predict each other best."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...operators.contract import Readings
from ...runtime.precision import to_double, working_dtype
from ...solvers.repair import SHORTEST_RUN, flags, repair, with_steady_lamp
from ...solvers.units import Calibration
from ..covariances import model_of
from ..model import Hypothesis, Model
from .back_projection import slopes, variation
from .bad_readings import find_bad_readings
from .evidence import CONVINCING, HeldOutScore, explained_share
from .fault_model import FaultModel
from .lag import find_lag
from .lamp import find_lamp
from .suspects import find_suspects, flag_groups

# The values that are tried for each setting of a ``Hypothesis``.
_NOISES = (1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)
_STEEPNESSES = (0.7, 1.0, 1.4)
_DRIFTS = (2, 4, 8, 16, 32)
_READINGS_A_SHAPE = 16  # at least, or a drift would take much of the picture with it
_MOST_SERIES = 32  # blocks, channels or frames that are enough to judge by


class Faults(NamedTuple):
    """A run's faults, as ``Calibration`` defines them. None stands for one that is to be found."""

    lag: int | None = None
    left_out: tuple[int, ...] | None = None
    drift: int | None = None


class RunSurvey(NamedTuple):
    """What the model says of a run.

    Attributes:
        faults: a calibration that has only those.
        model: None if nothing was asked of it.
        hypothesis: its settings, under which the readings predict each other best.
        explained: the share of the readings' variance that leave-one-out predictions explain, or
            None if they cannot tell.
    """

    faults: Calibration
    model: Model | None = None
    hypothesis: Hypothesis = Hypothesis()
    explained: float | None = None


def survey_run(readings: Readings, given: Faults, needs_model: bool = False) -> RunSurvey:
    """Find the faults that are not given. If all are, the model is fitted only if it is needed."""
    sampling, y = readings
    count = y.shape[-1]
    surplus = 0 if sampling.run_length is None else count - sampling.run_length

    def as_calibration(faults: Faults) -> Calibration:
        return Calibration(
            lag=faults.lag or 0,
            surplus=surplus,
            left_out=faults.left_out or (),
            drift=faults.drift or 0,
        )

    if sampling.run_length is None or not (needs_model or None in given):
        return RunSurvey(as_calibration(given))
    if any(given):
        repair(readings, as_calibration(given))  # refuses those that do not fit the run
    model = model_of(sampling, y.new_empty(0, dtype=working_dtype(y)))
    if count < SHORTEST_RUN:
        return RunSurvey(as_calibration(given), model, Hypothesis(drift=given.drift or 0))
    series = y.detach().flatten(0, -2)
    series = series[:: math.ceil(len(series) / _MOST_SERIES)]
    run = _find_faults(to_double(series).cpu().T, model, given)
    left_out = tuple(run.doubted.nonzero()[:, 0].tolist())
    faults = as_calibration(Faults(run.lag, left_out, run.hypothesis.drift))
    lamp = () if given.drift == 0 else find_lamp(run)
    if lamp:
        faults = replace(faults, lamp=lamp)
        run = _fit_spectrum(replace(run, y=with_steady_lamp(run.y.T, faults).T))
    return RunSurvey(
        faults=faults,
        model=model,
        hypothesis=run.hypothesis,
        explained=max(explained_share(run), 0.0) if model.can_predict else None,
    )


def _find_faults(y: Tensor, model: Model, given: Faults) -> FaultModel:
    """Explain ``(readings, series)``: first their lag, then noise, bad readings and drift."""
    count = len(y)
    suspects = find_suspects(y)
    left_out = flags(count, given.left_out or ())
    doubted = flag_groups(count, suspects.groups) | left_out
    drifts = [shapes for shapes in _DRIFTS if shapes * _READINGS_A_SHAPE <= count]
    # Until the drift is known, a little of it is allowed for.
    drift = max(drifts[:3], default=0) if given.drift is None else given.drift
    run = FaultModel(y, model, given.lag or 0, doubted, Hypothesis(drift=drift))

    if given.lag is None:
        lag = find_lag(run)
        if lag is None and count != run.patterns:
            raise ValueError(
                f"y has {count} readings for {run.patterns} masks, and does not show which "
                "belongs to which. If these are the right masks, give the lag (--lag): 0 if both "
                "begin together"
            )
        run = replace(run, lag=lag or 0)
    run = _fit_spectrum(run)
    if given.left_out is None:
        left_out = find_bad_readings(run, suspects)
    run = replace(run, doubted=left_out)
    return _find_drift(run, drifts) if given.drift is None else run


def _best(run: FaultModel, setting: str, values: Iterable[float]) -> FaultModel:
    """Return the run with the value of one setting under which it is predicted best."""
    tried = (run.assuming(**{setting: value}) for value in values)
    return max(tried, key=lambda each: HeldOutScore(each).nats)


def _fit_spectrum(run: FaultModel) -> FaultModel:
    """Return the run with the noise, and then the steepness, that predict best."""
    run = _best(run, "noise", _NOISES)
    return _best(run, "steepness", _STEEPNESSES)


def _find_drift(run: FaultModel, drifts: list[int]) -> FaultModel:
    """Return the run with the best of these numbers of shapes, or with none if that will do."""
    steady = run.assuming(drift=0)
    drifting = _best(run, "drift", [0, *drifts])
    with_drift = HeldOutScore(drifting)
    if with_drift.nats < HeldOutScore(steady).nats + CONVINCING:
        return steady
    steady = _fit_spectrum(steady)  # so far, its settings were those for a drift
    without_drift = HeldOutScore(steady)
    gain = with_drift.nats - without_drift.nats
    if run.model.can_predict:  # then the residuals are correlated, and their nats scatter more
        return drifting if gain > 2 * CONVINCING else steady
    _, _, trusted = run.pair()
    before = variation(slopes(without_drift.detrended * trusted[:, None], run.model))
    after = variation(slopes(with_drift.detrended * trusted[:, None], run.model))
    return drifting if gain > CONVINCING and after < before else steady
