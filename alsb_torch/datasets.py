"""The standard test data of compressive sensing, in torchvision's manner.

Each dataset looks for its files in ``root`` itself, and else in its own folder there: ``set11``,
``bsd68``, ``paper`` or ``phi``. With ``download=True`` it fetches those that are missing or
damaged from their repositories on GitHub, or from a ``mirror`` with the same paths.
``datasets.sha256`` lists the accepted checksums.
"""

import hashlib
import http.client
import io
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from PIL import Image
from torch.utils.data import Dataset
from torchvision.datasets import VisionDataset

from .evaluation.standard import ROWS, matrix_name, read_standard_operator
from .formats.atomic import atomic_write, make_folder
from .formats.guards import cause_of
from .operators.blocks import BlockCS

__all__ = ["CBSD68", "PaperImages", "SamplingMatrices", "Set11"]

_GITHUB = "https://raw.githubusercontent.com"
# Paths on that server. Each names a commit, so that its files cannot change.
_ISTA_NET = "jianzhangcs/ISTA-Net-PyTorch/f69904068fe1417d149992f8b5c10bc4e24c5feb"
_GSR = "jianzhangcs/GSR/c29898a69e981c764845d081fd94f72ce89092ea"
_CBSD68 = "clausmichele/CBSD68-dataset/51a07a95884ac7c8bdd5d1614f9da781adc3c4a0"
_SET11_IMAGES = f"{_ISTA_NET}/data/Set11"
_GSR_IMAGES = f"{_GSR}/GSR for Compressive Sensing/Test_Images"

_SET11_NAMES = (
    "Monarch.tif",
    "Parrots.tif",
    "barbara.tif",
    "boats.tif",
    "cameraman.tif",
    "fingerprint.tif",
    "flinstones.tif",
    "foreman.tif",
    "house.tif",
    "lena256.tif",
    "peppers256.tif",
)

_TIMEOUT_SECONDS = 30
_MOST_BYTES = 16 * 2**20  # more than any of the files has; it stops a server that sends without end

# Pairs of a SHA-256 digest and a file's name. A name may have several digests.
_CHECKSUM_FILE = Path(__file__).with_suffix(".sha256")
_CHECKSUMS = [line.split() for line in _CHECKSUM_FILE.read_text().splitlines()]


class MissingData(RuntimeError, OSError):
    """Files of a dataset are missing or damaged.

    It is a RuntimeError because torchvision raises one, and an OSError so that the command reports
    it as it does any other fault of files.
    """


class _GreyImages(VisionDataset):
    """A fixed list of images. An item is a grey PIL image, or what ``transform`` makes of it.

    Attributes:
        files: the images' paths, in the order of the items.
    """

    _folder: ClassVar[str]
    _sources: ClassVar[dict[str, str]]  # each file's name here, and its path on the server

    def __init__(
        self,
        root: str | Path,
        transform: Callable[[Image.Image], Any] | None = None,
        download: bool = False,
        *,
        mirror: str = _GITHUB,
    ) -> None:
        super().__init__(root, transform=transform)
        folder = _checked_folder(root, self._folder, self._sources, download, mirror)
        self.files = [folder / name for name in self._sources]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Any:
        with Image.open(self.files[index]) as stored:
            image = stored.convert("L")
        return self.transform(image) if self.transform else image


class Set11(_GreyImages):
    """The eleven grey test images of deep CS, as PIL images; ``files`` has their paths."""

    _folder = "set11"
    _sources = {name: f"{_SET11_IMAGES}/{name}" for name in _SET11_NAMES}


class CBSD68(_GreyImages):
    """The luma of 68 photographs from the Berkeley segmentation set, as PIL images.

    ``files`` has their paths. They have no checksums, and must only be whole PNGs of 481×321.
    """

    _folder = "bsd68"
    _sources = {f"{n:04}.png": f"{_CBSD68}/CBSD68/original_png/{n:04}.png" for n in range(68)}


