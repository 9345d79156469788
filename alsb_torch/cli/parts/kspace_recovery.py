"""What ``alsb recover`` does with a scanner's k-space: recover each slice, write and report."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ... import metrics
from ...evaluation.methods import Method, Outcome
from ...formats.guards import Note
from ...instruments.mri.output import output_paths, write_slices
from ...instruments.mri.slices import KSpaceFile, open_kspace
from ...metrics.magnitude import magnitude_psnr, root_sum_of_squares
from ...operators.coils import NoCalibrationError, espirit
from ...operators.kspace import KSpaceCS
from ...recovery import Level, calibrate
from ...runtime import devices
from ...runtime.memory import with_cpu_fallback
from ...solvers.units import Calibration
from . import console, method_flags, operator_flags, options, results
from .batch import Batch

# A scan counts as fully sampled if it has this share of the samples between its outermost ones.
# Scanners pad with zeros, and a few samples of whole numbers are zero by chance.
_FULL_SHARE = 0.9
_FLAGS_THAT_DO_NOT_APPLY = (
    *("y_layout", "pairs", "channels", "frames", "block_shape", "pixel_order", "block_order"),
    *("offset", "polarity", "black", "lag", "leave_out", "drift", "reference"),
)


class _Slice(NamedTuple):
    """What is kept of one slice's recovery. ``reference`` is the fully sampled magnitude."""

    outcome: Outcome
    units: Calibration
    subrate: float
    zero_filled: Tensor | None
    reference: Tensor | None


