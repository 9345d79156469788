"""Readings through cosine fringes at three or four phases, as a picture's Fourier coefficients.

The fringe of row r and column c of an unshifted spectrum is, at the phase φ,
``(1 + cos(2π (r·i / H + c·j / W) + φ)) / 2``. With P evenly spaced phases, its readings give
``fft2(x)[r, c] = 4 / P · Σ y_φ · exp(iφ)``. An offset cancels in that sum. The plain sum ``Σ y_φ``
is the same for all fringes but for noise, which shows how the readings are laid out.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ...formats.arrays import Array
from ...formats.guards import Note, describe
from ...operators.contract import Size
from ...operators.fourier import FourierCS
from ..acquisition import Acquisition
from ..options import Options
from .missing import fill_missing
from .series import holds_frames, split_frames

_PHASE_COUNTS = (3, 4)
_PHASE_STEP = 30  # degrees; the first phase is taken to be a multiple of this


def infer_from_fringes(
    y: Array,
    frequencies: Array,
    *,
    columns: Sequence[str],
    options: Options,
    note: Note,
) -> Acquisition:
    """Return the acquisition of real readings of fringes with these ``(K, 2)`` frequencies.

    Args:
        columns: the headers, if y is a table.
    """
    size = options.required_size()
    places = _checked_places(frequencies, size)
    series = _as_series(y, len(places), options)
    has_frames = holds_frames(len(series), options, note, columns)
    options.limits.samples((len(series), *size))
    y, layout = _by_fringe_and_phase(series, len(places))
    phase_count = y.shape[2]
    note(f"inferred: y holds {len(places)} fringes at {phase_count} phases, {layout}")
    note(
        "undecided: the phase is taken to rise from one reading to the next; if it fell, the "
        "picture is turned by 180 degrees"
    )

    scale = 4 / phase_count / math.sqrt(math.prod(size))  # to the orthonormal transform
    phases = 2 * np.pi * np.arange(phase_count) / phase_count
    coefficients = scale * y @ np.exp(1j * phases)
    coefficients = _with_real_mean(coefficients, places, note)
    spectra, mask = _symmetric_spectra(coefficients, places, size)
    # A coefficient and its mirror image share their noise, which weighs as √2 times as much would.
    most_noise = math.sqrt(2) * scale * _scatter(y) if len(places) > 1 else math.inf
    op = FourierCS(torch.from_numpy(mask))
    return Acquisition(
        torch.from_numpy(spectra), op, size, most_noise=most_noise, has_frames=has_frames
    )


def _checked_places(frequencies: Array, size: Size) -> Array:
    """Return the ``(K, 2)`` rows and columns in the spectrum. Negative ones count from the end."""
    if (frequencies % 1).any():
        raise ValueError(
            "the frequencies must be whole numbers of periods over the height and over the width"
        )
    if (abs(frequencies) >= size).any():
        row, column = abs(frequencies).max(0)
        raise ValueError(
            f"the frequencies reach row {row:g} and column {column:g}, which a spectrum of --size "
            f"{describe(size)} does not hold; they count from 0"
        )
    return frequencies.astype(np.int64) % size


def _as_series(y: Array, fringe_count: int, options: Options) -> Array:
    """Return ``(series, ...)``, with the K·P readings of each colour or frame."""
    y = y.squeeze().astype(float)
    lengths = [fringe_count * phase_count for phase_count in _PHASE_COUNTS]
    has_lists = y.ndim == 2 and max(y.shape) in lengths
    series = split_frames(y, options.frames or (min(y.shape) if has_lists else 1))
    one = series[0]
    is_table = one.ndim == 2 and fringe_count in one.shape
    if one.size not in lengths or not (one.ndim == 1 or is_table):
        raise ValueError(
            f"y is {describe(y.shape)}, but {fringe_count} frequencies need {lengths[0]} "
            f"readings at three phases, or {lengths[1]} at four; for many pictures, give --frames"
        )
    return series


def _by_fringe_and_phase(series: Array, fringe_count: int) -> tuple[Array, str]:
    """Return the readings as ``(series, K, P)`` with rising phases, and how they were laid out.

    The right layout has the steadiest sums over all phases, and over opposite ones.
    """
    layouts = {
        "fringe after fringe": series.reshape(len(series), fringe_count, -1),
        "phase after phase": series.reshape(len(series), -1, fringe_count).swapaxes(1, 2),
    }
    layout, y = min(layouts.items(), key=lambda item: _scatter(item[1]))
    if y.shape[2] == 4 and _scatter(y[..., [0, 1]]) < _scatter(y[..., [0, 2]]):
        return y[..., [0, 2, 1, 3]], f"{layout}, with opposite phases in turn"
    return y, layout


def _scatter(y: Array) -> float:
    """Return the standard deviation of ``Σ y_φ`` over the fringes, pooled over the series."""
    return float(fill_missing(y.sum(2)).var(1).mean() ** 0.5)


def _with_real_mean(coefficients: Array, places: Array, note: Note) -> Array:
    """Turn ``(series, K)`` coefficients so that the zero frequency's is real, as it must be.

    That allows for a first phase other than 0. Its sign is left to calibration. If that coefficient
    is missing, nothing is turned.
    """
    is_mean = ~places.any(1)
    if np.isnan(coefficients[:, is_mean]).any():
        return coefficients
    strengths = np.nan_to_num(abs(coefficients)).mean(0)
    if strengths[is_mean].sum() < strengths.max() / 2:
        row, column = places[strengths.argmax()]
        note(
            f"warning: the strongest fringe is at row {row} and column {column}, and not at 0 and "
            "0. The picture is wrong unless the frequencies are unshifted, count from 0, and are "
            "in the order of the readings"
        )
        return coefficients
    angle = np.angle(coefficients[:, is_mean].sum(), deg=True)
    first_phase = -_PHASE_STEP * round(angle / _PHASE_STEP)
    if first_phase % 180 == 0:
        return coefficients
    note(f"inferred: the first phase is {first_phase} degrees")
    return coefficients * np.exp(1j * math.radians(first_phase))


def _symmetric_spectra(coefficients: Array, places: Array, size: Size) -> tuple[Array, Array]:
    """Return the spectra ``(series, H, W)`` of real pictures, and the mask of what is known.

    Each coefficient also gives its conjugate at the opposite frequency. Repeats are averaged.
    """
    both_places = np.concatenate([places, -places % size])
    both_coefficients = np.concatenate([coefficients, coefficients.conj()], 1)
    rows, columns = both_places.T
    counts = np.zeros(size)
    np.add.at(counts, (rows, columns), 1)
    sums = np.zeros((len(coefficients), *size), complex)
    for spectrum, values in zip(sums, both_coefficients, strict=True):
        np.add.at(spectrum, (rows, columns), values)
    return sums / np.maximum(counts, 1), counts > 0
