"""Reading a clip from a folder of frames, and writing one."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ...formats.atomic import atomic_write
from ...formats.guards import FileError, Limits, Note, describe
from ..pictures.images import FLOAT_DEPTH, Picture, read_image
from ..pictures.output import check_format, frame_paths, quantise, write_frames

_GIF = ".gif"
_TIFF = (".tif", ".tiff")
_MILLISECONDS = 100  # for which a GIF shows each frame


def read_clip(paths: Sequence[Path], limits: Limits, note: Note, white: float | None) -> Picture:
    """Return the luma of pictures as ``(frames, H, W)``, ordered by the numbers in their names."""

    def by_number(path: Path) -> list[str]:
        return [
            part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)
        ]

    said: set[str] = set()

    def note_once(message: str) -> None:
        if message not in said:
            said.add(message)
            note(message)

    frames: list[Picture] = []
    for path in sorted(paths, key=by_number):
        frame = read_image(path, limits, note_once, gray=True, white=white)
        limits.samples((len(paths), *frame.pixels.shape[1:]))
        if frames and frame.pixels.shape != frames[0].pixels.shape:
            size, first = (describe(each.pixels.shape[1:]) for each in (frame, frames[0]))
            raise FileError(path, f"it is {size}, but the first frame {first}")
        frames.append(frame)
    depth = max(frame.bit_depth for frame in frames)
    if depth != FLOAT_DEPTH:  # a dark frame may seem to have fewer bits than the others
        parts = [frame.pixels * ((2**frame.bit_depth - 1) / (2**depth - 1)) for frame in frames]
        return Picture(np.concatenate(parts), 1.0, depth)
    peak = max(frame.data_range for frame in frames)
    return Picture(np.concatenate([frame.pixels for frame in frames]), peak, depth)


def clip_paths(path: Path, shape: tuple[int, ...]) -> list[Path]:
    """Return the files of :func:`write_clip` for ``(frames, H, W)``, if they can hold that."""
    if path.suffix.lower() in (_GIF, *_TIFF):
        return [path]
    check_format(path, (1, *shape[1:]))
    return frame_paths(path, shape[0])


def write_clip(path: Path, clip: Picture, note: Note, black: float) -> None:
    """Write ``(frames, H, W)`` as a GIF, a TIFF stack, ``.npy``, or else as numbered pictures."""
    suffix = path.suffix.lower()
    if suffix not in (_GIF, *_TIFF):
        write_frames(path, clip, note, black=black)
        return
    depth = 8 if suffix == _GIF else clip.bit_depth
    frames = list(clip.pixels)
    if depth != FLOAT_DEPTH:
        frames = [quantise((frame - black) / (clip.data_range - black), depth) for frame in frames]
    with atomic_write(path) as file:
        if suffix == _GIF:
            first, *others = (Image.fromarray(frame) for frame in frames)
            first.save(
                file, "GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0
            )
        else:
            import tifffile

            tifffile.imwrite(file, np.stack(frames), photometric="minisblack")
