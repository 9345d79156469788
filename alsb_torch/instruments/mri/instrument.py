"""From k-space to complex images. Each slice has its own maps, scale and noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ... import metrics
from ...calibration.detector import PLAIN_DETECTOR, Known, Survey, survey
from ...formats.arrays import ArrayFile
from ...methods import Method, Part
from ...metrics.magnitude import fastmri_scores, magnitude_psnr, root_sum_of_squares
from ...notes import note
from ...operators.coils import ThroughCoils
from ...operators.contract import Operator
from ...runtime.precision import no_autocast
from ...solvers.inputs import Inputs
from ...solvers.units import Calibration
from ..acquisition import Acquisition
from ..contract import Instrument
from ..measurements import is_measurement_file
from ..options import KSPACE, Options
from ..pictures.instrument import as_planes
from ..pictures.sampling import stated_white
from ..selection import holds_kspace
from .coil_model import CoilModel, middle_of
from .output import output_paths, write_slices
from .scan import Scan
from .slices import CartesianSlices


class Scanner(Instrument):
    """Solves a scanner's file, or any other readings of complex images."""

    kind = KSPACE
    part_name = "slice"
    planes = 1

    @staticmethod
    def holds(file: ArrayFile, options: Options) -> bool:
        return not is_measurement_file(file) and holds_kspace(file, options)

    @staticmethod
    def read(path: Path, options: Options) -> Acquisition:
        return Scan(path, options)

    @staticmethod
    def takes(data: Acquisition) -> bool:
        return isinstance(data, Scan) or data.inputs.readings.sampling.signal.is_complex

    def __init__(self, data: Acquisition, options: Options, stated: Calibration | None) -> None:
        super().__init__(data, options, stated)
        self._scan = data if isinstance(data, Scan) else None
        leading = self._scan.slices.axes.slice_shape if self._scan else data.inputs.leading
        self._size = self._scan.shown if self._scan else data.size
        self.shape = (*leading, *self._size)
        self.facts["size"] = list(self._size)
        self.count = math.prod(leading)
        self.facts["frames"] = self.count
        # Of the slices that were measured.
        self._calibrations: list[Calibration] = []
        self._subrates: list[float] = []
        self._truths: dict[int, Tensor] = {}

    def paths(self, output: Path) -> list[Path]:
        return output_paths(output, self.shape)

    def expect_figure(self) -> bool:
        if self.count > 1:
            raise ValueError(f"--figure is for one picture, not for {self.count}")
        return True

    def part(self, number: int, method: Method) -> Part | None:
        own = self._scan and self._scan.slice(number)
        if self._scan and not own:
            return None
        y = own.y if own else self.data.y[np.unravel_index(number, self.shape[:-2])]

        def calibrate_on(device: torch.device, backend: str) -> Part:
            op = own.operator(device) if own else self.data.op
            look = partial(self._survey, backend=backend)
            with no_autocast(device):
                if not isinstance(op, ThroughCoils):
                    return Part(y, op, look(y.to(device), op).calibration)
                may_mix = self.noise_stds is None and not y.isnan().any()
                model = CoilModel(look, self._scan.noise if self._scan else None, may_mix)
                by_coil = y.to(device).reshape(op.coils, *op.sample_shape)
                return model.part(by_coil, op, self._size)

        part = method.in_double(calibrate_on)
        self._calibrations.append(part.calibration)
        self._subrates.append((own.sampling if own else self.data.op).subrate)
        if own and own.truth is not None:
            self._truths[number] = middle_of(own.truth, self._size)
        return part

    def _survey(self, y: Tensor, op: Operator, backend: str) -> Survey:
        """Find what is not stated of some readings, and judge their operator."""
        white = stated_white(self.options)
        noise_std = self.options.noise_std if isinstance(self.options.noise_std, float) else None
        known = Known(white=white, noise_std=noise_std, **(PLAIN_DETECTOR if white else {}))
        if self.stated is not None:
            known = Known.all_of(self.stated)
        size = op.size if isinstance(op, ThroughCoils) else self.data.size
        (readings,) = Inputs(y, op, size, any_count=True).split(1, y.device)
        found = survey(readings, known, backend)
        return replace(found, calibration=self.stated or found.calibration)

    def finish(self, image: Tensor, method: Method) -> Tensor:
        middle = len(self._calibrations) // 2
        self.calibration = self._calibrations[middle]
        self.facts["subrate"] = self._subrates[middle]
        if self._scan:
            self._note_sampling(self._scan)
        if not (self.stated or stated_white(self.options)):
            peaks = _span([each.white for each in self._calibrations])
            note(f"inferred: the magnitude reaches about {peaks} (--data-range)")
        if not self.stated and self.options.noise_std in (None, "auto"):
            noises = _span([each.noise_std for each in self._calibrations])
            note(f"inferred: the noise is about {noises} (--noise-std)")
        return image

    def _note_sampling(self, scan: Scan) -> None:
        """Say what was found of a file's mask and maps."""
        slices = scan.slices
        self.facts["coils"] = slices.axes.coils
        if slices.mask is None and isinstance(slices, CartesianSlices):
            shares = _span([100 * subrate for subrate in self._subrates])
            note(f"inferred: the {shares} % of k-space that are not zero were measured (--mask)")
        elif slices.mask is not None and not self._truths:
            note("the scan is not fully sampled, so there is nothing to score the result against")
        if not scan.has_own_maps and slices.axes.coils > 1:
            note("inferred: the coil maps are ESPIRiT's, from the middle of k-space (--maps)")

    def peak(self, image: Tensor) -> float:
        return stated_white(self.options) or float(image.abs().max()) or 1.0

    def write(self, output: Path, image: Tensor) -> None:
        barts_axes = None
        if self._scan and self._scan.program == "bart":
            axes = self._scan.slices.axes
            plane = axes.plane if isinstance(self._scan.slices, CartesianSlices) else (0, 1)
            barts_axes = [*axes.slice_axes, *plane]
        write_slices(output, image.numpy(), barts_axes, white=stated_white(self.options))

    def scores(self, image: Tensor, method: Method) -> dict[str, float]:
        """Return the means of the magnitudes' scores, over the slices that were fully sampled."""
        if not self._truths:
            return {}
        magnitudes = as_planes(image)[list(self._truths)].abs()
        truths = torch.stack(list(self._truths.values()))
        rows = []
        for magnitude, truth in zip(magnitudes, truths, strict=True):
            ssim = method.score(metrics.ssim, magnitude / truth.max(), truth / truth.max())
            rows.append((magnitude_psnr(magnitude, truth), float(ssim)))
        scores = dict(zip(("psnr", "ssim"), np.mean(rows, 0).tolist(), strict=True))
        if self._scan and self._scan.fastmri_crop:
            scores |= fastmri_scores(magnitudes, truths, self._scan.fastmri_crop)
        return scores

    def draw(self, path: Path, image: Tensor, error: Tensor | None) -> None:
        """Write the figure. The start of a file's slice is its zero-filled magnitude."""
        from ... import plots

        magnitude = as_planes(image).abs()
        truth = self._truths[0][None] if self._truths else None
        own = self._scan and self._scan.slice(0)
        start = None
        if own:
            kspace = own.sampling.gridded_kspace(own.y)
            start = middle_of(root_sum_of_squares(kspace), self._size)[None]
        figure = plots.summary(
            magnitude,
            original=truth,
            estimated_error=None if error is None else as_planes(error),
            start=start,
            dictionary=as_planes(self.last.dictionary)[0] if self.last else None,
            white=float((magnitude if truth is None else truth).max()),
            plane="real part",
        )
        plots.save(figure, path)


def _span(values: Sequence[float]) -> str:
    """Write the least and the greatest value to three digits, or just one if they read the same."""
    least = f"{min(values):.3g}"
    greatest = f"{max(values):.3g}"
    return least if least == greatest else f"{least} to {greatest}"
