"""The arrays in HDF5 files, read with h5py: plain ones, MATLAB's v7.3, and Octave's ``-hdf5``.

Each of the three has its own walk through the groups. The walks share ``entered``, the set of
groups that have been seen: none is entered twice, so that cycles end. Nothing leads out of the
file: only hard links are opened, and a dataset whose values lie in other files is refused.
"""

import contextlib
import math
import posixpath
import traceback
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import h5py
import numpy as np

from .guards import Note, decoding, require
from .variables import (
    MOST_NAMES,
    Array,
    Index,
    Named,
    Variable,
    densify,
    gather,
    join_parts,
    not_numeric,
    stack,
    unreadable,
)

_Node = Any  # a group, a dataset or a named type

_LARGEST_VALUE = 16  # bytes
_LARGEST_RECORD = 1024  # bytes, of a word, or of a table from which one field is read
_HARMLESS_CHUNK = 2**22  # values. A chunk is inflated whole, however small its dataset
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"))  # h5py itself joins ("r", "i")
_ELSEWHERE = "variable {!r} keeps its data in another file"


@contextlib.contextmanager
def _decoding_h5py() -> Iterator[None]:
    """As ``decoding``, but only for errors from within h5py, so the block may hold our own code."""
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
        if not any(module.startswith("h5py") for module in modules):
            raise
        with decoding():
            raise


def _decoded(walk: Iterator[Named]) -> Iterator[Named]:
    with _decoding_h5py():
        yield from walk


def _links(node: _Node) -> dict[str, Any]:
    """Return a group's links by name, without following them. Other nodes have none."""
    keys = node if isinstance(node, h5py.Group) else ()
    # h5py gives a name that is not UTF-8 as bytes, and cannot look it up.
    return {key: node.get(key, getlink=True) for key in keys if isinstance(key, str)}


def _members(node: _Node) -> dict[str, _Node]:
    """Open what a group's hard links lead to."""
    return {key: node[key] for key, link in _links(node).items() if isinstance(link, h5py.HardLink)}


def _enter(node: _Node, entered: set[_Node]) -> dict[str, _Node]:
    """Return a group's members, or none if it has been entered before."""
    if node in entered:
        return {}
    entered.add(node)
    return _members(node)


def _check_filters(name: str, dataset: _Node) -> None:
    """Refuse a dataset whose compression needs a plug-in that is not installed."""
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        code = settings.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"variable {name!r} is compressed by HDF5 plug-in {code}; save it with gzip"
            )


@_decoding_h5py()
def _read(name: str, node: _Node, most: int, field: str | None = None, index: Index = ()) -> Array:
    """Read a dataset of at most so many values: one ``field`` of them, or the part at ``index``."""
    require(isinstance(node, h5py.Dataset))
    require(not node.is_virtual and not node.external, _ELSEWHERE.format(name))
    require(node.shape is not None and math.prod(node.shape) <= most)
    require(math.prod(node.chunks or ()) <= max(4 * most, _HARMLESS_CHUNK))
    # Values of variable length could take any room.
    require(bool(field) or not node.dtype.hasobject or _holds_references(node))
    largest = _LARGEST_RECORD if field or most == 1 else _LARGEST_VALUE
    if node.dtype.itemsize > largest:
        raise ValueError(f"variable {name!r} has records of {node.dtype.itemsize} bytes")
    try:
        values = np.asarray(node.fields(field)[index] if field else node[index])
    except OSError:
        _check_filters(name, node)
        raise
    if values.dtype.names and _is_complex(values.dtype):
        return join_parts(*(values[part] for part in values.dtype.names))
    return values


def _is_complex(dtype: Any) -> bool:
    """Tell a type of complex numbers, which HDF5 stores as records of their two parts."""
    if dtype.names in _COMPLEX_FIELDS:
        return all(dtype[part].kind in "iuf" for part in dtype.names)
    return dtype.kind == "c"


