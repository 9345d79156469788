"""Finding how a drifting lamp scales the readings.

Ignoring slow shapes removes what a lamp does to the readings' mean. But the lamp also scales their
variation, which holds the picture. ``(y − mean) · (1 + S a)`` undoes that for some amounts a of the
slow shapes S, and is linear in a. So generalised least squares finds them.
"""

import math

import torch

from ...solvers.repair import lamp_shapes
from ..model import DenseModel
from .evidence import CONVINCING
from .fault_model import FaultModel

_SHAPES = (2, 4, 8)  # the numbers of them that are tried


def find_lamp(run: FaultModel) -> tuple[float, ...]:
    """Return the amounts a, or none if they do not make the readings convincingly likelier."""
    model = run.model
    if not (isinstance(model, DenseModel) and model.can_predict):
        return ()
    numbers, _, trusted = run.pair()
    variation = run.y[numbers] - run.y[numbers][trusted].mean(0)

    # For each series, the Gram matrix under the model of its variation times 1 and each shape.
    shapes = lamp_shapes(run.patterns, max(_SHAPES))
    shapes = shapes - shapes[trusted].mean(0)  # or a gain could shrink all the readings that count
    factors = torch.cat([torch.ones_like(shapes[:, :1]), shapes], 1)
    columns = variation[:, :, None] * factors[:, None]
    fit = model.regress(columns.flatten(1), trusted, run.hypothesis)
    rest = fit.rest.view(columns.shape)
    grams = torch.einsum("msi,msj->sij", rest, fit.weighted_rest.reshape(columns.shape))
    grams = grams[grams[:, 0, 0] > 0]
    if not len(grams):
        return ()
    gram = (grams / grams[:, :1, :1]).mean(0)

    degrees = run.patterns - len(fit.amounts)
    best: tuple[float, ...] = ()
    best_nats = float(CONVINCING)
    for count in _SHAPES:
        own = slice(1, count + 1)
        amounts = -torch.linalg.pinv(gram[own, own], hermitian=True) @ gram[own, 0]
        energy_left = max(1 + float(amounts @ gram[own, 0]), 1e-12)
        nats = -degrees / 2 * math.log(energy_left) - count  # each shape costs a nat
        is_physical = bool((shapes[trusted, :count] @ amounts).abs().max() < 1)
        if is_physical and nats > best_nats:
            best = tuple(amounts.tolist())
            best_nats = nats
    return best