class KSpaceRecovery:
    """Recovers files of k-space as the flags say."""

    def __init__(self, args: argparse.Namespace, files: Batch) -> None:
        self._args = args
        self._files = files
        self._method = method_flags.method(args, family="kspace")

    def run(self, source: Path, output: Path, figure: Path | None) -> None:
        """Recover one file, write its slices and any figure, and print one line."""
        args = self._args
        note = console.notes_on(source)
        results.note_unused(args, _FLAGS_THAT_DO_NOT_APPLY, note)
        hints = replace(operator_flags.hints(args), operator="kspace")
        hints.check_operator()
        with open_kspace(source, hints, options.limits(args), note) as file:
            outputs = output_paths(output, file)
            if not self._files.claim(source, outputs, args.skip_existing):
                return
            if figure is not None and len(file) > 1:
                raise ValueError(f"--figure is for one picture, not for {len(file)}")
            images = np.zeros((len(file), *file.axes.size), np.complex64)
            slices = self._recover_slices(file, images, label=source.name, for_figure=bool(figure))

        self._note_findings(file, slices, note)
        white = None if args.data_range == "auto" else args.data_range
        write_slices(output, images, file, white=white, note=note)
        if figure is not None:
            _draw(figure, slices[0])
        seconds = sum(each.outcome.seconds for each in slices)
        results.report(
            args,
            source,
            outputs,
            outcome=replace(slices[-1].outcome, seconds=seconds),
            scores=_scores(slices, self._method),
            facts={
                "size": list(file.axes.size),
                "subrate": slices[len(slices) // 2].subrate,
                "calibration": asdict(slices[len(slices) // 2].units),
                "coils": file.axes.coils,
                "frames": len(file),
            },
        )

    def _recover_slices(
        self, file: KSpaceFile, images: np.ndarray, label: str, for_figure: bool
    ) -> list[_Slice]:
        """Recover the slices into ``images``, one by one. An empty slice stays black."""
        slices = []
        show_bar = not self._args.quiet and console.is_watched()
        with tqdm(
            desc=label, total=len(file), unit="slice", leave=False, disable=not show_bar
        ) as bar:
            for image, (kspace, maps) in zip(images, file, strict=True):
                if kspace.any():
                    recovered = self._recover(kspace, maps, mask=file.mask, for_figure=for_figure)
                    image[:] = recovered.outcome.image.numpy()
                    outcome = replace(recovered.outcome, image=torch.from_numpy(image))
                    slices.append(recovered._replace(outcome=outcome))
                bar.update()
        if not slices:
            raise ValueError("its k-space is all zeros")
        return slices

    def _recover(
        self, kspace: np.ndarray, maps: np.ndarray | None, mask: np.ndarray | None, for_figure: bool
    ) -> _Slice:
        """Find one slice's operator, white and noise, and recover it."""
        method = self._method
        began = devices.clock(method.device)
        y = torch.from_numpy(kspace)
        is_sampled = (y != 0).any(0)
        reference = None
        if mask is not None:
            is_within_padding = torch.outer(
                _spanned(is_sampled.any(1)), _spanned(is_sampled.any(0))
            )
            if is_sampled.sum() >= _FULL_SHARE * is_within_padding.sum():
                reference = root_sum_of_squares(y)
                is_sampled = is_within_padding
            is_sampled = is_sampled & torch.from_numpy(mask)
            y = y * is_sampled
        white: Level = self._args.data_range or "auto"
        noise_std: Level = "auto" if self._args.noise_std is None else self._args.noise_std

        def prepare_on(device: torch.device, backend: str) -> tuple[KSpaceCS, Calibration]:
            moved = y.to(device)
            op = _operator(moved, is_sampled.to(device), maps)
            return op, calibrate(moved, op, data_range=white, noise_std=noise_std, backend=backend)

        op, units = with_cpu_fallback(prepare_on, method.float64_device, method.backend)
        setup_seconds = devices.clock(method.device) - began

        outcome = method(y, op, op.size, units, keep_last=for_figure)
        return _Slice(
            outcome=replace(outcome, seconds=outcome.seconds + setup_seconds),
            units=units,
            subrate=op.subrate,
            zero_filled=root_sum_of_squares(y) if for_figure else None,
            reference=reference,
        )

    def _note_findings(self, file: KSpaceFile, slices: Sequence[_Slice], note: Note) -> None:
        """Say what was found of the mask, the maps, the scale and the noise."""
        args = self._args
        if file.mask is None:
            shares = _span([100 * each.subrate for each in slices])
            note(f"inferred: the {shares} % of k-space that are not zero were measured (--mask)")
        elif slices[0].reference is None:
            note("the scan is not fully sampled, so there is nothing to score the result against")
        if file.maps is None and file.axes.coils > 1:
            note("inferred: the coil maps are ESPIRiT's, from the middle of k-space (--maps)")
        if args.data_range in (None, "auto"):
            peaks = _span([each.units.white for each in slices])
            note(f"inferred: the magnitude reaches about {peaks} (--data-range)")
        if args.noise_std in (None, "auto"):
            noises = _span([each.units.noise_std for each in slices])
            note(f"inferred: the noise is about {noises} (--noise-std)")


def _operator(y: Tensor, mask: Tensor, maps: np.ndarray | None) -> KSpaceCS:
    """Return the operator of one slice, with ESPIRiT's maps if it has several coils and none."""
    if maps is not None:
        return KSpaceCS(mask, torch.from_numpy(maps))
    try:
        return KSpaceCS(mask, espirit(y, mask) if len(y) > 1 else None)
    except NoCalibrationError as error:
        raise ValueError(f"{error}; give --maps FILE, or --coil-axis none for slices") from None


def _spanned(flags: Tensor) -> Tensor:
    """Return flags that are true from the first true one of these to the last."""
    return (flags.cumsum(0) > 0) & (flags.flip(0).cumsum(0).flip(0) > 0)


def _span(values: Sequence[float]) -> str:
    """Write the least and the greatest value to three digits, or just one if they read the same."""
    least = f"{min(values):.3g}"
    greatest = f"{max(values):.3g}"
    return least if least == greatest else f"{least} to {greatest}"


def _scores(slices: Sequence[_Slice], method: Method) -> dict[str, float]:
    """Return the means of the magnitudes' scores, over the slices that have a reference."""
    rows = []
    for each in slices:
        if each.reference is not None:
            magnitude = each.outcome.image.abs()
            peak = each.reference.max()
            ssim = float(method.score(metrics.ssim, magnitude / peak, each.reference / peak))
            rows.append((magnitude_psnr(magnitude, each.reference), ssim))
    if not rows:
        return {}
    psnr, ssim = np.mean(rows, 0).tolist()
    return {"psnr": psnr, "ssim": ssim}


def _draw(path: Path, recovered: _Slice) -> None:
    """Write the figure of one slice, whose start is the zero-filled magnitude."""
    from ...evaluation import plots

    outcome = recovered.outcome
    reference = recovered.reference
    white = (outcome.image.abs() if reference is None else reference).max()
    assert recovered.zero_filled is not None
    figure = plots.summary(
        outcome.image.abs()[None] / white,
        original=None if reference is None else reference[None] / white,
        start=recovered.zero_filled[None] / white,
        dictionary=None if outcome.last is None else outcome.last.dictionary[0],
        curve=[],
        plane="real part",
    )
    plots.save(figure, path)
