"""Tensors that ``torch.save`` wrote, as a zip archive or in its format from before version 1.6.

Only ``torch.load(weights_only=True)`` ever loads them, after ``pickles`` has checked their sizes.
"""

import io
import mmap
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
import torch

from . import pickles, zips
from .guards import DecoderError, Note, ShapeCheck, decoding
from .pickles import DAMAGED
from .variables import Array, Named, Variable, gather, not_numeric

NOT_TORCH = (
    "torch.save did not write it, and other pickles are never loaded because they can run code; "
    "save the arrays with numpy.savez or torch.save"
)
_INDEX = "data.pkl"  # the member of an archive that holds everything but the tensors' numbers
_HARMLESS_INDEX_BYTES = 2**24
_BYTES_A_NUMBER = 4  # as float32 takes
_LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_LEGACY_PICKLES = 4  # the magic number, a version, the system's sizes, and the content


def _inner_name(member: zipfile.ZipInfo) -> str:
    """Return a member's name without the one folder that holds them all."""
    return member.filename.partition("/")[2]


def recognises_zip(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is PyTorch's."""
    return any(_inner_name(member) == _INDEX for member in archive.infolist())


def recognises_pickle(head: bytes) -> bool:
    """Tell whether a file is a pickle of protocol 2 or later, as the older format is."""
    return head.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"))


def _explain_refusal(error: pickle.UnpicklingError) -> str:
    """Say what ``weights_only`` refused, and how to save the tensors instead."""
    refused = re.search(r"GLOBAL (\S{1,80})", str(error))
    if not refused:
        return f"{DAMAGED}, or holds something other than tensors"
    name = refused[1]
    if name.startswith("numpy"):
        what = "NumPy values"
        remedy = "convert them with torch.as_tensor, or use numpy.savez"
    elif name.startswith("torch.nn."):
        what = "a whole model"
        remedy = "save model.state_dict() instead"
    else:
        what = "a Python object"
        remedy = "save only the tensors, such as model.state_dict()"
    return f"it holds {what} ({name}), and pickled objects are never loaded; {remedy}"


def _load(source: Path | BinaryIO, mapped: bool) -> Any:
    """Return what was saved. If ``mapped``, a tensor takes memory only when it is used."""
    try:
        with decoding(DAMAGED), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
    except DecoderError as error:
        cause = error.__cause__
        if isinstance(cause, pickle.UnpicklingError):
            raise DecoderError(_explain_refusal(cause)) from cause
        raise


def _densify(tensor: torch.Tensor) -> torch.Tensor:
    """Unpack a sparse tensor with its indices checked first: torch writes wherever they point."""
    with decoding(DAMAGED):
        if tensor.layout == torch.sparse_coo:
            checked = torch.sparse_coo_tensor(
                tensor._indices(), tensor._values(), size=tensor.shape, check_invariants=True
            )
            return checked.to_dense()
        by_rows = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
        checked = torch.sparse_compressed_tensor(
            compressed_indices=tensor.crow_indices() if by_rows else tensor.ccol_indices(),
            plain_indices=tensor.col_indices() if by_rows else tensor.row_indices(),
            values=tensor.values(),
            size=tensor.shape,
            layout=tensor.layout,
            check_invariants=True,
        )
        return checked.to_dense()


def _to_numpy(tensor: torch.Tensor) -> Array:
    """Copy a tensor of any layout and type into an array, so that the file can be unmapped."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that sparse and quantised tensors are in beta
        if tensor.layout != torch.strided:
            tensor = _densify(tensor)
        with decoding(DAMAGED):
            if tensor.is_quantized:
                tensor = tensor.dequantize()
            if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy lacks most such
                tensor = tensor.float()
            return np.array(tensor.numpy(force=True))


def _is_number(value: Any) -> bool:
    """Tell whether a value is a float, or an integer that fits in 64 bits."""
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def _walk(name: str, value: Any, ancestors: tuple[int, ...] = ()) -> Iterator[Named]:
    """Yield the tensors and numbers in nested dicts and lists, named as in ``masks.0``.

    ``ancestors`` holds the ``id`` of each container around ``value``, so that cycles end.
    """
    if isinstance(value, torch.Tensor):
        if value.is_meta or value.is_nested:
            yield name, not_numeric(name, "ragged or without data")
        else:
            load = partial(_to_numpy, value)
            yield name, Variable(tuple(value.shape), load, is_complex=value.is_complex())
    elif _is_number(value):
        yield name, Variable((), partial(np.array, value))
    elif not isinstance(value, dict | list | tuple):
        yield name, not_numeric(name, f"of type {type(value).__name__}")
    elif not value:
        yield name, not_numeric(name, "empty")
    elif id(value) in ancestors:
        yield name, not_numeric(name, "a container of itself")
    elif not isinstance(value, dict) and all(map(_is_number, value)):
        yield name, Variable((len(value),), partial(np.array, value))
    else:
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for key, item in items:
            inner_name = f"{name}.{key}" if ancestors else str(key)
            yield from _walk(inner_name, item, (*ancestors, id(value)))


def _variables(content: Any, note: Note) -> dict[str, Variable]:
    """List what was loaded. A bare tensor has no name."""
    return gather([("", _walk("", content))], note)


def zip_variables(
    path: Path, archive: zipfile.ZipFile, check: ShapeCheck, note: Note
) -> dict[str, Variable]:
    """List the tensors of an archive, which is mapped into memory unless it is compressed."""
    members = archive.infolist()
    by_name = {_inner_name(member): member for member in members}
    if "constants.pkl" in by_name:
        raise ValueError(
            "it is a TorchScript archive, which holds code and is never loaded; save "
            "model.state_dict() with torch.save instead"
        )
    if len(by_name) != len(members):  # torch might read another member than the one checked here
        raise ValueError(DAMAGED)

    # torch.save does not compress, but another tool may have.
    is_compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
    if is_compressed:
        check((zips.inflated_size(members) // _BYTES_A_NUMBER,))
        if by_name[_INDEX].file_size > max(_HARMLESS_INDEX_BYTES, path.stat().st_size):
            raise ValueError(f"{DAMAGED} (its index inflates to more than the whole file)")
    zips.verify(archive)  # torch does not look at the checksums

    index = b"".join(zips.pieces(archive, by_name[_INDEX]))
    for storage in pickles.storages(io.BytesIO(index), check):
        member = by_name.get(f"data/{storage.key}")
        if member is None or not 0 <= storage.length <= member.file_size:
            raise ValueError(DAMAGED)
    return _variables(_load(path, mapped=not is_compressed), note)


def legacy_variables(file: BinaryIO, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the tensors of a file in the older format, which torch can only read whole.

    The file is four pickles, a fifth with the keys of the storages, and then their numbers.
    """
    # Unlike a file, a map allocates no more than there is when a false length is read from it.
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        if _LEGACY_MAGIC not in view[:32]:
            raise ValueError(NOT_TORCH)
        stream = cast(BinaryIO, view)
        storages: list[pickles.Storage] = []
        for _ in range(_LEGACY_PICKLES):
            storages.extend(pickles.storages(stream, check))
        saved_keys = pickles.strings(stream)
        file_size = len(view)
    if {storage.key for storage in storages} != saved_keys:  # one would stay uninitialised
        raise ValueError(DAMAGED)
    lengths = [storage.length for storage in storages]
    if sum(map(abs, lengths)) > file_size:
        raise ValueError(DAMAGED)
    check((max(lengths, default=0),))
    file.seek(0)
    return _variables(_load(file, mapped=False), note)
