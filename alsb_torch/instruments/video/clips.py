"""Clips as files: sampling snapshots of one, and writing one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from ...formats.atomic import atomic_write
from ...formats.guards import FileError, Limits, describe
from ...notes import note
from ...operators.snapshot import SnapshotCS
from ..measurements import MeasurementFile
from ..options import IMAGE, MASK, VIDEO, Options
from ..pictures.images import FLOAT_DEPTH, Picture, read_grey_pages
from ..pictures.output import check_format, frame_paths, quantise, write_frames
from ..pictures.sampling import stated_white, with_noise
from .shots import read_frame_masks

_FRAMES_A_SHOT = 8
_GIF = ".gif"
_TIFF = (".tif", ".tiff")
_MILLISECONDS = 100  # for which a GIF shows each frame


def sample_clip(paths: Sequence[Path], options: Options) -> MeasurementFile:
    """Return the snapshots of image files, behind the masks of ``options.mask`` or random ones."""
    options.check_operator()
    clip = _read_clip(paths, options.limits, white=stated_white(options))
    count, height, width = clip.pixels.shape
    if options.mask is None:
        shape = (options.frames or _FRAMES_A_SHOT, height, width)
        options.limits.samples(shape)
        generator = np.random.RandomState(options.seed)
        masks = torch.from_numpy(generator.randint(2, size=shape, dtype=bool))
    else:
        masks = read_frame_masks(options, (height, width))
    op = SnapshotCS(masks)
    if options.frames not in (None, len(masks)):
        raise ValueError(f"{options.mask} has {len(masks)} masks; leave out --frames")
    shots, spare = divmod(count, len(masks))
    if not shots:
        raise ValueError(f"a shot takes {len(masks)} frames, but there are only {count}")
    if spare:
        note(f"dropped: the last {spare} of the {count} frames, which fill no shot")
    replace(options, frames=None).warn_of_unused([IMAGE, VIDEO, *([MASK] if options.mask else [])])
    clip = replace(clip, pixels=clip.pixels[: count - spare])
    y = op(torch.from_numpy(clip.pixels).unflatten(0, (shots, -1)))
    data = with_noise(y, op, clip, options)
    return replace(data, truth=torch.from_numpy(clip.pixels))


def _read_clip(paths: Sequence[Path], limits: Limits, white: float | None) -> Picture:
    """Return the luma of all pages as ``(frames, H, W)``. The numbers in the names order them."""

    def by_number(path: Path) -> list[str]:
        return [
            part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)
        ]

    if not paths:
        raise ValueError("there is no picture to sample")
    frames: list[Picture] = []
    for path in sorted(paths, key=by_number):
        for frame in read_grey_pages(path, limits, note, white, is_alone=len(paths) == 1):
            frames.append(frame)
            limits.samples((len(frames), *frame.pixels.shape[1:]))
            if frame.pixels.shape != frames[0].pixels.shape:
                size, first = (describe(each.pixels.shape[1:]) for each in (frame, frames[0]))
                raise FileError(path, f"it is {size}, but the first frame {first}")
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


def write_clip(path: Path, clip: Picture, black: float) -> None:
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
