"""A file of k-space as an acquisition, whose slices are read only when they are needed."""

import contextlib
import math
import weakref
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...metrics.magnitude import root_sum_of_squares
from ...operators.coils import NoCalibrationError, espirit
from ...operators.kspace import KSpaceCS
from ..acquisition import Acquisition
from ..options import FOREIGN, KSPACE, MASK, Options
from .slices import open_kspace

# A scan counts as fully sampled if it has this share of the samples between its outermost ones.
# Scanners pad with zeros, and a few samples of whole numbers are zero by chance.
_FULL_SHARE = 0.9


class Slice(NamedTuple):
    """One slice of a scan.

    Attributes:
        y: its ``(coils, H, W)`` samples, with zeros outside the mask.
        mask: ``(H, W)``, where it was measured.
        maps: the coils' sensitivities, if a file has them.
        truth: the magnitude of the full scan, if the user's mask has undersampled one.
    """

    y: Tensor
    mask: Tensor
    maps: Tensor | None
    truth: Tensor | None

    def operator(self, device: torch.device) -> KSpaceCS:
        """Return its operator, with ESPIRiT's maps if it has several coils and no maps."""
        mask = self.mask.to(device)
        if self.maps is not None or len(self.y) == 1:
            return KSpaceCS(mask, self.maps)
        try:
            return KSpaceCS(mask, espirit(self.y.to(device), mask))
        except NoCalibrationError as error:
            raise ValueError(f"{error}; give --maps FILE, or --coil-axis none for slices") from None


class Scan(Acquisition):
    """The slices in a file. If they are several, it stays open while the scan exists.

    Attributes:
        file: their layout, and how they are read.
        count: of the slices.
    """

    family = "kspace"

    def __init__(self, path: Path, options: Options) -> None:
        self.options = replace(options, operator="kspace")
        self.options.check_operator()
        with contextlib.ExitStack() as open_files:
            self.file = open_kspace(path, self.options, open_files)
            self.size = self.file.axes.size
            self.count = math.prod(self.file.axes.slice_shape)
            self._only = self.file.read_slice(0) if self.count == 1 else None
            if self._only is None:
                weakref.finalize(self, open_files.pop_all().close)
        options.warn_of_unused([KSPACE, FOREIGN, *([MASK] if options.mask else [])])

    @cached_property
    def y(self) -> Tensor:  # type: ignore[override]
        """``(coils, H, W)``, or ``(slices, coils, H, W)`` if there are several slices."""
        return torch.stack([self.slice(number).y for number in range(self.count)]).squeeze(0)

    @cached_property
    def op(self) -> Any:  # type: ignore[override]
        """The operator; or a list with each slice's own, and None for one that is empty."""
        slices = map(self.slice, range(self.count))
        operators = [each.operator(each.y.device) if each.y.any() else None for each in slices]
        return operators[0] if self.count == 1 else operators

    def slice(self, number: int) -> Slice:
        """Read one slice, and undersample it with any mask that the user gives."""
        kspace, stored_maps = self._only or self.file.read_slice(number)
        y = torch.from_numpy(kspace)
        maps = None if stored_maps is None else torch.from_numpy(stored_maps)
        is_sampled = (y != 0).any(0)
        if self.file.mask is None or not is_sampled.any():
            return Slice(y, is_sampled, maps, truth=None)
        truth = None
        is_within_padding = torch.outer(_spanned(is_sampled.any(1)), _spanned(is_sampled.any(0)))
        if is_sampled.sum() >= _FULL_SHARE * is_within_padding.sum():
            truth = root_sum_of_squares(y)
            is_sampled = is_within_padding
        is_sampled = is_sampled & torch.from_numpy(self.file.mask)
        return Slice(y * is_sampled, is_sampled, maps, truth)


def _spanned(flags: Tensor) -> Tensor:
    """Return flags that are true from the first true one of these to the last."""
    return (flags.cumsum(0) > 0) & (flags.flip(0).cumsum(0).flip(0) > 0)
