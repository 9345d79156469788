"""HDF5 files: plain ones, MATLAB's v7.3, and Octave's ``-hdf5``.

Only hard links are ever opened, and they cannot leave the file. A soft link is looked up among the
names that those gave, so the library never resolves one.
"""

import contextlib
import math
import posixpath
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ..guards import Note
from .variables import (
    MOST_NAMES,
    Array,
    Named,
    Variable,
    densify,
    gather,
    refuse,
    stack,
    unreadable,
)

_DAMAGED = "the HDF5 file is damaged or truncated"
_OCTAVE = "OCTAVE_NEW_FORMAT"


def recognises(head: bytes) -> bool:
    """Look for the signature, which may follow a block of the user's own."""
    return any(head.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048))


def _links(group: Any) -> dict[str, Any]:
    # h5py gives a name that is not UTF-8 as bytes, and cannot look it up.
    return {key: group.get(key, getlink=True) for key in group if isinstance(key, str)}


def _members(group: Any) -> dict[str, Any]:
    import h5py

    links = _links(group).items()
    return {key: group[key] for key, link in links if isinstance(link, h5py.HardLink)}


def _is_group(item: Any) -> bool:
    return hasattr(item, "keys")


def _elsewhere(name: str) -> str:
    return f"variable {name!r} keeps its data in another file"


def _read(name: str, dataset: Any, most: int, field: str | None = None) -> Array:
    """Read a dataset, which may hold at most so many values."""
    import h5py

    if dataset.is_virtual or dataset.external:
        raise ValueError(_elsewhere(name))
    if dataset.size > most or math.prod(dataset.chunks or ()) > max(4 * most, 2**22):
        raise ValueError(_DAMAGED)
    if dataset.dtype.itemsize > (1024 if field else 16):
        raise ValueError(f"variable {name!r} has records of {dataset.dtype.itemsize} bytes")
    try:
        return np.asarray((dataset.fields(field) if field else dataset)[()])
    except OSError as error:
        settings = dataset.id.get_create_plist()
        codes = [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]
        if missing := [code for code in codes if not h5py.h5z.filter_avail(code)]:
            raise ValueError(
                f"variable {name!r} is compressed by HDF5 plug-in {missing[0]}; save it with gzip"
            ) from error
        raise ValueError(f"{_DAMAGED} ({error})") from error


def _array(name: str, item: Any, field: str | None = None) -> Variable:
    """Describe a dataset as h5py shows it."""
    if getattr(item, "is_virtual", False):  # even its shape may be asked of the other files
        return unreadable(_elsewhere(name))
    if getattr(item, "shape", None) is None:
        return refuse(name, "empty")
    if (item.dtype[field] if field else item.dtype).kind not in "biuf":
        return refuse(name, "complex, text or an object")
    return Variable(item.shape, partial(_read, name, item, math.prod(item.shape), field))


def _transposed(variable: Variable) -> Variable:
    """HDF5 holds MATLAB's arrays with their axes reversed."""
    return Variable(variable.shape[::-1], lambda: variable.load().T)


def _sparse(name: str, height: int, rows: Any, starts: Any, values: Any) -> Variable:
    if starts.is_virtual:
        return unreadable(_elsewhere(name))
    shape = height, starts.size - 1
    if min(shape) < 0:
        raise ValueError(_DAMAGED)

    def read(part: Any) -> Array:  # MATLAB leaves out what a matrix of zeros does not need
        return np.zeros(0) if part is None else _read(name, part, math.prod(shape) + 1).ravel()

    return Variable(shape, lambda: densify(shape, read(rows), read(starts), read(values)))


