"""TIFF images of more than 8 bits, which Pillow would cut down or refuse."""

from pathlib import Path
from typing import Any

import numpy as np

from .guards import DAMAGED, Limits, Note, decoding, require
from .pillow import ORIENTATION_TAG, note_pages, upright
from .variables import Array

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # in both byte orders, and as BigTIFF
_COLOUR_MODELS = ("MINISBLACK", "MINISWHITE", "RGB", "SEPARATED")  # the last is CMYK


def _check_sizes(page: Any, page_count: int, limits: Limits) -> None:
    """Check so many pages like this one, and its strips or tiles, which are inflated whole."""
    with decoding():  # a damaged tag may hold anything
        size = (int(page.imagelength), int(page.imagewidth))
        samples = tuple(map(int, page.shape))
        chunk = tuple(map(int, page.chunks))
    limits.image(size)
    limits.samples((page_count, *samples) if page_count > 1 else samples)
    limits.samples(chunk)


def _to_grey_or_rgb(array: Array, colour_model: str, bits: int, note: Note) -> Array:
    """Convert samples to grey or RGB in which 0 is black. An alpha channel may stay."""
    white = 2**bits - 1 if array.dtype.kind == "u" else 1
    channels = array.shape[2] if array.ndim == 3 else 1
    if colour_model == "RGB":
        return array
    if colour_model == "SEPARATED":
        require(channels >= 4, f"{DAMAGED} (CMYK needs 4 channels, and it has {channels})")
        note("dropped: CMYK, converted to RGB")
        rgb = (white - array[..., :3]) * (1 - array[..., 3:4] / white)
        return rgb.astype(array.dtype)
    if channels > 2:
        note(f"dropped: all but the first of {channels} channels")
        array = array[..., 0]
    return white - array if colour_model == "MINISWHITE" else array


def _decode(page: Any, file_size: int, note: Note) -> Array:
    """Return a page, upright, as ``(H, W)`` or ``(H, W, channels)``."""
    with decoding():
        colour_model = str(getattr(page.photometric, "name", page.photometric))
        bits = int(np.max(page.bitspersample))
        is_volume = int(page.imagedepth) > 1
        orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
        pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
        end = max(int(offset) + int(size) for offset, size in pieces)
    if colour_model not in _COLOUR_MODELS or is_volume:
        raise ValueError(
            f"a TIFF of more than 8 bits must be grey, RGB or CMYK, not {colour_model}"
        )
    require(end <= file_size)
    with decoding():
        array = page.asarray()
    require(array.ndim in (2, 3))
    if page.axes.startswith("S"):  # a plane for each channel
        array = np.moveaxis(array, 0, -1)
    return upright(_to_grey_or_rgb(array, colour_model, bits, note), orientation)


def deep_pages(path: Path, limits: Limits, note: Note, first_only: bool = False) -> list[Array]:
    """Return the pages, upright. A TIFF of up to 8 bits has its sizes checked, and gives none."""
    import tifffile

    with decoding():
        tiff = tifffile.TiffFile(path)
    with tiff:
        with decoding():
            pages: list[Any] = [tiff.pages.first] if first_only else list(tiff.pages)
            is_deep = np.max(pages[0].bitspersample) > 8
            page_count = len(tiff.pages)
        for page in pages:
            _check_sizes(page, len(pages), limits)
        if not is_deep:
            return []
        if first_only:
            note_pages(page_count, note)
        return [_decode(page, tiff.filehandle.size, note) for page in pages]


def read_if_deep(path: Path, limits: Limits, note: Note) -> Array | None:
    """Return the first of :func:`deep_pages`, or None for a TIFF of up to 8 bits."""
    pages = deep_pages(path, limits, note, first_only=True)
    return pages[0] if pages else None
