"""Checks on a zip archive, before a library that trusts its headers opens it."""

import copy
import zipfile
from collections.abc import Iterator

# Deflate can reach 1000 to 1. A sheet of zeros reaches some 20.
_BOMB_RATIO, _BOMB_BYTES = 200, 2**25


def is_bomb(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive inflates far more than XML or a pickle ever does."""
    inflated = sum(member.file_size for member in archive.infolist())
    return inflated > max(_BOMB_BYTES, _BOMB_RATIO * archive.start_dir)


def pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Read a member in small pieces, and fail unless its size and checksum are as declared."""
    if member.flag_bits & 1 or member.compress_type not in (
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    ):
        raise ValueError("the archive is encrypted, or compressed in an unusual way")
    longer = copy.copy(member)
    longer.file_size += 1  # zipfile would stop quietly at the declared size
    if not member.CRC:  # torch.save can be told to write none
        del longer.CRC
    size = 0
    with archive.open(longer) as stream:
        while piece := stream.read(2**20):
            size += len(piece)
            yield piece
    if size != member.file_size:
        raise ValueError("the file is damaged or truncated (a part has the wrong size)")