class _Walk:
    """Lists the arrays below an object, entering no group twice so that cycles end."""

    def __init__(self) -> None:
        self._seen: set[Any] = set()

    def enter(self, group: Any) -> dict[str, Any]:
        """Return a group's members, or none if it has been entered before."""
        if group.id in self._seen:
            return {}
        self._seen.add(group.id)
        return _members(group)

    def plain(self, name: str, item: Any, links: dict[str, Any]) -> Iterator[Named]:
        """Walk a file of no known program, and collect all its ``links`` on the way."""
        if _is_group(item):
            if item.id not in self._seen:
                links |= {f"{name}/{key}": link for key, link in _links(item).items()}
            for key, member in self.enter(item).items():
                yield from self.plain(f"{name}/{key}", member, links)
        elif (fields := item.dtype.names) and fields not in (("real", "imag"), ("re", "im")):
            for field in fields:
                yield f"{name}/{field}", _array(f"{name}/{field}", item, field)
        else:
            yield name, _array(name, item)

    def matlab(self, name: str, item: Any) -> Iterator[Named]:
        """Walk a variable of a v7.3 file."""
        if (
            _is_group(item)
            and _class_of(item) in ("struct", "")
            and "MATLAB_sparse" not in item.attrs
        ):
            for key, member in self.enter(item).items():
                if _holds_references(member) and not _class_of(member):  # an array of structs
                    for number, element in enumerate(_referred(name, member), 1):
                        yield from self.matlab(f"{name}({number}).{key}", element)
                else:
                    yield from self.matlab(f"{name}.{key}", member)
        elif _holds_references(item):
            yield name, stack(name, [_matlab_array(name, cell) for cell in _referred(name, item)])
        else:
            yield name, _matlab_array(name, item)

    def octave(self, name: str, item: Any) -> Iterator[Named]:
        """Walk a variable that Octave wrote: a group of a ``type`` and a ``value``."""
        parts = self.enter(item) if _is_group(item) else {}
        if not {"type", "value"} <= parts.keys():
            yield name, refuse(name, "an object")
            return
        kind, value = _octave_type(name, parts["type"]), parts["value"]
        if any("OCTAVE_EMPTY_MATRIX" in part.attrs for part in (item, value)):
            yield name, refuse(name, "empty")
        elif kind == "scalar struct":
            for key, member in self.enter(value).items():
                yield from self.octave(f"{name}.{key}", member)
        elif kind == "cell" and _is_group(value):
            cells = sorted((int(k[1:]), v) for k, v in self.enter(value).items() if k[0] == "_")
            listed = (dict(self.octave(name, cell)) for _, cell in cells)
            yield name, stack(name, [cell.get(name, refuse(name, "a struct")) for cell in listed])
        elif kind in ("sparse matrix", "sparse bool matrix") and _is_group(value):
            parts = _members(value)
            height = int(_read(name, parts["nr"], 1).item())
            yield name, _sparse(name, height, parts["ridx"], parts["cidx"], parts["data"])
        elif "string" in kind or _is_group(value):
            yield name, refuse(name, "text or an object")
        else:
            yield name, _transposed(_array(name, value))


def _octave_type(name: str, dataset: Any) -> str:
    if dataset.is_virtual or dataset.external:
        raise ValueError(_elsewhere(name))
    if dataset.shape != () or dataset.dtype.kind != "S" or dataset.dtype.itemsize > 256:
        raise ValueError(_DAMAGED)
    return str(dataset[()].decode("latin-1"))


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _holds_references(item: Any) -> bool:
    import h5py

    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _referred(name: str, dataset: Any) -> Iterator[Any]:
    """Open the elements of a cell or struct array. These references are addresses in the file."""
    if not dataset.is_virtual and dataset.size > MOST_NAMES:
        raise ValueError(f"it holds more than {MOST_NAMES} cells")
    root = dataset.file
    return (root[reference] for reference in _read(name, dataset, MOST_NAMES).flat)


def _matlab_array(name: str, item: Any) -> Variable:
    if "MATLAB_sparse" in item.attrs and _is_group(item):
        parts = _members(item)
        if "data" in parts and parts["data"].dtype.kind not in "biuf":
            return refuse(name, "complex")
        height = int(item.attrs["MATLAB_sparse"])
        return _sparse(name, height, parts.get("ir"), parts["jc"], parts.get("data"))
    if _is_group(item) or _class_of(item) == "char" or "MATLAB_object_decode" in item.attrs:
        return refuse(name, "text or an object")
    if item.attrs.get("MATLAB_empty"):
        return refuse(name, "empty")
    return _transposed(_array(name, item))


def _aliases(links: dict[str, Any], found: dict[str, Variable]) -> Iterator[Named]:
    """List soft links to arrays, and say of links to other files what they are."""
    import h5py

    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            yield name, unreadable(_elsewhere(name))
        elif isinstance(link, h5py.SoftLink):
            target = posixpath.join("/", posixpath.dirname(name), link.path)
            if (target := posixpath.normpath(target).lstrip("/")) in found:
                yield name, found[target]


@contextlib.contextmanager
def variables(
    file: BinaryIO, as_matlab: bool, note: Note
) -> Iterator[tuple[dict[str, Variable], bool]]:
    """List the variables, and tell whether they lie as MATLAB shows them."""
    import h5py

    with h5py.File(file, "r") as root:
        walk, links = _Walk(), _links(root)
        top = walk.enter(root)
        is_octave = any(_OCTAVE in item.attrs for item in top.values())
        as_matlab |= is_octave or any("MATLAB_class" in item.attrs for item in top.values())
        if as_matlab:
            visit = walk.octave if is_octave else walk.matlab
            named = ((key, item) for key, item in top.items() if not key.startswith("#"))
            found = gather(((key, visit(key, item)) for key, item in named), note)
        else:
            found = gather(((key, walk.plain(key, item, links)) for key, item in top.items()), note)
            found |= dict(_aliases(links, found))
        yield found, as_matlab
