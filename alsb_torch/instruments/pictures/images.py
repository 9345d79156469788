"""Reading an image as people save it, into floats with a known white."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...formats import npy, pillow, tiff
from ...formats.arrays import Array, open_arrays
from ...formats.guards import Limits, Note, describe, reading
from ...formats.stacks import read_pages

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm", ".pbm")
FLOAT_DEPTH = 32  # the bit depth of an image that is not stored as unsigned 8 or 16 bits

_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # BT.601, full range
_MOST_CHANNELS = 4  # RGB and alpha
# A 16-bit image that stays below this comes from a camera of 14 bits or fewer. A brighter one may
# just be a dark picture that has all 16.
_CAMERA_PEAK = 2**14
# Floats run to one of these if their peak is from a sixteenth of it to a quarter above it.
_USUAL_WHITES = (1.0, 255.0)


@dataclass(frozen=True)
class Picture:
    """An image, and how it was stored.

    Attributes:
        pixels: ``(1 or 3, H, W)`` float32, from 0 to ``data_range``.
        data_range: The value of white. It is 1 for an image that was stored with 8 to 16 bits.
        bit_depth: From 8 to 16, or ``FLOAT_DEPTH``.
    """

    pixels: Array
    data_range: float
    bit_depth: int


def sample_photograph() -> Path:
    """Return the path of the portrait that matplotlib ships."""
    import matplotlib

    return Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")


def luma(pixels: Array) -> Array:
    """Return 0.299 R + 0.587 G + 0.114 B, ``(3, ...)`` to ``(1, ...)``. Grey stays as it is."""
    if len(pixels) == 1:
        return pixels
    return np.einsum("c,c...->...", _LUMA_WEIGHTS, pixels)[None]


def _read_npy(path: Path, limits: Limits, note: Note) -> Array:
    """Read ``(H, W)``, or ``(H, W, channels)`` from an array with its channels last or first."""
    with open_arrays(path, limits.samples, note) as file:
        shape = file.variables[""].shape
        load = file.variables[""].load
        if len(shape) == 2 or (len(shape) == 3 and shape[2] <= _MOST_CHANNELS):
            limits.image(shape[:2])
            return load()
        if len(shape) == 3 and shape[0] in (1, 3):
            limits.image(shape[1:])
            return np.moveaxis(load(), 0, -1)
        raise ValueError(f"an image must be HxW or HxWx3, but the array is {describe(shape)}")


def _read_stored(path: Path, limits: Limits, note: Note) -> Array:
    """Read ``(H, W)`` or ``(H, W, channels)`` values as they are stored, in any format."""
    with path.open("rb") as file:
        head = file.read(len(npy.SIGNATURE))
        if head == npy.SIGNATURE:
            return _read_npy(path, limits, note)
        if head.startswith(tiff.SIGNATURES):
            array = tiff.read_if_deep(path, limits, note)
            if array is not None:
                return array
        return pillow.read(file, limits, note)


def _without_alpha(stored: Array, note: Note) -> Array:
    """Turn ``(H, W)`` or ``(H, W, channels)`` into ``(1 or 3, H, W)``."""
    if stored.ndim == 2:
        return stored[None]
    planes = np.moveaxis(stored, -1, 0)
    if len(planes) in (1, 3):
        return planes
    note("dropped: the alpha channel")
    return planes[:1] if len(planes) == 2 else planes[:3]


def _bits_in_use(stored_bits: int, peak: float, white: float | None, note: Note) -> int:
    """Return the bit depth of unsigned integers: as ``white`` needs, or as their peak shows."""
    if white is not None:
        depth = min(max(8, int(white).bit_length()), stored_bits)
        if peak >= 2**depth:
            raise ValueError(f"its pixels reach {peak:g}, past --data-range {white:g}")
        return depth
    if stored_bits == 16 and 0 < peak < _CAMERA_PEAK:
        depth = max(8, int(peak).bit_length())
        note(f"inferred: {depth} of the 16 bits are in use (--data-range 65535 says all)")
        return depth
    return stored_bits


def _white_of_floats(peak: float) -> float:
    """Return the usual white that suits this largest magnitude, or else the magnitude itself."""
    for white in _USUAL_WHITES:
        if white / 16 < peak <= 1.25 * white:
            return white
    return peak or 1.0


def _to_picture(planes: Array, white: float | None, note: Note) -> Picture:
    """Make a picture of stored values ``(channels, H, W)``. Those of 8 or 16 bits are scaled."""
    if planes.dtype.kind not in "biuf" or not planes.size:
        raise ValueError(f"it holds {describe(planes.shape)} of {planes.dtype}, not an image")
    pixels = np.array(planes, np.float32, order="C")
    peak = float(np.abs(pixels).max())
    if not np.isfinite(peak):
        raise ValueError("the image holds NaN or infinity")
    if planes.dtype.kind == "u" and planes.itemsize <= 2:
        depth = _bits_in_use(stored_bits=8 * planes.itemsize, peak=peak, white=white, note=note)
        pixels /= 2**depth - 1
        return Picture(pixels, data_range=1.0, bit_depth=depth)
    if white is None:
        white = _white_of_floats(peak)
        note(f"inferred: pixels run from 0 to {white:g} (--data-range)")
    return Picture(pixels, data_range=white, bit_depth=FLOAT_DEPTH)


def read_image(
    path: Path, limits: Limits, note: Note, gray: bool = False, white: float | None = None
) -> Picture:
    """Read an image, upright and without alpha.

    Args:
        path: The file. Its format is told by its content.
        limits: Bounds its size, before it is decoded.
        note: Is told what is inferred or dropped.
        gray: Whether to return the luma of a colour image.
        white: The stored value of white. None infers it.
    """
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on odd metadata, and on sizes that `limits` judges
        stored = _read_stored(path, limits, note)
        picture = _to_picture(_without_alpha(stored, note), white, note)
    return replace(picture, pixels=luma(picture.pixels)) if gray else picture


def read_grey_pages(
    path: Path, limits: Limits, note: Note, white: float | None, is_alone: bool
) -> list[Picture]:
    """Read the luma of every page of a TIFF or frame of a GIF, or of a picture's only one.

    A ``.npy`` file that ``is_alone`` must hold the whole clip, as ``(frames, H, W)``.
    """
    if path.suffix.lower() != ".npy":
        pages = read_pages(path, limits)
    elif is_alone:
        with open_arrays(path, limits.samples, note) as file:
            stack = file.variables[""]
            limits.samples(stack.shape)
            if len(stack.shape) != 3:
                raise ValueError(f"a clip must be frames x H x W, not {describe(stack.shape)}")
            pages = list(stack.load())
    else:
        return [read_image(path, limits, note, gray=True, white=white)]
    with reading(path):
        pictures = [_to_picture(_without_alpha(page, note), white, note) for page in pages]
    return [replace(picture, pixels=luma(picture.pixels)) for picture in pictures]
