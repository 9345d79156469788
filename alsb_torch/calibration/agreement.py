"""The check of the model: do the readings agree with the operator, beyond their noise?

Readings that belong to their operator predict each other, since they show one picture. Masks are
tested so directly, each reading held out in turn. An operator that has no matrix shows the same
more cheaply, in the spectrum of ``Aᵀy``. Some mistakes still predict well, and show only beside the
other reading of the data: those are tested where they are known.

Each function returns a warning with the likely cause and its remedy, or None.
"""

import torch
from torch import Tensor

from ..operators.contract import Readings
from ..operators.noise import white_noise
from ..runtime.precision import to_double
from ..solvers.units import flat_response
from .pattern_order import roughness
from .rings import RINGS, in_rings, ring_energies
from .runs.evidence import LEAST_EXPLAINED
from .sketch import LEAST_RESPONSE, root_mean_square
from .snapshot import Unmasked

_COMPLETE = 0.9  # the density of readings from which a ring of frequencies counts as measured
_BAND = 0.1  # the share of the frequencies in the band that is tested
# In it, a picture's power exceeds that beyond by at least this share of the latter,
_LEAST_RISE = 1.0
_FALL = 10  # unless noise leaves less: so many times less than the last complete ring's excess
_EVIDENCE = 2  # standard errors

_FEWEST_PATTERNS = 1000  # with fewer, a noisy picture may look like none
_SIGN_DRAWS = 4
_LEAST_COHERENCE = 0.015  # in log total variation; a clean photograph has 0.1 to 1

# Coil maps are wrong if the best image misses the readings by more than their noise, and by more
# than this share of them. ESPIRiT's own maps miss by 2 to 3 %.
_MOST_MISFIT = 0.05


def doubt_of_prediction(explained: float) -> str | None:
    """Judge the share of their variation that readings through masks explain of each other."""
    if explained >= LEAST_EXPLAINED:
        return None
    return (
        f"the picture explains {100 * explained:.0f} % of held-out readings' variation, so it is "
        "probably wrong. The likely causes, in order: these are other masks than were shown, such "
        "as from another seed, or in another order; readings are missing within the run, or the "
        "lag is long (--lag); another column holds the signal (--column); the masks are folded "
        "wrongly (--block-shape, --phi-layout); the scene is blank, or noise drowns it"
    )


