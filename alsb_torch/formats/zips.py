"""Checks on a zip archive, made before a library that trusts its headers opens it."""

import copy
import zipfile
from collections.abc import Iterator

from .guards import DAMAGED, decoding

SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # the second starts an empty archive

# An archive is a bomb if it inflates past both. Deflate can reach 1000 to 1, and a sheet of zeros
# reaches some 20.
_BOMB_RATIO = 200
_BOMB_BYTES = 2**25

_USUAL_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ENCRYPTED_FLAG = 1
_PIECE_BYTES = 2**20


def inflated_size(members: list[zipfile.ZipInfo]) -> int:
    """Return the bytes to which these members claim to inflate."""
    return sum(member.file_size for member in members)


def is_bomb(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive inflates far more than XML ever does."""
    stored_bytes = archive.start_dir
    return inflated_size(archive.infolist()) > max(_BOMB_BYTES, _BOMB_RATIO * stored_bytes)


def pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Read a member in small pieces, and fail unless its size and checksum are as declared."""
    if member.flag_bits & _ENCRYPTED_FLAG or member.compress_type not in _USUAL_METHODS:
        raise ValueError("the archive is encrypted, or compressed in an unusual way")
    longer = copy.copy(member)
    longer.file_size += 1  # zipfile would stop quietly at the declared size
    if not member.CRC:  # torch.save can be told to write none
        del longer.CRC
    size = 0
    with decoding(), archive.open(longer) as stream:
        while piece := stream.read(_PIECE_BYTES):
            size += len(piece)
            yield piece
    if size != member.file_size:
        raise ValueError(f"{DAMAGED} (a part has the wrong size)")


def verify(archive: zipfile.ZipFile) -> None:
    """Fail unless the size and the checksum of every member are as declared."""
    for member in archive.infolist():
        for _ in pieces(archive, member):
            pass
