"""What an instrument is: how its files are read, its readings solved and its results written."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from ..formats.arrays import ArrayFile
from ..methods import Method, Part
from ..progress import Progress
from ..solvers.units import Calibration
from .acquisition import Acquisition
from .options import Options


class Instrument(ABC):
    """One acquisition on its way to a picture. ``solve`` calls the methods in their order here.

    Attributes:
        kind: of input, as the table of options names it.
        part_name: what a message calls a part.
        data: the acquisition.
        options: its options, and those that ``solve`` is given.
        stated: the calibration, if the file or the caller states all of it.
        noise_stds: in the shape of y, if the caller gives each reading its own noise.
        shape: of the result.
        count: of the parts, which fill the result in their order.
        planes: the ``(H, W)`` planes of the result that each part fills, or at most the last.
        calibration: what was found; of the middle part, if each has its own.
        last: the progress after the last iteration, if a figure is expected.
        facts: what ``--json`` reports of the acquisition.
    """

    kind: ClassVar[str]
    part_name: ClassVar[str]
    shape: tuple[int, ...]
    count: int
    planes: int
    calibration: Calibration

    @staticmethod
    @abstractmethod
    def holds(file: ArrayFile, options: Options) -> bool:
        """Tell whether a file's arrays, for which no operator is named, are this instrument's."""

    @staticmethod
    @abstractmethod
    def read(path: Path, options: Options) -> Acquisition:
        """Read a file, and note what is inferred about it and which options do not apply."""

    @staticmethod
    @abstractmethod
    def takes(data: Acquisition) -> bool:
        """Tell whether an acquisition is this instrument's to solve."""

    def __init__(self, data: Acquisition, options: Options, stated: Calibration | None) -> None:
        self.data = data
        self.options = options
        self.stated = stated
        self.noise_stds: Tensor | None = None
        self.facts: dict[str, Any] = {"size": list(data.size)}
        self.last: Progress | None = None

    @abstractmethod
    def paths(self, output: Path) -> list[Path]:
        """Return the files that :meth:`write` makes. Refuse a format that does not suit."""

    @abstractmethod
    def expect_figure(self) -> bool:
        """Make ready for :meth:`draw`, and tell whether there will be a figure."""

    def prepare(self, method: Method) -> None:  # noqa: B027
        """Find what all parts share."""

    @abstractmethod
    def part(self, number: int, method: Method) -> Part | None:
        """Return one part, or None if nothing of it was measured."""

    def observe(self, progress: Progress) -> None:
        """Keep what the figure shows of an iteration."""
        self.last = progress

    @abstractmethod
    def finish(self, image: Tensor, method: Method) -> Tensor:
        """Return the final result, given that of all parts, and find how to show it."""

    @abstractmethod
    def peak(self, image: Tensor) -> float:
        """Return the peak of the final result's PSNR: the distance from black to white."""

    @abstractmethod
    def write(self, output: Path, image: Tensor) -> None:
        """Write the result to :meth:`paths`."""

    @abstractmethod
    def scores(self, image: Tensor, method: Method) -> dict[str, float]:
        """Return the result's scores against the true image; none if that is not known."""

    @abstractmethod
    def draw(self, path: Path, image: Tensor, error: Tensor | None) -> None:
        """Write a figure of the recovery, with its estimated error if there is one."""
