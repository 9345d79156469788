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
from .guards import DAMAGED, DecoderError, Note, ShapeCheck, decoding, require
from .variables import Array, Named, Variable, gather, in_memory, not_numeric

NOT_TORCH = (
    "torch.save did not write it, and other pickles are never loaded because they can run code; "
    "save the arrays with numpy.savez or torch.save"
)
_INDEX = "data.pkl"  # the member of an archive that holds everything but the tensors' numbers
_HARMLESS_INDEX_BYTES = 2**24
_BYTES_A_NUMBER = 4  # as float32 takes
_LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_LEGACY_PICKLES = 5  # the magic number, a version, the system's sizes, the content, and the keys
# By how the name of a refused class starts: what it is, and what to do.
_REMEDIES = {
    "numpy": ("NumPy values", "convert them with torch.as_tensor, or use numpy.savez"),
    "torch.nn.": ("a whole model", "save model.state_dict() instead"),
    "": ("a Python object", "save only the tensors, such as model.state_dict()"),
}


def _inner_name(member: zipfile.ZipInfo) -> str:
    """Return a member's name without the one folder that holds them all."""
    return member.filename.partition("/")[2]


def recognises_zip(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is PyTorch's."""
    return any(_inner_name(member) == _INDEX for member in archive.infolist())


def recognises_pickle(head: bytes) -> bool:
    """Tell whether a file is a pickle of protocol 2 or later, as the older format is."""
    return head.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"))


def _explain_refusal(name: str) -> str:
    """Say what it is that ``weights_only`` refused, and how to save the tensors instead."""
    what, remedy = _REMEDIES[next(start for start in _REMEDIES if name.startswith(start))]
    return f"it holds {what} ({name}), and pickled objects are never loaded; {remedy}"


def _load(source: Path | BinaryIO, mapped: bool, note: Note) -> dict[str, Variable]:
    """List what was saved. If ``mapped``, a tensor takes memory only when it is used."""
    try:
        with decoding(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
    except DecoderError as error:
        if not isinstance(error.__cause__, pickle.UnpicklingError):
            raise
        refused = re.search(r"GLOBAL (\S{1,80})", str(error.__cause__))
        unnamed = f"{DAMAGED}, or holds something other than tensors"
        raise DecoderError(_explain_refusal(refused[1]) if refused else unnamed) from error
    return gather({"": _walk("", content)}, note)


def _checked_sparse(tensor: torch.Tensor) -> torch.Tensor:
    """Build a sparse tensor again with its indices checked: torch writes wherever they point."""
    if tensor.layout == torch.sparse_coo:
        return torch.sparse_coo_tensor(
            tensor._indices(), tensor._values(), size=tensor.shape, check_invariants=True
        )
    by_rows = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
    return torch.sparse_compressed_tensor(
        compressed_indices=tensor.crow_indices() if by_rows else tensor.ccol_indices(),
        plain_indices=tensor.col_indices() if by_rows else tensor.row_indices(),
        values=tensor.values(),
        size=tensor.shape,
        layout=tensor.layout,
        check_invariants=True,
    )


def _to_numpy(tensor: torch.Tensor) -> Array:
    """Copy a tensor of any layout and type into an array, so that the file can be unmapped."""
    with decoding(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that sparse and quantised tensors are in beta
        if tensor.layout != torch.strided:
            tensor = _checked_sparse(tensor).to_dense()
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
        yield name, in_memory(np.array(value))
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
    require(len(by_name) == len(members))  # or torch might read another than is checked here

    # torch.save does not compress, but another tool may have.
    is_compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
    if is_compressed:
        check((sum(member.file_size for member in members) // _BYTES_A_NUMBER,))
        if by_name[_INDEX].file_size > max(_HARMLESS_INDEX_BYTES, path.stat().st_size):
            raise ValueError(f"{DAMAGED} (its index inflates to more than the whole file)")
    for member in members:  # torch does not look at the checksums
        for _ in zips.pieces(archive, member):
            pass

    index = b"".join(zips.pieces(archive, by_name[_INDEX]))
    _, storages = pickles.dry_run(io.BytesIO(index), check)
    for storage in storages:
        stored = by_name.get(f"data/{storage.key}")
        require(stored is not None and 0 <= storage.length <= stored.file_size)
    return _load(path, mapped=not is_compressed, note=note)


def legacy_variables(file: BinaryIO, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the tensors of a file in the older format, which torch can only read whole.

    The file is five pickles, and then the numbers of the storages that the last one lists.
    """
    # Unlike a file, a map allocates no more than there is when a false length is read from it.
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        require(_LEGACY_MAGIC in view[:32], NOT_TORCH)
        parts = [pickles.dry_run(cast(BinaryIO, view), check) for _ in range(_LEGACY_PICKLES)]
    storages = [storage for _, named in parts for storage in named]
    saved_keys, _ = parts[-1]
    # torch would leave a storage that is not listed uninitialised.
    require(isinstance(saved_keys, list) and all(isinstance(key, str | int) for key in saved_keys))
    require({storage.key for storage in storages} == set(map(str, saved_keys)))
    lengths = [storage.length for storage in storages]
    require(sum(map(abs, lengths)) <= file.seek(0, 2))
    check((max(lengths, default=0),))
    file.seek(0)
    return _load(file, mapped=False, note=note)
