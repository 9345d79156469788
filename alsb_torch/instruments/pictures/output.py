"""Writing an image at the bit depth that it came with, as far as the format allows."""

import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ...formats.arrays import Array
from ...formats.atomic import atomic_write, remove, together
from ...formats.guards import FileError, Note, decoding
from ...notes import note
from ...runtime.packages import is_installed
from .images import FLOAT_DEPTH, Picture


class _Format(NamedTuple):
    """An image format: Pillow's name for it, and the most that it holds."""

    name: str
    grey_bits: int
    colour_bits: int  # 0 if it holds no colour
    longest_side: int | None = None  # pixels


_TIFF = _Format("TIFF", grey_bits=FLOAT_DEPTH, colour_bits=FLOAT_DEPTH)
_JPEG = _Format("JPEG", grey_bits=8, colour_bits=8, longest_side=65500)
_FORMATS = {
    ".png": _Format("PNG", grey_bits=16, colour_bits=16),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".npy": _Format("NPY", grey_bits=FLOAT_DEPTH, colour_bits=FLOAT_DEPTH),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".bmp": _Format("BMP", grey_bits=8, colour_bits=8),
    ".webp": _Format("WEBP", grey_bits=8, colour_bits=8, longest_side=16383),
    ".pgm": _Format("PPM", grey_bits=16, colour_bits=0),
    ".ppm": _Format("PPM", grey_bits=16, colour_bits=8),
}
_OWNERS = {".cfl": "k-space", ".gif": "snapshots"}  # formats that one instrument writes itself
OUTPUT_SUFFIXES = (*_FORMATS, *_OWNERS)

_PILLOW_OPTIONS: dict[str, dict[str, int]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True},
}
# Every recovery rings a little past black and white. Clipping is worth a note only if more than
# this share of the values lie beyond them by more than this share of the range.
_NOTABLE_SHARE = 0.01
_HARMLESS_OVERSHOOT = 0.05


def check_format(path: Path, shape: tuple[int, ...]) -> None:
    """Raise ``FileError`` unless the format of ``path`` can hold a ``(channels, H, W)`` image."""
    suffix = path.suffix.lower()
    if suffix in _OWNERS:
        raise FileError(path, f"only a recovery from {_OWNERS[suffix]} is written as {suffix}")
    if suffix not in _FORMATS:
        raise FileError(path, f"cannot write this format; use {', '.join(_FORMATS)}")
    file_format = _FORMATS[suffix]
    if shape[0] == 3 and file_format.colour_bits == 0:
        raise FileError(path, "cannot write colour as PGM; choose another suffix, or --gray")
    side = file_format.longest_side
    if side is not None and max(shape) > side:
        raise FileError(path, f"cannot write {file_format.name} with a side above {side} pixels")


def _output_depth(path: Path, picture: Picture, note: Note) -> int:
    """Return the bit depth to write, and say if it is less than the picture's."""
    file_format = _FORMATS[path.suffix.lower()]
    if file_format.name == "NPY":
        return FLOAT_DEPTH
    is_colour = len(picture.pixels) == 3
    most_bits = file_format.colour_bits if is_colour else file_format.grey_bits
    depth = min(picture.bit_depth, most_bits)
    remedy = ""
    if file_format.name == "PNG" and is_colour and depth > 8 and not is_installed("imagecodecs"):
        depth = 8
        remedy = "; for 16, pip install imagecodecs"
    if depth < picture.bit_depth:
        before = "floats" if picture.bit_depth == FLOAT_DEPTH else f"{picture.bit_depth} bits"
        note(f"dropped: depth, from {before} to {depth} bits in {file_format.name}{remedy}")
    return depth


def _share_clipped(brightness: Array) -> float:
    """Return the share of the values that lie well outside 0 to 1."""
    is_outside = abs(brightness - 0.5) > 0.5 + _HARMLESS_OVERSHOOT
    return np.count_nonzero(is_outside) / brightness.size


def quantise(brightness: Array, depth: int) -> Array:
    """Return round(clip(brightness, 0, 1) · (2^depth − 1)), as uint8 or uint16."""
    levels = np.clip(brightness, 0, 1) * (2**depth - 1)
    return np.rint(levels).astype(np.uint8 if depth == 8 else np.uint16)


def _encode(file: BinaryIO, array: Array, format_name: str, frame: int | None) -> None:
    """Write ``(H, W)`` or ``(H, W, 3)`` values with the library that keeps their type."""
    array = np.ascontiguousarray(array)
    is_colour = array.ndim == 3
    is_deep = array.dtype != np.uint8
    if format_name == "NPY":
        np.save(file, array)
    elif format_name == "TIFF" and is_deep:
        import tifffile

        tifffile.imwrite(file, array, photometric="rgb" if is_colour else "minisblack")
    elif format_name == "PNG" and is_deep and is_colour:
        import imagecodecs

        file.write(imagecodecs.png_encode(array))
    else:
        if format_name == "PPM" and is_deep:  # older Pillows write 16 bits only from int32
            array = array.astype(np.int32)
        image = Image.fromarray(array)
        comments = PngInfo()  # which other formats ignore
        if frame is not None:
            comments.add_text("Comment", _frame_mark(frame, image))
        image.save(file, format_name, pnginfo=comments, **_PILLOW_OPTIONS.get(format_name, {}))


