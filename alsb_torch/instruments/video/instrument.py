"""From a camera's snapshots to one clip. The shots are recovered one by one."""

import math
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from ...calibration.snapshot import end_exposures
from ...formats.arrays import ARRAY_SUFFIXES, ArrayFile
from ...methods import Method, Part
from ...metrics.clips import clip_scores
from ...notes import note, warn
from ...operators.snapshot import SnapshotCS
from ...presets import has_grey_masks
from ...solvers.units import Calibration
from ..acquisition import Acquisition
from ..options import VIDEO, Options
from ..pictures.images import IMAGE_SUFFIXES, Picture
from ..pictures.instrument import PIXELS_AT_A_TIME, Camera, as_planes
from .clips import clip_paths, sample_clip, write_clip
from .shots import holds_shots, read_shots

_EVEN = 0.15  # an exposure that is within this share of the others' is left as it is
# Uneven exposures show that the masks are out of step with the shutter. Their error behind bright
# objects is then larger than the noise in calm parts, and would come out as speckle.
_NOISE_OF_INEXACT_MASKS = 2.0


class SnapshotCamera(Camera):
    """Solves snapshots. An image file or a folder of them is sampled first."""

    kind = VIDEO
    part_name = "shot"

    @staticmethod
    def holds(file: ArrayFile, options: Options) -> bool:
        return holds_shots(file, options)

    @staticmethod
    def read(path: Path, options: Options) -> Acquisition:
        options = replace(options, operator="snapshot")
        if path.is_dir():
            frames = [each for each in path.glob("[!.]*") if each.suffix.lower() in IMAGE_SUFFIXES]
            return replace(sample_clip(frames, options), files=tuple(frames))
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            return sample_clip([path], options)
        options.check_operator()
        return read_shots(path, options)

    @staticmethod
    def takes(data: Acquisition) -> bool:
        return isinstance(data.op, SnapshotCS)

    def __init__(self, data: Acquisition, options: Options, stated: Calibration | None) -> None:
        super().__init__(data, options, stated)
        assert isinstance(data.op, SnapshotCS)
        self._op = data.op
        self._shots = as_planes(data.y)
        self.count = len(self._shots)
        self.planes = len(data.op.masks)
        # Every so many shots, or frames, are enough to calibrate by and to choose white by.
        self._step = math.ceil(math.prod(self.shape) / PIXELS_AT_A_TIME)
        self._is_uneven = False

    def paths(self, output: Path) -> list[Path]:
        return clip_paths(output, (self.count * self.planes, *self.data.size))

    def expect_figure(self) -> bool:
        warn("--figure does not apply to this kind of input")
        return False

    def prepare(self, method: Method) -> None:
        sample = self._shots[:: self._step]
        is_real_camera = self.stated is None and self.data.calibration is None
        if is_real_camera and has_grey_masks(self._op) and not self.options.keep_brightness:
            self._allow_for_exposure(sample)
        known = self.known
        self.known = replace(known, sign=known.sign or 1, seeks_explained=False)
        self._calibrate(replace(self.data, y=sample, op=self._op), method)
        if self._is_uneven and known.noise_std is None:
            noise_std = _NOISE_OF_INEXACT_MASKS * self.calibration.noise_std
            self.calibration = replace(self.calibration, noise_std=noise_std)
            note(f"inferred: the masks are not exact, so {noise_std:.2g} counts as noise")

    def _allow_for_exposure(self, shots: Tensor) -> None:
        """Weaken the first and the last mask, if those frames got less light than the others."""
        masks = self._op.masks
        first, last = end_exposures(shots - (self.options.offset or 0.0), masks.to(shots.device))
        self._is_uneven = max(abs(first - 1), abs(last - 1)) > _EVEN
        if not self._is_uneven:
            return
        note(
            f"inferred: the first frame is {first:.2g} times as bright as the others, and the "
            f"last {last:.2g} times; both are evened out (--keep-brightness)"
        )
        # A stronger mask would draw all errors to its frame, so that frame is dimmed afterwards.
        exposures = masks.new_ones(len(masks), 1, 1)
        exposures[0] = min(first, 1)
        exposures[-1] = min(last, 1)
        self._op = SnapshotCS(masks * exposures)

    def part(self, number: int, method: Method) -> Part:
        return Part(self._shots[number], self._op, self.calibration)

    def finish(self, image: Tensor, method: Method) -> Tensor:
        clip = as_planes(image)
        if self._is_uneven:
            for frames in clip.split(self.planes):
                _even_out_ends(frames)
        self._fit_scale(clip[:: self._step], method)
        return image

    def write(self, output: Path, image: Tensor) -> None:
        clip = Picture(as_planes(image).numpy(), self.scale.white, self.scale.bit_depth)
        write_clip(output, clip, self.scale.black)

    def scores(self, image: Tensor, method: Method) -> dict[str, float]:
        if self.data.truth is None:
            return {}
        return method.score(clip_scores, as_planes(image), self.data.truth)


def _even_out_ends(frames: Tensor) -> None:
    """Scale the first and the last of ``(T, H, W)``, in place, to the brightness of the others.

    That is by the median ratio over the brighter pixels, so that a moving object counts little.
    """
    usual = frames[1:-1].median(0).values
    is_bright = usual > usual.median().clamp(min=0)
    for frame in (frames[0], frames[-1]):
        ratio = (frame[is_bright] / usual[is_bright]).median()
        if ratio > 0:
            frame /= ratio
