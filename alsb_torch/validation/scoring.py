"""``validate``: the score of any method on held-out readings."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import checks
from ..calibration.holdout import held_out
from ..methods import checked_image
from ..operators.contract import Operator, Readings, Size, others
from ..runtime.precision import convert, to_double, working_dtype
from ..solvers.inputs import Inputs

_ONE_IN = 12  # readings is held out; with more, the recovery is less like that from all of them
_ONE_IN_BUNDLES = 6  # as a scan may have only forty lines, of which the innermost few count most


def choose_held(readings: Readings, op: Operator) -> Tensor:
    """Return the indices of the readings to hold out, along the last axis. They may be none."""
    bundles = op.bundles()
    one_in = _ONE_IN if bundles is None else _ONE_IN_BUNDLES
    return held_out(readings, one_in=one_in, bundles=bundles)


def validate(
    method: Callable[[Tensor, Operator, Size], Tensor],
    y: Tensor,
    op: Operator,
    size: Size | None = None,
    *,
    data_range: float = 1.0,
) -> Tensor:
    """Return the PSNR with which a method predicts readings that it is not given.

    A twelfth of the readings are held out, the same for every method. The method gets the others,
    with an operator that has only those. The score includes the noise of the held-out readings, so
    it lies below the picture's PSNR; what counts is which method scores higher.

    Args:
        method: ``(y, op, size) -> image``. An offset or a negative gain that it has taken out of
            the readings is allowed for.
        y, op, size: as for :func:`recover`.
        data_range: the value of white.

    Returns:
        One score in dB for each image. Channels or frames that are measured together share one.

    >>> from alsb_torch import BlockCS, recover
    >>> op = BlockCS.gaussian(subrate=0.5, block_size=8)
    >>> y = op(torch.linspace(0, 1, 32).expand(32, 32))
    >>> bool(validate(recover, y, op) > validate(lambda y, op, size: op.adjoint(y), y, op) + 20)
    True
    """
    if not callable(method):
        raise TypeError(f"method must be a function (y, op, size) -> image, got {method!r}")
    white = checks.number("data_range", data_range, positive=True)
    y = checks.as_tensor("y", y, complex_too=True).detach()
    inputs = Inputs(y, op, size)
    sampling, readings = inputs.readings
    held = choose_held(inputs.readings, op)
    if not len(held):
        raise ValueError("none of these readings can be held out: they are too few, or all coarse")

    kept_op, kept_y = op.without(held, y)
    image = checked_image(method(kept_y, kept_op, inputs.size), (*inputs.leading, *inputs.size))
    images = convert(inputs.as_batch(image.detach()), readings.to(working_dtype(readings)))
    predictions = to_double(sampling.measure(images))
    misses = _misses(to_double(readings), predictions, held.to(predictions.device))
    errors = misses.square().flatten(1).nanmean(1) / (white * sampling.gain) ** 2
    scores = convert(-10 * errors.log10(), images)
    has_channel_axis = len(scores) < math.prod(inputs.leading)
    return scores.reshape(inputs.leading[:-1] if has_channel_axis else inputs.leading)


def _misses(y: Tensor, predictions: Tensor, held: Tensor) -> Tensor:
    """Return the held-out readings' misses, with the sign and the offset that fit the rest."""
    kept = others(held, y.shape[-1])
    candidates = []
    spreads = []
    for sign in (1, -1):
        misses = y - sign * predictions
        of_kept = misses.index_select(-1, kept).flatten(1)
        offsets = of_kept.nanmean(1, keepdim=True)
        spreads.append((of_kept - offsets).square().nanmean(1, keepdim=True))
        candidates.append(misses.index_select(-1, held).flatten(1) - offsets)
    return torch.where(spreads[0] <= spreads[1], candidates[0], candidates[1])