def _dense(name: str, node: _Node, field: str | None = None) -> Variable:
    """Describe a dataset, or one field of its records, with the axes as h5py shows them."""
    if not isinstance(node, h5py.Dataset):
        return not_numeric(name, "text or an object")
    if node.is_virtual:  # even its shape would open the other files
        return unreadable(_ELSEWHERE.format(name))
    if node.shape is None:
        return not_numeric(name, "empty")
    read_part = partial(_read, name, node, math.prod(node.shape), field)
    if _is_complex(node.dtype):
        return Variable(node.shape, read_part, is_complex=True, read_part=read_part)
    dtype = node.dtype[field] if field else node.dtype
    if dtype.kind not in "biuf":
        return not_numeric(name, "text or an object")
    return Variable(node.shape, read_part)


def _column_major(name: str, node: _Node) -> Variable:
    """Describe a dataset as MATLAB and Octave show it, which is with the axes reversed."""
    stored = _dense(name, node)
    read_part = stored.read_part
    return stored._replace(
        shape=stored.shape[::-1],
        load=lambda: stored.load().T,
        read_part=(lambda index: read_part(index[::-1]).T) if read_part else None,
    )


def _sparse(name: str, height: Any, *, rows: _Node, starts: _Node, values: _Node) -> Variable:
    """Describe compressed sparse columns. Only zeros have None for ``rows`` and ``values``."""
    if _dense(name, values).is_complex:
        return not_numeric(name, "sparse and complex")
    with decoding():
        row_count = int(np.asarray(height).item())
    starts_shape = _dense(name, starts).shape
    shape = (row_count, math.prod(starts_shape) - 1)
    require(bool(starts_shape) and min(shape) >= 0)

    def read(part: _Node) -> Array:
        numbers = np.zeros(0) if part is None else _read(name, part, most=math.prod(shape) + 1)
        require(numbers.dtype.kind in "biuf")
        return numbers.ravel()

    return Variable(shape, lambda: densify(shape, read(rows), read(starts), read(values)))


# Plain HDF5


def _walk_plain(
    name: str, node: _Node, entered: set[_Node], links: dict[str, Any]
) -> Iterator[Named]:
    """Yield each dataset below a node by its path, and add the groups' links to ``links``."""
    if isinstance(node, h5py.Group):
        if node not in entered:
            links.update({f"{name}/{key}": link for key, link in _links(node).items()})
        for key, member in _enter(node, entered).items():
            yield from _walk_plain(f"{name}/{key}", member, entered, links)
    elif node.dtype.names and not _is_complex(node.dtype):
        for field in node.dtype.names:
            yield f"{name}/{field}", _dense(f"{name}/{field}", node, field)
    else:
        yield name, _dense(name, node)


def _linked(links: dict[str, Any], datasets: dict[str, Variable]) -> Iterator[Named]:
    """Yield the soft links to datasets, and the links to other files as unreadable.

    h5py is never asked to resolve a soft link, since it might lead through another file.
    """
    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            yield name, unreadable(_ELSEWHERE.format(name))
        elif isinstance(link, h5py.SoftLink):
            path = posixpath.join("/", posixpath.dirname(name), link.path)
            path = posixpath.normpath(path).lstrip("/")
            if path in datasets:
                yield name, datasets[path]


# MATLAB's v7.3


def _matlab_class(node: _Node) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _holds_references(node: _Node) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _referred(name: str, node: _Node) -> Iterator[_Node]:
    """Open the nodes to which a dataset of references points. All lie in this file."""
    root = node.file
    for reference in _read(name, node, most=MOST_NAMES).flat:
        yield root[reference]


def _matlab_array(name: str, node: _Node) -> Variable:
    """Describe a node as one variable, which is unreadable unless it is an array."""
    if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
        parts = _members(node)
        height = node.attrs["MATLAB_sparse"]
        return _sparse(
            name, height, rows=parts.get("ir"), starts=parts.get("jc"), values=parts.get("data")
        )
    if _matlab_class(node) == "char" or "MATLAB_object_decode" in node.attrs:
        return not_numeric(name, "text or an object")
    if np.count_nonzero(node.attrs.get("MATLAB_empty", 0)):
        return not_numeric(name, "empty")
    return _column_major(name, node)