class PaperImages(_GreyImages):
    """The paper's six grey images in the order of its tables, as PIL images.

    ``files`` has their paths. The Parrots that is downloaded is Set11's, within one grey level of
    the paper's own.
    """

    _folder = "paper"
    _sources = {
        "House256.tif": f"{_GSR_IMAGES}/House256.tif",
        "Barbara256.tif": f"{_SET11_IMAGES}/barbara.tif",
        "Leaves256.tif": f"{_GSR_IMAGES}/Leaves256.tif",
        "Monarch256.tif": f"{_SET11_IMAGES}/Monarch.tif",
        "Parrots256.tif": f"{_SET11_IMAGES}/Parrots.tif",
        "Vessels96.tif": f"{_GSR_IMAGES}/Vessels96.tif",
    }


class SamplingMatrices(Dataset[BlockCS]):
    """The fixed matrices of deep CS for 33×33 blocks, as one operator for each of ``subrates``.

    Attributes:
        subrates: the subrate of each item.
        files: the path of each item's matrix.
    """

    def __init__(
        self,
        root: str | Path,
        subrates: Iterable[float] = (0.01, 0.04, 0.1, 0.25, 0.3, 0.4),
        download: bool = False,
        *,
        mirror: str = _GITHUB,
    ) -> None:
        self.subrates = tuple(subrates)
        for subrate in self.subrates:
            if subrate not in ROWS:
                raise ValueError(f"subrates must be among {list(ROWS)}, got {subrate!r}")
        names = [matrix_name(subrate) for subrate in self.subrates]
        sources = {name: f"{_ISTA_NET}/sampling_matrix/{name}" for name in names}
        folder = _checked_folder(root, "phi", sources, download, mirror)
        self.files = [folder / name for name in names]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> BlockCS:
        return read_standard_operator(self.files[index].parent, self.subrates[index])


def _checked_folder(
    root: str | Path, subfolder: str, sources: Mapping[str, str], download: bool, mirror: str
) -> Path:
    """Return the folder that holds each file intact, or raise an error saying what to put there.

    It is ``root`` if that holds any of the files, and else its ``subfolder``.

    Args:
        sources: each file's name, and its path on the server ``mirror``.
        download: whether to fetch what is missing or damaged.
    """
    folder = Path(root).expanduser()
    if not any((folder / name).is_file() for name in sources):
        folder /= subfolder
    missing = {}
    for name, source in sources.items():
        path = folder / name
        if not path.is_file() or not _is_intact(name, path.read_bytes()):
            missing[name] = f"{mirror}/{urllib.parse.quote(source)}"

    advice = "Ask for the download, or put"
    if download:
        try:
            for name, url in list(missing.items()):
                _download(url, folder / name)
                del missing[name]
        except (OSError, http.client.HTTPException) as error:
            advice = f"The download failed ({cause_of(error)}). Put"

    if missing:
        listing = "".join(f"\n  {name} from {url}" for name, url in missing.items())
        raise MissingData(
            f"Files are missing or have the wrong checksum. {advice} these in {folder}:{listing}"
        )
    return folder


def _download(url: str, path: Path) -> None:
    """Fetch a file, and write it only if its checksum is right."""
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        content = response.read(_MOST_BYTES)
    if not _is_intact(path.name, content):
        raise OSError(f"{url} has the wrong checksum")
    make_folder(path.parent)
    with atomic_write(path) as file:
        file.write(content)


def _is_intact(name: str, content: bytes) -> bool:
    """Tell whether ``content`` has one of the checksums that are listed for the file ``name``."""
    accepted = [digest for digest, listed_name in _CHECKSUMS if listed_name == name]
    if not accepted and name.endswith(".png"):
        return _is_berkeley_image(content)
    if not accepted:  # the 50 % matrix; its shape is checked when it is read
        return content.startswith(b"MATLAB")
    return hashlib.sha256(content).hexdigest() in accepted


def _is_berkeley_image(content: bytes) -> bool:
    """Tell whether ``content`` is a PNG of that set's size, whose own checksums hold."""
    try:
        with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
            image.verify()
            return sorted(image.size) == [321, 481]
    except (OSError, SyntaxError, Image.DecompressionBombError):
        return False
