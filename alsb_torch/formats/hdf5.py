"""The arrays in HDF5 files: plain ones, MATLAB's v7.3, and Octave's ``-hdf5``.

Each of the three has its own walk through the groups. The walks share ``entered``, the set of
groups that have been seen: none is entered twice, so that cycles end.
"""

import math
import posixpath
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .guards import Note
from .hdf5_nodes import DAMAGED, Node, elsewhere
from .variables import Array, Named, Variable, densify, gather, not_numeric, stack, unreadable

_SIGNATURE = b"\x89HDF\r\n"
_SIGNATURE_OFFSETS = (0, 512, 1024, 2048)  # a block of the writer's own may come first


def recognises(head: bytes) -> bool:
    """Tell from its first bytes whether a file is HDF5."""
    return any(head.startswith(_SIGNATURE, offset) for offset in _SIGNATURE_OFFSETS)


def _enter(group: Node, entered: set[Node]) -> dict[str, Node]:
    """Return a group's members, or none if it has been entered before."""
    if group in entered:
        return {}
    entered.add(group)
    return group.members()


def _dense(name: str, node: Node, field: str | None = None) -> Variable:
    """Describe a dataset, or one field of its records, with the axes as h5py shows them."""
    if node.is_virtual:
        return unreadable(elsewhere(name))
    shape = node.shape
    if shape is None:
        return not_numeric(name, "empty")
    if node.is_complex:
        read_part = partial(node.complex_numbers, name)
        return Variable(shape, lambda: read_part(()), is_complex=True, read_part=read_part)
    dtype = node.dtype[field] if field else node.dtype
    if dtype.kind not in "biuf":
        return not_numeric(name, "text or an object")
    return Variable(shape, partial(node.numbers, name, math.prod(shape), field))


def _column_major(name: str, node: Node) -> Variable:
    """Describe a dataset as MATLAB and Octave show it, which is with the axes reversed."""
    stored = _dense(name, node)
    if stored.read_part is None:
        return Variable(stored.shape[::-1], lambda: stored.load().T)
    read_part = stored.read_part
    return stored._replace(
        shape=stored.shape[::-1],
        load=lambda: stored.load().T,
        read_part=lambda index: read_part(index[::-1]).T,
    )


def _sparse(
    name: str, height: int, *, rows: Node | None, starts: Node | None, values: Node | None
) -> Variable:
    """Describe compressed sparse columns. A matrix of zeros may lack ``rows`` and ``values``."""
    if starts is None:
        raise ValueError(DAMAGED)
    if starts.is_virtual:
        return unreadable(elsewhere(name))
    shape = (height, starts.size(name) - 1)
    if min(shape) < 0:
        raise ValueError(DAMAGED)

    def read(part: Node | None) -> Array:
        if part is None:
            return np.zeros(0)
        return part.numbers(name, most=math.prod(shape) + 1).ravel()

    return Variable(shape, lambda: densify(shape, read(rows), read(starts), read(values)))


# Plain HDF5


def _walk_plain(
    name: str, node: Node, entered: set[Node], links: dict[str, str | None]
) -> Iterator[Named]:
    """Yield each dataset below a node by its path, and add the groups' links to ``links``."""
    if node.is_group:
        if node not in entered:
            for key, target in node.link_targets().items():
                links[f"{name}/{key}"] = target
        for key, member in _enter(node, entered).items():
            yield from _walk_plain(f"{name}/{key}", member, entered, links)
        return
    fields = node.dtype.names
    if fields and not node.is_complex:
        for field in fields:
            yield f"{name}/{field}", _dense(f"{name}/{field}", node, field)
    else:
        yield name, _dense(name, node)


def _plain_variables(root: Node, note: Note) -> dict[str, Variable]:
    """List the datasets, and the soft links to them.

    A soft link is looked up among the datasets' paths. The library never resolves one, since it
    might lead through a link to another file.
    """
    entered = {root}
    links = root.link_targets()
    parts = {key: _walk_plain(key, node, entered, links) for key, node in root.members().items()}
    datasets = gather(parts.items(), note)
    found = dict(datasets)
    for name, target in links.items():
        if target is None:
            found[name] = unreadable(elsewhere(name))
            continue
        path = posixpath.join("/", posixpath.dirname(name), target)
        path = posixpath.normpath(path).lstrip("/")
        if path in datasets:
            found[name] = datasets[path]
    return found


# MATLAB's v7.3


def _as_text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _matlab_class(node: Node) -> str:
    return node.attribute("MATLAB_class", _as_text, default="")