def _walk_matlab(name: str, node: _Node, entered: set[_Node]) -> Iterator[Named]:
    """Yield the arrays in a variable. A struct is a group, and a cell array holds references."""
    has_fields = isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs
    if has_fields and _matlab_class(node) in ("struct", ""):
        for field, member in _enter(node, entered).items():
            # In an array of structs, a field is a list of references without a class.
            if _holds_references(member) and not _matlab_class(member):
                for number, element in enumerate(_referred(name, member), 1):
                    yield from _walk_matlab(f"{name}({number}).{field}", element, entered)
            else:
                yield from _walk_matlab(f"{name}.{field}", member, entered)
    elif _holds_references(node):
        yield name, stack(name, [_matlab_array(name, cell) for cell in _referred(name, node)])
    else:
        yield name, _matlab_array(name, node)


# Octave's -hdf5


def _octave_sparse(name: str, parts: dict[str, _Node]) -> Variable:
    """Describe a sparse matrix from the members of its group."""
    require({"nr", "ridx", "cidx", "data"} <= parts.keys())
    height = _read(name, parts["nr"], most=1)
    return _sparse(name, height, rows=parts["ridx"], starts=parts["cidx"], values=parts["data"])


def _octave_cells(name: str, value: _Node, entered: set[_Node]) -> Variable:
    """Describe a cell array, whose cells are the members ``_0``, ``_1`` and so on."""
    members = _enter(value, entered)
    keys = [key for key in members if key.startswith("_")]
    require(all(key[1:].isdecimal() for key in keys))
    cells = []
    for key in sorted(keys, key=lambda key: int(key[1:])):
        inside = dict(_walk_octave(name, members[key], entered))
        cells.append(inside.get(name, not_numeric(name, "a struct")))
    return stack(name, cells)


def _walk_octave(name: str, node: _Node, entered: set[_Node]) -> Iterator[Named]:
    """Yield the arrays in a variable, which is a group of a ``type`` and a ``value``."""
    parts = _enter(node, entered)
    if "type" not in parts or "value" not in parts:
        yield name, not_numeric(name, "an object")
        return
    kind = _read(name, parts["type"], most=1).tobytes().rstrip(b"\0")
    value = parts["value"]
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        yield name, not_numeric(name, "empty")
    elif kind == b"scalar struct":
        for field, member in _enter(value, entered).items():
            yield from _walk_octave(f"{name}.{field}", member, entered)
    elif kind == b"cell":
        yield name, _octave_cells(name, value, entered)
    elif kind in (b"sparse matrix", b"sparse bool matrix"):
        yield name, _octave_sparse(name, _members(value))
    elif b"string" in kind:
        yield name, not_numeric(name, "text")
    else:
        yield name, _column_major(name, value)


@_decoding_h5py()
def open_root(file: BinaryIO, cleanup: contextlib.ExitStack) -> h5py.File:
    """Open a file until ``cleanup`` closes."""
    return cleanup.enter_context(h5py.File(file, "r"))


@_decoding_h5py()
def ismrmrd_group(root: h5py.File) -> h5py.Group | None:
    """Return the first group that holds an ISMRMRD header and its readouts, if there is one."""
    for group in _members(root).values():
        if {"xml", "data"} <= _links(group).keys():
            members = _members(group)
            parts: list[_Node] = [members.get(name) for name in ("xml", "data")]
            if all(isinstance(each, h5py.Dataset) and not each.is_virtual for each in parts):
                require(not any(each.external for each in parts), _ELSEWHERE.format("data"))
                if members["data"].dtype.names == ("head", "traj", "data"):
                    return group
    return None


@_decoding_h5py()
def variables(root: h5py.File, assume_matlab: bool, note: Note) -> tuple[dict[str, Variable], bool]:
    """List a file's arrays, and tell whether they lie as MATLAB shows them.

    They do if MATLAB or Octave has marked any variable as its own, or with ``assume_matlab``.
    """
    entered: set[_Node] = set()
    top = _enter(root, entered)
    is_octave = any("OCTAVE_NEW_FORMAT" in node.attrs for node in top.values())
    if is_octave or assume_matlab or any("MATLAB_class" in node.attrs for node in top.values()):
        walk = _walk_octave if is_octave else _walk_matlab
        # Groups such as "#refs#" hold what the references point to.
        keys = [key for key in top if not key.startswith("#")]
        return gather({key: _decoded(walk(key, top[key], entered)) for key in keys}, note), True
    links = _links(root)
    parts = {key: _decoded(_walk_plain(key, node, entered, links)) for key, node in top.items()}
    datasets = gather(parts, note)
    return datasets | dict(_linked(links, datasets)), False
