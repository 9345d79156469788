"""Checks on a zip archive, made before a library that trusts its headers opens it."""

import copy
import zipfile
from collections.abc import Iterator

from .guards import DAMAGED, decoding, require

SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # the second starts an empty archive

_USUAL_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # which can be inflated in pieces
_ENCRYPTED_FLAG = 1
_PIECE_BYTES = 2**20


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
    require(size == member.file_size, f"{DAMAGED} (a part has the wrong size)")