def _matlab_array(name: str, node: Node) -> Variable:
    """Describe a node as one variable, which is unreadable unless it is an array."""
    if node.is_group and node.has_attribute("MATLAB_sparse"):
        parts = node.members()
        if "data" in parts and parts["data"].dtype.kind not in "biuf":
            return not_numeric(name, "complex")
        height = node.attribute("MATLAB_sparse", int, default=0)
        return _sparse(
            name, height, rows=parts.get("ir"), starts=parts.get("jc"), values=parts.get("data")
        )
    if node.is_group or _matlab_class(node) == "char" or node.has_attribute("MATLAB_object_decode"):
        return not_numeric(name, "text or an object")
    if node.attribute("MATLAB_empty", bool, default=False):
        return not_numeric(name, "empty")
    return _column_major(name, node)


def _is_matlab_struct(node: Node) -> bool:
    if not node.is_group or node.has_attribute("MATLAB_sparse"):
        return False
    return _matlab_class(node) in ("struct", "")


def _walk_matlab(name: str, node: Node, entered: set[Node]) -> Iterator[Named]:
    """Yield the arrays in a variable. A struct is a group, and a cell array holds references."""
    if _is_matlab_struct(node):
        for field, member in _enter(node, entered).items():
            # In an array of structs, a field is a list of references without a class.
            if member.holds_references and not _matlab_class(member):
                for number, element in enumerate(member.referred(name), 1):
                    yield from _walk_matlab(f"{name}({number}).{field}", element, entered)
            else:
                yield from _walk_matlab(f"{name}.{field}", member, entered)
    elif node.holds_references:
        cells = [_matlab_array(name, cell) for cell in node.referred(name)]
        yield name, stack(name, cells)
    else:
        yield name, _matlab_array(name, node)


# Octave's -hdf5


def _octave_sparse(name: str, value: Node) -> Variable:
    """Describe the group in which Octave keeps a sparse matrix."""
    parts = value.members()
    if not {"nr", "ridx", "cidx", "data"} <= parts.keys():
        raise ValueError(DAMAGED)
    height = parts["nr"].numbers(name, most=1)
    if height.size != 1 or not np.isfinite(height).all():
        raise ValueError(DAMAGED)
    return _sparse(
        name, int(height.item()), rows=parts["ridx"], starts=parts["cidx"], values=parts["data"]
    )


def _octave_cells(name: str, value: Node, entered: set[Node]) -> Variable:
    """Describe a cell array, whose cells are the members ``_0``, ``_1`` and so on."""
    numbered = {}
    for key, member in _enter(value, entered).items():
        if key.startswith("_"):
            if not key[1:].isdecimal():
                raise ValueError(DAMAGED)
            numbered[int(key[1:])] = member
    cells = []
    for number in sorted(numbered):
        inside = dict(_walk_octave(name, numbered[number], entered))
        cells.append(inside.get(name, not_numeric(name, "a struct")))
    return stack(name, cells)


def _walk_octave(name: str, node: Node, entered: set[Node]) -> Iterator[Named]:
    """Yield the arrays in a variable, which is a group of a ``type`` and a ``value``."""
    parts = _enter(node, entered)
    if "type" not in parts or "value" not in parts:
        yield name, not_numeric(name, "an object")
        return
    kind = parts["type"].word(name)
    value = parts["value"]
    if node.has_attribute("OCTAVE_EMPTY_MATRIX") or value.has_attribute("OCTAVE_EMPTY_MATRIX"):
        yield name, not_numeric(name, "empty")
    elif kind == "scalar struct":
        for field, member in _enter(value, entered).items():
            yield from _walk_octave(f"{name}.{field}", member, entered)
    elif kind == "cell" and value.is_group:
        yield name, _octave_cells(name, value, entered)
    elif kind in ("sparse matrix", "sparse bool matrix") and value.is_group:
        yield name, _octave_sparse(name, value)
    elif "string" in kind or value.is_group:
        yield name, not_numeric(name, "text or an object")
    else:
        yield name, _column_major(name, value)


def variables(root: Node, assume_matlab: bool, note: Note) -> tuple[dict[str, Variable], bool]:
    """List a file's arrays, and tell whether they lie as MATLAB shows them.

    They do if MATLAB or Octave has marked any variable as its own, or with ``assume_matlab``.
    """
    top = root.members()
    if any(node.has_attribute("OCTAVE_NEW_FORMAT") for node in top.values()):
        walk = _walk_octave
    elif assume_matlab or any(node.has_attribute("MATLAB_class") for node in top.values()):
        walk = _walk_matlab
    else:
        return _plain_variables(root, note), False
    entered = {root}
    # Groups such as "#refs#" hold what the references point to.
    parts = {key: walk(key, node, entered) for key, node in top.items() if not key.startswith("#")}
    return gather(parts.items(), note), True
