"""The pages of a TIFF stack, or the frames of an animated GIF."""

import warnings
from pathlib import Path

from . import pillow, tiff
from .guards import Limits, ignore, reading
from .variables import Array


def read_pages(path: Path, limits: Limits) -> list[Array]:
    """Return every page, upright, as ``(H, W)`` or ``(H, W, channels)`` of the stored type.

    Pages may differ in size. A picture in any other of Pillow's formats gives a list of one.
    """
    with reading(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on odd metadata, and on sizes that `limits` judges
        is_tiff = file.read(4) in tiff.SIGNATURES
        deep_pages = tiff.deep_pages(path, limits, ignore) if is_tiff else []
        return deep_pages or pillow.read_frames(file, limits)
