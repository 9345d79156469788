"""The raw files of MRI scanners. They are not read, but the user is told how to convert them."""

import re
import struct
from pathlib import Path

_MOST_MEASUREMENTS = 64  # in one of Siemens' files

# By a pattern for the file's name: its maker, and the program that converts it to ISMRMRD.
_BY_NAME = {
    r"p\d+\.7|scanarchive.*\.h5": ("GE", "ge_to_ismrmrd"),
    r".*\.(lab|sin|list)": ("Philips", "philips_to_ismrmrd"),
    r"fid|ser|rawdata\.job\d+": ("Bruker", "bruker_to_ismrmrd"),
}


def refuse_raw_scan(path: Path) -> None:
    """Raise a ``ValueError`` that names the converter, if the file is a scanner's own."""
    found = [each for name, each in _BY_NAME.items() if re.fullmatch(name, path.name.lower())]
    if path.suffix.lower() == ".dat" and _is_siemens(path):
        found = [("Siemens", "siemens_to_ismrmrd")]
    for maker, converter in found:
        raise ValueError(
            f"it looks like the raw data of a {maker} MRI scanner, which are not read; convert "
            f"them to ISMRMRD with {converter}, from github.com/ismrmrd"
        )


def _is_siemens(path: Path) -> bool:
    """Tell a "twix" file: an older one begins with its headers, and a newer one with a list."""
    with path.open("rb") as file:
        head = file.read(16).ljust(16)
    first, count = struct.unpack_from("<II", head)
    return 0 < count <= _MOST_MEASUREMENTS and (first == 0 or head[8:14] == b"Config")