def frame_paths(path: Path, count: int) -> list[Path]:
    """Return the files for so many frames: one ``.npy``, or ``NAME_frame0.png`` and so on."""
    if path.suffix.lower() == ".npy":
        return [path]
    digits = len(str(count - 1))
    return [path.with_stem(f"{path.stem}_frame{number:0{digits}}") for number in range(count)]


def write_frames(path: Path, frames: Picture, note: Note, black: float = 0.0) -> None:
    """Write grey ``(frames, H, W)`` to :func:`frame_paths`, all with one black and one white.

    They replace an earlier run's all at once, and its other frames are removed.
    """
    if path.suffix.lower() == ".npy":
        with atomic_write(path) as file:
            np.save(file, frames.pixels)
        return
    targets = frame_paths(path, len(frames.pixels))
    with together():
        for number, (target, pixels) in enumerate(zip(targets, frames.pixels, strict=True)):
            picture = Picture(pixels[None], frames.data_range, frames.bit_depth)
            write_image(target, picture, note, black=black, frame=number)
        _remove_other_frames(path, targets, note)


def write_error(path: Path, error: Array) -> None:
    """Write ``(..., H, W)`` errors, of which NaN is black. Only ``.npy`` keeps the leading axes."""
    if path.suffix.lower() == ".npy":
        with atomic_write(path) as file:
            np.save(file, error)
        return
    planes = np.nan_to_num(error).reshape(-1, *error.shape[-2:])
    picture = Picture(planes, float(planes.max()) or 1.0, FLOAT_DEPTH)
    if _FORMATS.get(path.suffix.lower()) is not _TIFF:
        picture = replace(picture, bit_depth=8)
        note(f"{path.name} shows an error of {picture.data_range:.3g} as white")
    write = write_image if len(planes) in (1, 3) else write_frames
    write(path, picture, note)


def _remove_other_frames(path: Path, own: list[Path], note: Note) -> None:
    """Remove the files that are named like these frames, if they prove to be an earlier run's."""
    pattern = re.compile(rf"{re.escape(path.stem)}_frame(\d+){re.escape(path.suffix)}")
    left = []
    for other in sorted(set(path.parent.iterdir()) - set(own)):
        match = pattern.fullmatch(other.name)
        if match and not (_is_our_frame(other, int(match[1])) and remove(other)):
            left.append(other.name)
    if left:
        names = left[0] if len(left) == 1 else f"{left[0]} to {left[-1]}"
        note(f"warning: {names} are not of this run, and may not be ours, so they are left there")


def _frame_mark(number: int, picture: Image.Image) -> str:
    """Return the comment of a PNG frame, which fits only that number and those pixels."""
    pixels = np.asarray(picture).astype("<u2")
    return f"alsb_torch frame {number}, CRC {zlib.crc32(pixels.tobytes()):08x}"


def _is_our_frame(path: Path, number: int) -> bool:
    """Tell whether a file is a PNG that was written as the frame of this number, and is intact."""
    try:
        with decoding(), Image.open(path, formats=["PNG"]) as picture:
            return "Comment" in picture.info and picture.info["Comment"] == _frame_mark(
                number, picture
            )
    except ValueError:
        return False


def write_image(
    path: Path, picture: Picture, note: Note, black: float = 0.0, frame: int | None = None
) -> None:
    """Write a picture atomically, in the format of the suffix.

    Floats are written as they are. Integers span ``black`` to the picture's ``data_range``, and
    values beyond those are clipped. ``frame`` is its number, if it is one of many.
    """
    check_format(path, picture.pixels.shape)
    depth = _output_depth(path, picture, note)
    is_colour = len(picture.pixels) == 3
    array = np.moveaxis(picture.pixels, 0, -1) if is_colour else picture.pixels[0]
    if depth != FLOAT_DEPTH:
        brightness = (array - black) / (picture.data_range - black)
        clipped = _share_clipped(brightness)
        if clipped > _NOTABLE_SHARE:
            note(
                f"dropped: {clipped:.0%} of the values lie well beyond {black:g} to "
                f"{picture.data_range:g} and are clipped in {path.name}; .npy keeps them"
            )
        array = quantise(brightness, depth)
    with atomic_write(path) as file:
        _encode(file, array, _FORMATS[path.suffix.lower()].name, frame)
