"""From the readings of a picture, or of many grey frames, to the file that shows it."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ...calibration.detector import Known
from ...formats.arrays import ARRAY_SUFFIXES, ArrayFile
from ...formats.guards import FileError, describe
from ...methods import Method, Part
from ...notes import note
from ...progress import Progress
from ...solvers.units import Calibration
from ..acquisition import Acquisition
from ..contract import Instrument
from ..options import PICTURE, Options
from ..single_pixel.reading import read_readings
from . import findings
from .images import Picture, read_image
from .output import check_format, frame_paths, write_frames, write_image
from .sampling import sample_image
from .scale import scale_before_recovery, scale_to_fit
from .scoring import Reference, to_grey

PIXELS_AT_A_TIME = 2**21  # channels or frames beyond these wait their turn, which saves memory


class Camera(Instrument):
    """Solves real pictures, whatever their operator. An image file is sampled first.

    Attributes:
        known: the part of the calibration that need not be found.
        scale: the black and the white with which the result is shown.
    """

    kind = PICTURE
    part_name = "part"
    _turns: tuple[Tensor, ...]

    @staticmethod
    def holds(file: ArrayFile, options: Options) -> bool:
        return True

    @staticmethod
    def read(path: Path, options: Options) -> Acquisition:
        is_image = path.suffix.lower() not in ARRAY_SUFFIXES
        data = sample_image(path, options) if is_image else read_readings(path, options)
        if options.gray and data.channels == 3 and not data.op.joint:
            # Measuring is linear, so the luma of the channels' y is the y of the luma.
            data = replace(data, y=to_grey(data.y))
        if options.reference is not None:
            data = replace(data, truth=_read_reference(options.reference, data, options))
        return data

    @staticmethod
    def takes(data: Acquisition) -> bool:
        return True

    def __init__(self, data: Acquisition, options: Options, stated: Calibration | None) -> None:
        super().__init__(data, options, stated)
        inputs = data.inputs
        self.shape = (*inputs.leading, *data.size)
        self.known = findings.known_calibration(data, options)
        self.facts["subrate"] = data.op.subrate
        self._curve: list[float] = []
        self._channels = 1 if options.gray else data.channels
        self._frames = 0 if data.channels == 3 else math.prod(inputs.leading)
        self._is_stack = data.has_frames or self._frames > 1
        if self._is_stack:
            self.facts["frames"] = self._frames

        # The parts are stretches of y's first axis, if that counts images which are measured apart.
        self._all_at_once()
        if len(inputs) > 1 and len(data.y) > 1:
            planes_of_each = self.planes // len(data.y)
            step = max(PIXELS_AT_A_TIME // (planes_of_each * math.prod(data.size)), 1)
            self._turns = data.y.split(step)
            self.count = len(self._turns)
            self.planes = step * planes_of_each

    def _all_at_once(self) -> None:
        """Make all of y one part."""
        self._turns = (self.data.y,)
        self.count = 1
        self.planes = math.prod(self.shape[:-2])

    def paths(self, output: Path) -> list[Path]:
        check_format(output, (self._channels, *self.data.size))
        return frame_paths(output, self._frames) if self._is_stack else [output]

    def expect_figure(self) -> bool:
        if self._is_stack:
            raise ValueError(f"--figure is for one picture, not for {self._frames}")
        self._all_at_once()
        return True

    def prepare(self, method: Method) -> None:
        if method.denoiser is not None and self.data.channels == 3:  # it may want all colours
            self._all_at_once()
        self._calibrate(self.data, method)

    def _calibrate(self, sample: Acquisition, method: Method) -> None:
        """Find the calibration from these readings, unless it is stated, and a first scale."""
        if self.stated is None:
            found = findings.calibrate(sample, self.known, method)
            self.calibration = found.calibration
            self.facts["explained"] = found.explained
        else:
            self.calibration = self.stated
            findings.check_model(sample, self.stated, method)
            self.known = Known(black=self.stated.black, white=self.stated.white)
            if not self.stated.bounded:
                self.known = Known()
        self.scale = scale_before_recovery(self.data, self.known, self.calibration)

    def part(self, number: int, method: Method) -> Part:
        return Part(self._turns[number], self.data.op, self.calibration)

    def observe(self, progress: Progress) -> None:
        super().observe(progress)
        if self.data.truth is None:
            return
        reference = Reference(self.data.truth, self.scale)
        if progress.iteration == 1:  # again, if the work has moved from a GPU to the CPU
            self._curve = [reference.psnr(as_planes(progress.start))]
        self._curve.append(reference.psnr(as_planes(progress.image)))

    def finish(self, image: Tensor, method: Method) -> Tensor:
        if self._channels < self.data.channels:
            image = to_grey(image)[0]
        self._fit_scale(as_planes(image), method)
        if self.data.truth is not None and not self.scale.is_stated:
            note("the scores are taken after the gain and offset that best match the reference")
        return image

    def _fit_scale(self, planes: Tensor, method: Method) -> None:
        """Choose black and white by the result, unless they are stated."""
        if self.scale.is_stated:
            return
        config = method.config_for(self.data.op)
        is_clamped = config is not None and config.clamp
        self.scale = scale_to_fit(
            planes, self.data.op, known=self.known, found=self.calibration, is_clamped=is_clamped
        )
        black, white, _, _ = self.scale
        if (black, white) != (self.calibration.black, self.calibration.white):
            note(f"a picture of it shows {black:.5g} as black and {white:.5g} as white")

    def peak(self, image: Tensor) -> float:
        return self.scale.white - self.scale.black

    def write(self, output: Path, image: Tensor) -> None:
        picture = Picture(as_planes(image).numpy(), self.scale.white, self.scale.bit_depth)
        write = write_frames if self._is_stack else write_image
        write(output, picture, note, black=self.scale.black)

    def scores(self, image: Tensor, method: Method) -> dict[str, float]:
        if self.data.truth is None:
            return {}
        return Reference(self.data.truth, self.scale).scores(as_planes(image), method)

    def draw(self, path: Path, image: Tensor, error: Tensor | None) -> None:
        """Write the figure. Of a colour picture's three dictionaries, it shows the most telling."""
        from ... import plots

        truth = self.data.truth
        show = self.scale.normalise if truth is None else Reference(truth, self.scale).align
        plane = 0
        plane_name = ""
        if self.data.op.joint:
            plane_name = "brightness"
        elif self._channels == 3:
            plane = 1
            plane_name = "green channel"
        last = self.last  # a baseline has none
        figure = plots.summary(
            show(as_planes(image)),
            original=truth,
            estimated_error=None if error is None else as_planes(error) / self.peak(image),
            start=show(as_planes(last.start.cpu())) if last else None,
            dictionary=as_planes(last.dictionary)[plane] if last else None,
            curve=self._curve,
            plane=plane_name,
            density=getattr(self.data.op, "density", None),
        )
        plots.save(figure, path)


def as_planes(image: Tensor) -> Tensor:
    """Return ``(..., H, W)`` as ``(planes, H, W)``."""
    return image.reshape(math.prod(image.shape[:-2]), *image.shape[-2:])


def _read_reference(path: Path, data: Acquisition, options: Options) -> Tensor:
    """Return the true ``(channels, H, W)`` in [0, 1], which must have the result's shape."""
    if data.has_frames:
        raise ValueError(f"--reference is for one picture, not for {len(data.y)}")
    shape = (1 if options.gray else data.channels, *data.size)
    picture = read_image(path, options.limits, note, gray=shape[0] == 1)
    if picture.pixels.shape != shape:
        cause = f"it is {describe(picture.pixels.shape)}, the measured image {describe(shape)}"
        raise FileError(path, cause)
    return torch.from_numpy(picture.pixels) / picture.data_range