def doubt_of_detail(readings: Readings, offset: float, is_hadamard: bool = False) -> str | None:
    """Judge whether ``Aᵀy`` shows a picture, for the middle image's y less its flat part."""
    sampling, y = readings
    y = to_double(y[len(y) // 2, None]) - offset
    flat = flat_response(sampling, y)
    brightness = (y * flat).sum() / flat.square().sum().clamp(min=torch.finfo(y.dtype).tiny)
    rest = y - brightness * flat
    scale = root_mean_square(rest)
    if scale <= LEAST_RESPONSE * root_mean_square(y):  # a flat picture
        return None
    like = torch.empty(0, dtype=torch.float32, device=readings.y.device)
    detail = Readings(sampling, (rest / scale).to(like))
    if is_hadamard:
        return _NO_PICTURE if _is_incoherent(detail) else None
    return _doubt_of_spectrum(detail)


def _is_incoherent(detail: Readings) -> bool:
    """Tell whether patterns add up to no smoother a picture than with random signs.

    The spectrum cannot tell that: in a wrong ordering of Hadamard patterns the coarse ones may
    still be the strong ones, and a right one may take fine patterns first.
    """
    sampling, y = detail
    if y.shape[-1] < _FEWEST_PATTERNS:
        return False
    with_random_signs = y * white_noise((_SIGN_DRAWS, y.shape[-1]), y).sign()
    roughnesses = roughness(sampling.spread(torch.cat([y, with_random_signs])))
    return float(roughnesses[1:].mean() - roughnesses[0]) < _LEAST_COHERENCE


def _doubt_of_spectrum(detail: Readings) -> str | None:
    """Judge whether the power of ``Aᵀy`` falls with the frequency, as that of a picture does.

    Where A measures a share d of a ring, ``Aᵀy`` has d times the picture's power there, on a floor
    that is the same in all rings. Under another operator than the true one, only the floor is left.
    The band that is tested is the lowest that A does not measure completely.
    """
    sampling, y = detail
    white = white_noise((sampling.channels, *sampling.size), y)
    spread = sampling.spread(torch.cat([y, sampling.measure(white) / sampling.gain]))
    images = torch.cat([spread / sampling.gain, white]).unflatten(0, (3, -1))
    powers, responses, whites = ring_energies(images)
    counts = in_rings(torch.ones(sampling.size, dtype=torch.float64, device="cpu"))

    def power(rings: slice) -> float:
        return float(powers[rings].sum() / responses[rings].sum())

    def density(rings: slice) -> float:
        return float(responses[rings].sum() / whites[rings].sum())

    complete = int((responses >= _COMPLETE * whites).cumprod(0).sum())
    first = complete + 1 if complete > 1 else 0  # the next ring may be half complete
    end = first + 1 + int((counts[first:].cumsum(0) < _BAND * counts.sum()).sum())
    band = slice(first, end)
    beyond = slice(end, RINGS)

    inner, outer = slice(0, RINGS // 3), slice(2 * RINGS // 3, RINGS)
    if sampling.signal.family == "kspace":
        is_reversed = power(outer) > 2 * power(inner) and counts[inner].sum() > RINGS
        return _NOT_CENTRED if is_reversed else None
    if not density(beyond) > density(band) / 2:  # the floor does not show
        return None
    by_chance = _EVIDENCE * float(2 / counts[band].sum()) ** 0.5
    rise = _LEAST_RISE
    if first:
        rise = min(rise, (power(slice(complete - 1, complete)) / power(beyond) - 1) / _FALL)
    would_show = density(band) * rise > by_chance
    shows = power(band) / power(beyond) > 1 + by_chance
    return _NO_PICTURE if would_show and not shows else None


_NOT_CENTRED = (
    "this k-space has more power at its rim than in its middle, so it is probably not centred, and "
    "the picture is wrong. Shift k-space and its mask with torch.fft.fftshift, or give --centre"
)
_NO_PICTURE = (
    "through this operator the readings look like noise, so the picture is probably wrong. The "
    "likely causes, in order: another seed, subrate or ordering made them (--seed, --subrate, "
    "--ordering); some are missing at the start (--lag); the scene is blank, or noise drowns it"
)


def share_of_misfit(readings: Readings, misfit: float, noise_std: float) -> float:
    """Return the share of the signal that the least-squares image misses, or 0 if it is usual."""
    share = misfit / (root_mean_square(to_double(readings.y)) or 1.0)
    return share if misfit > noise_std and share > _MOST_MISFIT else 0.0


def doubt_of_maps(share: float) -> str | None:
    """Return the warning for a :func:`share_of_misfit` that is not 0."""
    if not share:
        return None
    return (
        f"no image fits these readings: the best one misses {share:.0%} of the signal, so the "
        "picture may be wrong. Coil maps that were given may be conjugated, transposed, shifted or "
        "in another order of coils; from_kspace takes them from the data. Or the object has moved, "
        "or is wider than the field of view, or its trajectory is wrong; or these are slices and "
        "not coils (--coil-axis none)"
    )


def doubt_of_zero(shift: float, masks: Tensor) -> str | None:
    """Judge the constant that the masks would need in every entry, to fit all blocks alike."""
    if not shift or abs(shift) <= float(masks.float().std()) / 2:
        return None
    low, high = (float(value) for value in masks.aminmax())
    cause = "Phi's zero is not the masks' zero"
    if ((masks == low) | (masks == high)).all():
        causes = {
            -low: "the masks were 0 and 1, and not ±1",
            -(low + high) / 2: "the masks were ±1, or the readings are differences",
            -high: "the masks were inverted, with 0 and 1 exchanged",
        }
        shift = min(causes, key=lambda each: abs(each - shift) if each else torch.inf)
        cause = causes[shift]
    return (
        f"the blocks' brightness does not fit these masks, so the picture is probably wrong: it "
        f"seems that {cause}. Add {shift:.3g} to Phi (--phi-offset {shift:.3g})"
    )


def doubt_of_shot(found: Unmasked, offset: float) -> str | None:
    """Judge what a snapshot holds that its masks do not modulate, if this offset is taken out."""
    if found.frames:
        return (
            f"the light of {abs(found.frames):.1f} frames does not follow these masks, so the clip "
            "is probably wrong. If that is about one frame, the masks are one short, or a step "
            "early or late. If more, they may be another camera's, or transposed, shifted, "
            "inverted, or ±1 in place of 0 and 1. Give the right ones (--mask)"
        )
    if abs(found.dark_level - offset) > abs(found.dark_level) / 2 > 0:
        return f"the shot's dark level spoils the clip; give --offset {found.dark_level:.4g}"
    return None
