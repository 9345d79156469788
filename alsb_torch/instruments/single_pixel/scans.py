"""A scan that skips pixels: a y with the picture's shape, and a mask of the pixels that it took."""

import numpy as np
import torch

from ...calibration.hot_pixels import find_hot_pixels
from ...formats.arrays import Array, ArrayFile
from ...formats.guards import Note, describe
from ...operators.pixels import PixelCS
from ..acquisition import Acquisition
from ..operators import read_mask
from ..options import Options
from ..selection import select_scan, select_y
from .missing import fill_missing
from .series import as_planes, holds_frames

_SHORTEST_SIDE = 8  # pixels; in smaller arrays, zeros may coincide by chance


def find_scan(file: ArrayFile, options: Options) -> Acquisition | None:
    """Return the scan in a file whose operator was not named, or None if it holds none.

    It holds one if it has a mask of two values, and a y of that shape, or a stack of such, which is
    zero or NaN wherever the mask is zero. No readings through a matrix look like that.
    """
    names = select_scan(file, options)
    if names is None:
        return None
    y_name, mask_name = names
    if min(file.variables[mask_name].shape) < _SHORTEST_SIDE:
        return None
    mask = file.load(mask_name, options.limits.phi)
    is_taken = mask != 0
    if is_taken.all() or not is_taken.any() or np.ptp(mask[is_taken]) > 0:
        return None
    y = as_planes(file.load(y_name, options.limits.samples, missing_too=True), mask.shape)
    if y is None:
        return None
    signal = np.nan_to_num(y)
    if signal[:, ~is_taken].any() or not signal.any():
        return None
    options.limits.image(mask.shape)
    file.note(
        f"inferred: {y_name!r} is a scan of the {is_taken.mean():.0%} of the pixels that "
        f"{mask_name!r} marks (--operator)"
    )
    return _acquisition(y, is_taken, options=options, note=file.note)


def infer_scan(file: ArrayFile, options: Options) -> Acquisition:
    """Return the scan in a file that is said to hold one.

    The mask is in the file ``options.mask``, or beside y. Without one, y's zeros were not measured.
    With one, y may also list just the measured pixels, in the order in which its program flattens.
    """
    names = None if options.mask is not None else select_scan(file, options)
    y_name = select_y(file, options) if names is None else names[0]
    y = file.load(y_name, options.limits.samples, missing_too=True)
    if options.mask is not None:
        mask = read_mask(options, file.note)
    elif names is not None:
        mask = file.load(names[1], options.limits.image)
    elif y.ndim == 2 and min(y.shape) > 1:
        options.limits.image(y.shape)
        mask = np.nan_to_num(y) != 0
        file.note(f"inferred: the {mask.mean():.0%} of y that are not zero were measured (--mask)")
    else:
        raise ValueError(f"y ({describe(y.shape)}) is not one picture; give its --mask FILE")
    is_taken = PixelCS(torch.from_numpy(mask)).mask.numpy()

    planes = as_planes(y, is_taken.shape)
    if planes is None and y.size in y.shape and y.size == is_taken.sum():
        planes = np.zeros((1, *is_taken.shape), y.dtype)
        if file.is_matlab:
            planes[0].T[is_taken.T] = y.ravel()
        else:
            planes[0][is_taken] = y.ravel()
    if planes is None:
        raise ValueError(
            f"y is {describe(y.shape)}, but must have the mask's shape, "
            f"{describe(is_taken.shape)}, or list its {is_taken.sum()} pixels"
        )
    return _acquisition(planes, is_taken, options=options, note=file.note)


def _acquisition(y: Array, is_taken: Array, *, options: Options, note: Note) -> Acquisition:
    """Return the acquisition of ``(n, H, W)`` colours or frames, without their hot pixels.

    NaN stays at the pixels that were taken, where it marks a missing reading.
    """
    if options.size not in (None, is_taken.shape):
        raise ValueError(f"the mask is {describe(is_taken.shape)}; leave out --size")
    has_frames = holds_frames(len(y), options, note)
    is_missing = np.isnan(y) & is_taken
    y = np.where(is_taken, y, np.nan_to_num(y))
    y[:, is_taken] = fill_missing(y[:, is_taken])
    if not options.keep_hot_pixels:
        y, is_taken = _without_hot_pixels(y, is_taken, note)
    y[is_missing & is_taken] = np.nan
    op = PixelCS(torch.from_numpy(is_taken))
    return Acquisition(torch.from_numpy(y), op, op.size, has_frames=has_frames)


def _without_hot_pixels(y: Array, is_taken: Array, note: Note) -> tuple[Array, Array]:
    """Return y and the mask, which loses the pixels that are hot in at least half of the planes.

    All planes share that mask, so a pixel that is hot in fewer gets its neighbours' median there.
    """
    values = y[:, is_taken]
    is_hot, medians = find_hot_pixels(values, is_taken)
    count = np.count_nonzero(is_hot.any(0))
    if not count:
        return y, is_taken
    subject = "1 pixel is" if count == 1 else f"{count} pixels are"
    note(f"inferred: {subject} far brighter than all around, and left out (--keep-hot-pixels)")
    y = y.copy()
    y[:, is_taken] = np.where(is_hot, medians, values)
    is_sound = is_taken.copy()
    is_sound[is_taken] = is_hot.mean(0) < 0.5
    return y, is_sound
