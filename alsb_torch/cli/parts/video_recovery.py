"""What ``alsb recover`` does with snapshots: calibrate, recover each shot, and write one clip."""

import argparse
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ...calibration.detector import Known
from ...calibration.snapshot import end_exposures
from ...evaluation.methods import Outcome
from ...formats.guards import Note
from ...instruments.acquisition import Acquisition
from ...instruments.pictures.images import Picture
from ...instruments.video.clips import clip_paths, write_clip
from ...instruments.video.shots import Shots, read_shots
from ...metrics.clips import clip_scores
from ...operators.snapshot import SnapshotCS
from ...progress import Progress
from ...solvers.units import Calibration
from . import console, findings, method_flags, operator_flags, options, results
from .batch import Batch
from .scale import Scale, scale_before_recovery, scale_to_fit

_EVEN = 0.15  # an exposure that is within this share of the others' is left as it is
# Uneven exposures show that the masks are out of step with the shutter. Their error behind bright
# objects is then larger than the noise in calm parts, and would come out as speckle.
_NOISE_OF_INEXACT_MASKS = 2.0
# A real camera's masks are grey, and much alike from frame to frame. The dictionary then takes
# longer to tell the frames apart, and without that their pattern stays in the picture.
_FOR_GREY_MASKS: dict[str, Any] = {"iterations": 36, "sigma": (50.0, 8.0), "momentum": 0.6}
_JUDGED_PIXELS = 2**21  # of the frames, that are enough to calibrate by and to choose white by
_FLAGS_THAT_DO_NOT_APPLY = (
    *("y_layout", "pairs", "channels", "frames", "block_shape", "pixel_order", "block_order"),
    *("lag", "leave_out", "drift", "reference", "figure", "size"),
)


class VideoRecovery:
    """Recovers files of snapshots as the flags say."""

    def __init__(self, args: argparse.Namespace, files: Batch) -> None:
        self._args = args
        self._files = files
        self._method = method_flags.method(args, family="video")

    def run(self, source: Path, output: Path) -> None:
        """Recover all shots of one file, write them as one clip, and print one line."""
        args = self._args
        note = console.notes_on(source)
        results.note_unused(args, _FLAGS_THAT_DO_NOT_APPLY, note)
        hints = replace(operator_flags.hints(args), operator="snapshot")
        hints.check_operator()
        shots = read_shots(source, hints, options.limits(args), note)
        frames = len(shots.y) * shots.op.channels
        outputs = clip_paths(output, (frames, *shots.op.size))
        if not self._files.claim(source, outputs, args.skip_existing):
            return

        step = math.ceil(frames * math.prod(shots.op.size) / _JUDGED_PIXELS)
        exposures = self._exposures(shots, step, note)
        is_uneven = bool((exposures != 1).any())
        # A weaker mask gives a darker frame its due. A stronger one would draw all errors to its
        # frame, so that frame is dimmed afterwards.
        op = SnapshotCS(shots.op.masks * exposures.clamp(max=1))
        sample = replace(shots.own or Acquisition(shots.y, op, op.size), y=shots.y[::step])
        known = findings.known_calibration(args, sample, is_image=False)
        known = replace(known, offset=known.offset or 0.0, sign=known.sign or 1, checks=False)
        units = findings.calibrate(sample, known, method=self._method, note=note).calibration
        if known.noise_std is None and is_uneven:
            units = replace(units, noise_std=_NOISE_OF_INEXACT_MASKS * units.noise_std)
            note(f"inferred: the masks are not exact, so {units.noise_std:.2g} counts as noise")

        outcome = self._recover(shots.y, op, units, label=source.name)
        if is_uneven:
            for frames_of_shot in outcome.image:
                _even_out_ends(frames_of_shot)
        clip = outcome.image.flatten(0, 1)
        scale = self._scale(clip[::step], sample, known=known, units=units)
        if not scale.is_stated and output.suffix.lower() != ".npy":
            note(f"the clip shows {scale.black:.5g} as black and {scale.white:.5g} as white")
        write_clip(output, Picture(clip.numpy(), scale.white, scale.bit_depth), note, scale.black)
        scores = {}
        if shots.truth is not None:
            scores = self._method.score(clip_scores, clip, shots.truth)
        results.report(
            args,
            source,
            outputs,
            outcome=outcome,
            scores=scores,
            facts={
                "size": list(op.size),
                "subrate": op.subrate,
                "calibration": asdict(units),
                "frames": frames,
            },
        )

    def _exposures(self, shots: Shots, step: int, note: Note) -> Tensor:
        """Return each frame's exposure, ``(T, 1, 1)``. Only those of a real camera may differ."""
        masks = shots.op.masks
        exposures = masks.new_ones(len(masks), 1, 1)
        if shots.own or not _are_grey(masks) or self._args.keep_brightness:
            return exposures
        first, last = end_exposures(shots.y[::step] - (self._args.offset or 0.0), masks)
        if max(abs(first - 1), abs(last - 1)) > _EVEN:
            exposures[0] = first
            exposures[-1] = last
            note(
                f"inferred: the first frame is {first:.2g} times as bright as the others, and the "
                f"last {last:.2g} times; both are evened out (--keep-brightness)"
            )
        return exposures

    def _recover(self, y: Tensor, op: SnapshotCS, units: Calibration, label: str) -> Outcome:
        """Recover the shots one by one. The outcome's image is ``(shots, T, H, W)``."""
        clips = torch.empty(len(y), *op.masks.shape, dtype=torch.float32)
        seconds = 0.0
        method = self._method
        if _are_grey(op.masks) and self._args.iterations is None:
            method = replace(method, config=replace(method.config, **_FOR_GREY_MASKS))
        show_bar = not self._args.quiet and console.is_watched()
        with tqdm(desc=label, leave=False, disable=not show_bar, delay=1e-9) as bar:

            def on_iteration(progress: Progress) -> None:
                bar.total = progress.iterations * len(y)
                bar.update()

            for clip, shot in zip(clips, y, strict=True):
                outcome = method(shot, op, op.size, units, on_iteration, keep_last=False)
                clip.copy_(outcome.image)
                seconds += outcome.seconds
        return replace(outcome, image=clips, seconds=seconds)

    def _scale(
        self, frames: Tensor, sample: Acquisition, known: Known, units: Calibration
    ) -> Scale:
        """Return the black and the white with which the clip is shown."""
        scale = scale_before_recovery(sample, known, units)
        if scale.is_stated:
            return scale
        clamps = self._method.clamps
        return scale_to_fit(frames, sample.op, known=known, found=units, is_clamped=clamps)


def _are_grey(masks: Tensor) -> bool:
    """Tell whether masks have more than two values."""
    return bool(((masks != masks.min()) & (masks != masks.max())).any())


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
