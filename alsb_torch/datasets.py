"""The standard test data of compressive sensing, in torchvision's manner.

Files lie in ``root``, or in its folders ``set11``, ``paper`` and ``phi``, where downloads go.
``datasets.sha256`` lists the accepted checksums.
"""

import hashlib
import http.client
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from PIL import Image
from torch.utils.data import Dataset
from torchvision.datasets import VisionDataset

from .io.atomic import atomic_write, make_folder
from .io.guards import cause_of
from .io.standard import ROWS, matrix_name, read_standard_operator
from .operators.blocks import BlockCS

__all__ = ["PaperImages", "SamplingMatrices", "Set11"]

_MIRROR = "https://raw.githubusercontent.com"
_ISTA_NET = "jianzhangcs/ISTA-Net-PyTorch/f69904068fe1417d149992f8b5c10bc4e24c5feb"
_GSR = "jianzhangcs/GSR/c29898a69e981c764845d081fd94f72ce89092ea"
_SET11, _GSR_IMAGES = f"{_ISTA_NET}/data/Set11", f"{_GSR}/GSR for Compressive Sensing/Test_Images"
_LARGEST = 16 * 2**20
_CHECKSUMS = [
    line.split() for line in Path(__file__).with_suffix(".sha256").read_text().splitlines()
]


class MissingData(RuntimeError, OSError):
    """A RuntimeError, as torchvision raises, that the command reports as a fault of files."""


def _is_intact(name: str, content: bytes) -> bool:
    accepted = [digest for digest, listed in _CHECKSUMS if listed == name]
    if not accepted:  # the 50 % matrix, whose shape is checked when it is read
        return content.startswith(b"MATLAB")
    return hashlib.sha256(content).hexdigest() in accepted


def _download(url: str, path: Path) -> None:
    with urllib.request.urlopen(url, timeout=30) as response:
        content = response.read(_LARGEST)
    if not _is_intact(path.name, content):
        raise OSError(f"{url} has the wrong checksum")
    make_folder(path.parent)
    with atomic_write(path) as file:
        file.write(content)


def _provide(
    root: Path, folder: str, sources: Mapping[str, str], download: bool, mirror: str
) -> list[Path]:
    """Return the checked files, or say which to put where."""
    root = root.expanduser()
    home = root if any((root / name).is_file() for name in sources) else root / folder
    missing = {
        name: f"{mirror}/{urllib.parse.quote(source)}"
        for name, source in sources.items()
        if not ((home / name).is_file() and _is_intact(name, (home / name).read_bytes()))
    }
    advice = "Ask for the download, or put"
    try:
        for name in list(missing) if download else []:
            _download(missing[name], home / name)
            del missing[name]
    except (OSError, http.client.HTTPException) as error:
        advice = f"The download failed ({cause_of(error)}). Put"
    if missing:
        listed = "".join(f"\n  {name} from {url}" for name, url in missing.items())
        raise MissingData(
            f"Files are missing or have the wrong checksum. {advice} these in {home}:{listed}"
        )
    return [home / name for name in sources]


class _Images(VisionDataset):
    _folder: ClassVar[str]
    _sources: ClassVar[dict[str, str]]

    def __init__(
        self,
        root: str | Path,
        transform: Callable[[Image.Image], Any] | None = None,
        download: bool = False,
        *,
        mirror: str = _MIRROR,
    ) -> None:
        super().__init__(root, transform=transform)
        self.files = _provide(Path(root), self._folder, self._sources, download, mirror)

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        with Image.open(self.files[index]) as stored:
            image = stored.convert("L")
        return self.transform(image) if self.transform else image


class Set11(_Images):
    """The eleven grey test images of deep CS, as PIL images; ``files`` has their paths."""

    _folder = "set11"
    _sources = {
        f"{name}.tif": f"{_SET11}/{name}.tif"
        for name in (
            *("Monarch", "Parrots", "barbara", "boats", "cameraman", "fingerprint"),
            *("flinstones", "foreman", "house", "lena256", "peppers256"),
        )
    }


class PaperImages(_Images):
    """The paper's six grey images, in the order of its tables.

    The Parrots that is downloaded is Set11's, within one grey level of the paper's own.
    """

    _folder = "paper"
    _sources = {
        "House256.tif": f"{_GSR_IMAGES}/House256.tif",
        "Barbara256.tif": f"{_SET11}/barbara.tif",
        "Leaves256.tif": f"{_GSR_IMAGES}/Leaves256.tif",
        "Monarch256.tif": f"{_SET11}/Monarch.tif",
        "Parrots256.tif": f"{_SET11}/Parrots.tif",
        "Vessels96.tif": f"{_GSR_IMAGES}/Vessels96.tif",
    }


class SamplingMatrices(Dataset[BlockCS]):
    """The fixed 33×33 matrices of deep CS, as one operator for each of ``subrates``."""

    def __init__(
        self,
        root: str | Path,
        subrates: Iterable[float] = (0.01, 0.04, 0.1, 0.25, 0.3, 0.4),
        download: bool = False,
        *,
        mirror: str = _MIRROR,
    ) -> None:
        self.subrates = tuple(subrates)
        if unknown := [rate for rate in self.subrates if rate not in ROWS]:
            raise ValueError(f"subrates must be among {list(ROWS)}, got {unknown[0]!r}")
        names = [matrix_name(rate) for rate in self.subrates]
        sources = {name: f"{_ISTA_NET}/sampling_matrix/{name}" for name in names}
        found = _provide(Path(root), "phi", sources, download, mirror)
        self.files = [found[0].with_name(name) for name in names]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> BlockCS:
        return read_standard_operator(self.files[index].parent, self.subrates[index])
