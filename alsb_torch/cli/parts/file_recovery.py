"""What ``alsb recover`` does with one file: load, calibrate, recover, write, score and report."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch import Tensor

from ...evaluation.methods import Method, Outcome
from ...formats.arrays import ARRAY_SUFFIXES
from ...formats.guards import FileError, Note, describe
from ...instruments.acquisition import Acquisition
from ...instruments.pictures.images import Picture, read_image
from ...instruments.pictures.output import check_format, frame_paths, write_frames, write_image
from ...instruments.single_pixel.reading import read_acquisition
from ...operators.pixels import PixelCS
from ...runtime import devices
from . import console, findings, method_flags, operator_flags, options, results
from .batch import Batch
from .progress import recover_with_bar
from .sampler import Sampler
from .scale import Scale, scale_before_recovery, scale_to_fit
from .scoring import Reference, to_grey

# Flags for one kind of input. The other kind only gets a note, since a folder may hold both.
_FLAGS_FOR_SAMPLING = ("subrate", "block_size")
_FLAGS_FOR_MEASUREMENTS = (
    "size",
    "y_name",
    "y_layout",
    "column",
    "pairs",
    "channels",
    "frames",
    "keep_hot_pixels",
    "block_shape",
    "pixel_order",
    "block_order",
)
# Below this share of the pixels, the DCT beats a learned dictionary on photographs by about 1 dB.
_SPARSE_SCAN = 0.45


class FileRecovery:
    """Recovers files as the flags say. An image is sampled first, and is its own reference."""

    def __init__(self, args: argparse.Namespace, files: Batch) -> None:
        self._args = args
        self._files = files
        self._limits = options.limits(args)
        self._method = method_flags.method(args)
        self._sampler = Sampler(args)

    def run(self, source: Path, output: Path, figure: Path | None) -> None:
        """Recover one file, write the picture and any figure, and print one line."""
        args = self._args
        note = console.notes_on(source)

        is_image = source.suffix.lower() not in ARRAY_SUFFIXES
        self._note_unused_flags(source, is_image)
        acquisition, truth = self._load(source, is_image)
        check_format(output, self._result_shape(acquisition))
        outputs = [output]
        if acquisition.has_frames:
            outputs = frame_paths(output, len(acquisition.y))
            if not self._files.claim(source, outputs, args.skip_existing):
                return

        method = self._method_for(acquisition, note)
        known = findings.known_calibration(args, acquisition, is_image)
        began = devices.clock(method.device)
        found = findings.calibrate(acquisition, known, method=method, note=note)
        calibration = found.calibration
        calibration_seconds = devices.clock(method.device) - began

        scale = scale_before_recovery(acquisition, known, calibration)
        outcome, curve = recover_with_bar(
            method,
            acquisition,
            calibration,
            label=source.name,
            show_bar=not args.quiet and console.is_watched(),
            for_figure=figure is not None,
            reference=None if truth is None else Reference(truth, scale),
        )
        image = outcome.image
        if args.gray and not acquisition.has_frames:
            image = to_grey(image)
        outcome = replace(outcome, image=image, seconds=outcome.seconds + calibration_seconds)

        if not scale.is_stated:
            scale = scale_to_fit(
                image, acquisition.op, known=known, found=calibration, is_clamped=method.clamps
            )
            is_news = scale.black != calibration.black or scale.white != calibration.white
            if is_news and output.suffix.lower() != ".npy":
                note(f"the picture shows {scale.black:.5g} as black and {scale.white:.5g} as white")
        picture = Picture(image.numpy(), scale.white, scale.bit_depth)
        write = write_frames if acquisition.has_frames else write_image
        write(output, picture, note, black=scale.black)

        reference = None if truth is None else Reference(truth, scale)
        if figure is not None:
            is_joint = acquisition.op.joint
            _draw(figure, outcome, scale=scale, reference=reference, curve=curve, is_joint=is_joint)
        scores = {}
        if reference is not None:
            if not scale.is_stated:
                note("the scores are taken after the gain and offset that best match the reference")
            scores = reference.scores(image, method)

        facts: dict[str, object] = {
            "size": list(acquisition.size),
            "subrate": acquisition.op.subrate,
            "calibration": asdict(calibration),
            "explained": found.explained,
        }
        if acquisition.has_frames:
            facts["frames"] = len(acquisition.y)
        results.report(args, source, outputs, outcome=outcome, scores=scores, facts=facts)

    def _method_for(self, acquisition: Acquisition, note: Note) -> Method:
        """Return the method of the flags. For a sparse scan, its dictionary is by default the DCT.

        A learned one takes the pattern of the skipped pixels for a part of the picture.
        """
        method = self._method
        is_sparse = isinstance(acquisition.op, PixelCS) and acquisition.op.subrate < _SPARSE_SCAN
        if not is_sparse or method.name != "alsb" or self._args.dictionary is not None:
            return method
        note("inferred: the dictionary is dct, which suits so sparse a scan (--dictionary)")
        return replace(method, config=replace(method.config, dictionary="dct"))

    def _note_unused_flags(self, source: Path, is_image: bool) -> None:
        """Note each flag that was given, but means nothing for this kind of input."""
        unused: tuple[str, ...] = ()
        if is_image:
            unused = _FLAGS_FOR_MEASUREMENTS
        elif self._args.operator is None:  # with --operator, they tell how y was sampled
            unused = _FLAGS_FOR_SAMPLING
        results.note_unused(self._args, unused, console.notes_on(source))

    def _load(self, source: Path, is_image: bool) -> tuple[Acquisition, Tensor | None]:
        """Return the measurements and, if it is known, the true ``(channels, H, W)`` in [0, 1]."""
        acquisition: Acquisition
        picture = None
        if is_image:
            acquisition, picture = self._sampler.sample(source)
        else:
            acquisition = self._read_measurements(source)
        if self._args.reference is not None:
            picture = self._read_reference(self._args.reference, self._result_shape(acquisition))
        if picture is None:
            return acquisition, None
        return acquisition, torch.from_numpy(picture.pixels) / picture.data_range

    def _read_measurements(self, source: Path) -> Acquisition:
        """Read a file of measurements. For ``--gray``, keep only the luma's if that can be done."""
        hints = operator_flags.hints(self._args)
        note = console.notes_on(source)
        acquisition = read_acquisition(source, hints, limits=self._limits, note=note)
        if acquisition.has_frames:
            if self._args.reference or self._args.figure:
                frames = len(acquisition.y)
                raise ValueError(f"--reference and --figure are for one picture, not for {frames}")
        elif self._args.gray and not acquisition.op.joint:
            # Measuring is linear, so the luma of the channels' y is the y of the luma.
            return replace(acquisition, y=to_grey(acquisition.y))
        return acquisition

    def _read_reference(self, path: Path, shape: tuple[int, int, int]) -> Picture:
        """Read the true image, which must have the result's shape."""
        picture = read_image(path, self._limits, console.notes_on(path), gray=shape[0] == 1)
        if picture.pixels.shape != shape:
            cause = f"it is {describe(picture.pixels.shape)}, the measured image {describe(shape)}"
            raise FileError(path, cause)
        return picture

    def _result_shape(self, acquisition: Acquisition) -> tuple[int, int, int]:
        """Return the ``(channels, H, W)`` of the picture that will be written."""
        channels = 1 if self._args.gray else acquisition.channels
        return (channels, *acquisition.size)


def _draw(
    path: Path,
    outcome: Outcome,
    *,
    scale: Scale,
    reference: Reference | None,
    curve: list[float],
    is_joint: bool,
) -> None:
    """Write the figure. Of a colour picture's three dictionaries, it shows the most telling."""
    from ...evaluation import plots

    plane_index = 0
    plane_name = ""
    if is_joint:
        plane_name = "brightness"
    elif len(outcome.image) == 3:
        plane_index = 1
        plane_name = "green channel"

    to_unit_range = scale.normalise if reference is None else reference.align
    start = None
    atoms = None
    if outcome.last is not None:  # a baseline has neither
        start = to_unit_range(outcome.last.start.cpu())
        atoms = outcome.last.dictionary[plane_index]
    figure = plots.summary(
        to_unit_range(outcome.image),
        original=None if reference is None else reference.pixels,
        start=start,
        dictionary=atoms,
        curve=curve,
        plane=plane_name,
    )
    plots.save(figure, path)
