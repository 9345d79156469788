"""PNG, JPEG, BMP, WebP, PGM and 8-bit TIFF images, and the frames of a GIF, read with Pillow."""

from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from .guards import DecoderError, Limits, Note, decoding, ignore
from .variables import Array

ORIENTATION_TAG = 0x0112  # in EXIF and TIFF
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM")
_DIRECT_MODES = ("L", "LA", "RGB", "RGBA", "F")  # that need no conversion
_PNG_DEPTH_OFFSET = 24  # of a byte with the bits of a sample. The next is the colour type
_PNG_GREY = 0


def upright(array: Array, orientation: int) -> Array:
    """Turn and mirror ``(H, W, ...)`` as an EXIF orientation from 1 to 8 says."""
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    if orientation in (3, 4, 7, 8):
        array = array[::-1]
    return array


def note_pages(count: int, note: Note) -> None:
    """Say that only the first of several pages or frames is read."""
    if count > 1:
        note(f"dropped: all but the first of {count} pages")


def _open(file: BinaryIO, limits: Limits, formats: tuple[str, ...] = _FORMATS) -> Image.Image:
    """Read an image's header."""
    try:
        with decoding():
            return Image.open(file, formats=formats)
    except DecoderError as error:
        cause = error.__cause__
        if isinstance(cause, UnidentifiedImageError):
            raise ValueError("not a whole PNG, JPEG, TIFF, BMP, WebP or PGM image") from None
        if isinstance(cause, Image.DecompressionBombError):
            # Pillow stops at twice its own limit. If that is past ours, say how to raise ours.
            limits.image((2 * (Image.MAX_IMAGE_PIXELS or 0),))
            raise DecoderError(cause) from cause
        raise


def _note_losses(image: Image.Image, note: Note) -> None:
    """Say what the header shows to be in the file, and will not be in the array."""
    with decoding():
        page_count = getattr(image, "n_frames", 1)
    note_pages(page_count, note)
    if image.info.get("icc_profile"):
        note("dropped: the colour profile")
    if "transparency" in image.info:
        note("dropped: the alpha channel")
    if image.format == "PPM" and image.mode == "RGB":
        tiles: Any = getattr(image, "tile", None)
        decoder_arguments = tiles[0][3]
        white = decoder_arguments[-1]  # the file's largest value, unless that is just 255
        if isinstance(white, int) and white > 255:
            note("dropped: depth, from 16 bits to 8; PNG and TIFF keep it")
    if image.mode == "CMYK":
        note("dropped: CMYK, converted to RGB")


def _is_deep_colour_png(image: Image.Image, head: bytes) -> bool:
    """Tell a PNG of 16 bits with colour or alpha, which Pillow would cut down to 8."""
    if image.format != "PNG":
        return False
    bits, colour_type = head[_PNG_DEPTH_OFFSET : _PNG_DEPTH_OFFSET + 2]
    return bits == 16 and colour_type != _PNG_GREY


def _decode_deep_png(image: Image.Image, file: BinaryIO) -> Array:
    """Decode all 16 bits with imagecodecs, and turn the image upright."""
    import imagecodecs

    with decoding():
        orientation = image.getexif().get(ORIENTATION_TAG, 1)
        file.seek(0)
        array = imagecodecs.png_decode(file.read())
    return upright(array, orientation)


def _is_grey(rgb: Array) -> bool:
    return bool((rgb == rgb[..., :1]).all())


def _decode(image: Image.Image) -> Array:
    """Decode the pixels and turn them upright. A palette gives RGB, or grey if it has no colour."""
    with decoding():
        image.load()
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode in _DIRECT_MODES:
        return np.asarray(image)
    image.info.pop("transparency", None)
    with decoding():
        converted = image.convert("RGBA" if image.mode == "PA" else "RGB")
    array = np.asarray(converted)
    return array[..., 0] if image.mode in ("1", "P") and _is_grey(array) else array


def read(file: BinaryIO, limits: Limits, note: Note) -> Array:
    """Return the first frame, upright, as ``(H, W)`` or ``(H, W, channels)``.

    It takes an open file, since Pillow maps a TIFF that it opens itself into memory, and then
    scrambles it if it is rotated.
    """
    file.seek(0)
    head = file.read(_PNG_DEPTH_OFFSET + 2)
    with _open(file, limits) as image:
        limits.image((image.height, image.width))
        _note_losses(image, note)
        if _is_deep_colour_png(image, head):
            return _decode_deep_png(image, file)
        return _decode(image)


def read_frames(file: BinaryIO, limits: Limits) -> list[Array]:
    """Return all frames of a GIF or a TIFF, or the one of any other picture, as :func:`read` does.

    A GIF's frames are RGB, or grey if none has any colour.
    """
    with _open(file, limits, (*_FORMATS, "GIF")) as image:
        if image.format not in ("GIF", "TIFF"):
            return [read(file, limits, ignore)]
        with decoding():
            count = getattr(image, "n_frames", 1)
        frames = []
        for index in range(count):
            with decoding():
                image.seek(index)
            limits.image((image.height, image.width))
            limits.samples((count, image.height, image.width))
            with decoding():
                frame = image.convert("RGB") if image.format == "GIF" else image.copy()
            frames.append(_decode(frame))
    if image.format == "GIF" and all(map(_is_grey, frames)):
        return [frame[..., 0] for frame in frames]
    return frames
