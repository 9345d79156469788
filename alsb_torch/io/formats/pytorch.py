"""Tensors that ``torch.save`` wrote. Only ``torch.load(weights_only=True)`` ever loads them."""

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

from ..guards import Note, ShapeCheck, cause_of
from . import pickles, zips
from .variables import Array, Named, Variable, gather, refuse

NOT_TORCH = (
    "torch.save did not write it, and other pickles are never loaded because they can run code; "
    "save the arrays with numpy.savez or torch.save"
)
_DAMAGED = "the PyTorch file is damaged or truncated"
_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_LEGACY_PICKLES = 4  # the magic number, a version, the system's sizes, and the content


def recognises_zip(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is PyTorch's."""
    return any(name.partition("/")[2] == "data.pkl" for name in archive.namelist())


def recognises_pickle(head: bytes) -> bool:
    """Tell whether a file is a pickle, as PyTorch's are up to version 1.5."""
    return head.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"))


def _refusal(error: Exception) -> str:
    if not (found := re.search(r"GLOBAL (\S+)", str(error))):
        return f"{_DAMAGED}, or holds something other than tensors"
    name = found[1][:80]
    if name.startswith("numpy"):
        what, fix = "NumPy values", "convert them with torch.as_tensor, or use numpy.savez"
    elif name.startswith("torch.nn."):
        what, fix = "a whole model", "save model.state_dict() instead"
    else:
        what, fix = "a Python object", "save only the tensors, such as model.state_dict()"
    return f"it holds {what} ({name}), and pickled objects are never loaded; {fix}"


def _load(source: Path | BinaryIO, mapped: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError as error:
            raise ValueError(_refusal(error)) from error
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"{_DAMAGED} ({cause_of(error)[:100]})") from error


def _dense(tensor: torch.Tensor) -> torch.Tensor:
    """Rebuild a sparse tensor with its indices checked: torch writes wherever they point."""
    parts: tuple[torch.Tensor, ...]
    if tensor.layout == torch.sparse_coo:
        parts = tensor._indices(), tensor._values()
        return torch.sparse_coo_tensor(*parts, tensor.shape, check_invariants=True).to_dense()
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        parts = tensor.crow_indices(), tensor.col_indices(), tensor.values()
    else:
        parts = tensor.ccol_indices(), tensor.row_indices(), tensor.values()
    return torch.sparse_compressed_tensor(
        *parts, tensor.shape, layout=tensor.layout, check_invariants=True
    ).to_dense()


def _to_numpy(tensor: torch.Tensor) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tensor = tensor.detach()
        tensor = tensor.dequantize() if tensor.is_quantized else tensor
        tensor = tensor if tensor.layout == torch.strided else _dense(tensor)
        if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy lacks most of these
            tensor = tensor.float()
        return np.array(tensor.numpy(force=True))  # a copy, so that the file can be unmapped


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def _flatten(name: str, value: Any, above: tuple[int, ...] = ()) -> Iterator[Named]:
    if isinstance(value, torch.Tensor):
        if value.is_complex() or value.is_meta or value.is_nested:
            yield name, refuse(name, "complex, ragged or without data")
        else:
            yield name, Variable(tuple(value.shape), partial(_to_numpy, value))
    elif _is_number(value):
        yield name, Variable((), partial(np.array, value))
    elif not isinstance(value, dict | list | tuple):
        yield name, refuse(name, f"of type {type(value).__name__}")
    elif not value or id(value) in above:
        yield name, refuse(name, "a container of itself" if value else "empty")
    elif not isinstance(value, dict) and all(map(_is_number, value)):
        yield name, Variable((len(value),), partial(np.array, value))
    else:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(f"{name}.{key}" if above else str(key), item, (*above, id(value)))


def zip_variables(
    path: Path, archive: zipfile.ZipFile, check: ShapeCheck, note: Note
) -> dict[str, Variable]:
    """List the tensors of a zip file. It is mapped, so only the tensors that are used take room."""
    members = archive.infolist()
    names = {member.filename.partition("/")[2]: member for member in members}
    if "constants.pkl" in names:
        raise ValueError(
            "it is a TorchScript archive, which holds code and is never loaded; save "
            "model.state_dict() with torch.save instead"
        )
    if len(names) != len(members):  # torch might read another member than the one checked here
        raise ValueError(_DAMAGED)
    mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
    if not mapped:  # torch.save does not compress, but another tool may have
        check((sum(member.file_size for member in members) // 4,))
        if names["data.pkl"].file_size > max(2**24, path.stat().st_size):
            raise ValueError(f"{_DAMAGED} (its index inflates to more than the whole file)")
    for member in members:
        for _ in zips.pieces(archive, member):  # torch does not look at the checksums
            pass
    index = b"".join(zips.pieces(archive, names["data.pkl"]))
    for storage in pickles.storages(io.BytesIO(index), check):
        data = names.get(f"data/{storage.key}")
        if data is None or not 0 <= storage.length <= data.file_size:
            raise ValueError(_DAMAGED)
    return gather([("", _flatten("", _load(path, mapped)))], note)


def legacy_variables(file: BinaryIO, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the tensors of a file in the older format, which torch can only read whole."""
    # Unlike a file, a map allocates no more than there is when a false length is read from it.
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        if _MAGIC not in view[:32]:
            raise ValueError(NOT_TORCH)
        stream = cast(BinaryIO, view)
        storages = [
            item for _ in range(_LEGACY_PICKLES) for item in pickles.storages(stream, check)
        ]
        # A storage that the closing list leaves out would stay uninitialised.
        saved = pickles.strings(stream)
        lengths = [storage.length for storage in storages]
        if {storage.key for storage in storages} != saved or sum(map(abs, lengths)) > len(view):
            raise ValueError(_DAMAGED)
    check((max(lengths, default=0),))
    file.seek(0)
    return gather([("", _flatten("", _load(file, mapped=False)))], note)
