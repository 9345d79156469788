"""TIFF images of more than 8 bits, which Pillow would cut down or refuse."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .guards import Limits, Note, decoding
from .pillow import ORIENTATION_TAG, note_pages, upright
from .variables import Array

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # in both byte orders, and as BigTIFF
_DAMAGED = "the TIFF file is damaged or truncated"
_COLOUR_MODELS = ("MINISBLACK", "MINISWHITE", "RGB", "SEPARATED")  # the last is CMYK


class _Sizes(NamedTuple):
    """What must be checked before any library decodes a page."""

    image: tuple[int, int]
    samples: tuple[int, ...]
    chunk: tuple[int, ...]  # of a strip or tile
    bits: int


def _read_sizes(page: Any) -> _Sizes:
    """Read tifffile's sizes, where a damaged tag may have put anything."""
    with decoding(_DAMAGED):
        return _Sizes(
            image=(int(page.imagelength), int(page.imagewidth)),
            samples=tuple(map(int, page.shape)),
            chunk=tuple(map(int, page.chunks)),
            bits=int(np.max(page.bitspersample)),
        )


def _read_samples(page: Any, file_size: int) -> Array:
    """Decode a page as ``(H, W)`` or ``(H, W, samples)``."""
    with decoding(_DAMAGED):
        pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
        end = max(int(offset) + int(size) for offset, size in pieces)
    if end > file_size:
        raise ValueError(_DAMAGED)
    with decoding(_DAMAGED):
        array = page.asarray()
    if array.ndim not in (2, 3):
        raise ValueError(_DAMAGED)
    is_planar = page.axes.startswith("S")
    return np.moveaxis(array, 0, -1) if is_planar else array


def _to_grey_or_rgb(array: Array, colour_model: str, bits: int, note: Note) -> Array:
    """Convert samples to grey or RGB in which 0 is black. An alpha channel may stay."""
    white = 2**bits - 1 if array.dtype.kind == "u" else 1
    channels = array.shape[2] if array.ndim == 3 else 1
    if colour_model == "RGB":
        return array
    if colour_model == "SEPARATED":
        if channels < 4:
            raise ValueError(f"{_DAMAGED} (CMYK needs 4 channels, and it has {channels})")
        note("dropped: CMYK, converted to RGB")
        rgb = (white - array[..., :3]) * (1 - array[..., 3:4] / white)
        return rgb.astype(array.dtype)
    if channels > 2:
        note(f"dropped: all but the first of {channels} channels")
        array = array[..., 0]
    return white - array if colour_model == "MINISWHITE" else array


def read_if_deep(path: Path, limits: Limits, note: Note) -> Array | None:
    """Return the first page, upright, as ``(H, W)`` or ``(H, W, channels)``.

    A TIFF of up to 8 bits only has its sizes checked, and gives None.
    """
    import tifffile

    with decoding(_DAMAGED):
        tiff = tifffile.TiffFile(path)
    with tiff:
        with decoding(_DAMAGED):
            page: Any = tiff.pages.first
        sizes = _read_sizes(page)
        limits.image(sizes.image)
        limits.samples(sizes.samples)
        limits.samples(sizes.chunk)
        if sizes.bits <= 8:
            return None

        with decoding(_DAMAGED):
            colour_model = str(getattr(page.photometric, "name", page.photometric))
            is_volume = int(page.imagedepth) > 1
            orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
            page_count = len(tiff.pages)
        if colour_model not in _COLOUR_MODELS or is_volume:
            raise ValueError(
                f"a TIFF of more than 8 bits must be grey, RGB or CMYK, not {colour_model}"
            )
        note_pages(page_count, note)
        array = _read_samples(page, tiff.filehandle.size)
    array = _to_grey_or_rgb(array, colour_model=colour_model, bits=sizes.bits, note=note)
    return upright(array, orientation)
