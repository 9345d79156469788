"""The groups and datasets of an HDF5 file. Every call into h5py is made here.

Nothing leads out of the file. Only hard links are opened, and a dataset whose values lie in other
files is refused.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .guards import DecoderError, decoding
from .variables import MOST_NAMES, Array, Index, join_parts

DAMAGED = "the HDF5 file is damaged or truncated"

_LARGEST_VALUE = 16  # bytes
_LARGEST_RECORD = 1024  # bytes, of a table from which one field is read
_LONGEST_WORD = 256  # bytes
_HARMLESS_CHUNK = 2**22  # values. A chunk is inflated whole, however small its dataset
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"))  # h5py itself joins ("r", "i")

_Value = TypeVar("_Value")


def elsewhere(name: str) -> str:
    """Return the reason for refusing a variable whose values are not in the file."""
    return f"variable {name!r} keeps its data in another file"


class Node:
    """A group, a dataset or a named type. Two are equal if they are one object in the file."""

    def __init__(self, item: Any) -> None:
        import h5py

        self._item = item
        self.is_group = isinstance(item, h5py.Group)
        self.is_dataset = isinstance(item, h5py.Dataset)

    def __hash__(self) -> int:
        with decoding(DAMAGED):
            return hash(self._item.id)

    def __eq__(self, other: object) -> bool:
        with decoding(DAMAGED):
            return isinstance(other, Node) and self._item.id == other._item.id

    def has_attribute(self, key: str) -> bool:
        """Tell whether it has this attribute."""
        with decoding(DAMAGED):
            return key in self._item.attrs

    def attribute(self, key: str, convert: Callable[[Any], _Value], default: Any) -> _Value:
        """Return ``convert`` of an attribute's value, or of ``default`` if it has none."""
        with decoding(DAMAGED):
            return convert(self._item.attrs.get(key, default))

    def _links(self) -> dict[str, Any]:
        """Return a group's links by name, without following them."""
        if not self.is_group:
            return {}
        with decoding(DAMAGED):
            # h5py gives a name that is not UTF-8 as bytes, and cannot look it up.
            keys = [key for key in self._item if isinstance(key, str)]
            return {key: self._item.get(key, getlink=True) for key in keys}

    def members(self) -> dict[str, "Node"]:
        """Open what a group's hard links lead to. Other nodes have no members."""
        import h5py

        keys = [key for key, link in self._links().items() if isinstance(link, h5py.HardLink)]
        with decoding(DAMAGED):
            items = {key: self._item[key] for key in keys}
        return {key: Node(item) for key, item in items.items()}

    def link_targets(self) -> dict[str, str | None]:
        """Return the path that each soft link names, and None for each link to another file."""
        import h5py

        targets: dict[str, str | None] = {}
        for key, link in self._links().items():
            if isinstance(link, h5py.SoftLink):
                targets[key] = link.path
            elif isinstance(link, h5py.ExternalLink):
                targets[key] = None
        return targets

    @property
    def is_virtual(self) -> bool:
        """Whether it is pieced together from other files, which even its shape would open."""
        with decoding(DAMAGED):
            return self.is_dataset and self._item.is_virtual

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape as h5py shows it, or None for what has no values."""
        with decoding(DAMAGED):
            return self._item.shape if self.is_dataset else None

    @property
    def dtype(self) -> np.dtype:
        """The type of its values. A group counts as holding objects."""
        with decoding(DAMAGED):
            return np.dtype(object) if self.is_group else self._item.dtype

    @property
    def is_complex(self) -> bool:
        """Whether it holds complex numbers, which HDF5 stores as records of their two parts."""
        dtype = self.dtype
        if dtype.names in _COMPLEX_FIELDS:
            return all(dtype[field].kind in "iuf" for field in dtype.names or ())
        return dtype.kind == "c"

    @property
    def holds_references(self) -> bool:
        """Whether it is a dataset of references to other nodes, as MATLAB's cell arrays are."""
        import h5py

        return self.is_dataset and h5py.check_ref_dtype(self.dtype) is h5py.Reference

    def size(self, name: str) -> int:
        """Return the number of values in a dataset, or refuse what is none of this file."""
        with decoding(DAMAGED):
            is_external = self.is_dataset and bool(self._item.external)
        if self.is_virtual or is_external:
            raise ValueError(elsewhere(name))
        if self.shape is None:
            raise ValueError(DAMAGED)
        return math.prod(self.shape)

    def _missing_filters(self) -> list[int]:
        """Return the codes of the dataset's compression plug-ins that are not installed."""
        import h5py

        with decoding(DAMAGED):
            settings = self._item.id.get_create_plist()
            codes = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
            return [code for code in codes if not h5py.h5z.filter_avail(code)]

    def _values(self, name: str, most: int, field: str | None = None, index: Index = ()) -> Array:
        """Read a dataset of at most so many values of any type, or the part of it at ``index``."""
        size = self.size(name)
        with decoding(DAMAGED):
            chunk_shape = self._item.chunks or ()
        if size > most or math.prod(chunk_shape) > max(4 * most, _HARMLESS_CHUNK):
            raise ValueError(DAMAGED)
        try:
            with decoding(DAMAGED):
                source = self._item.fields(field) if field else self._item
                return np.asarray(source[index])
        except DecoderError:
            filters = self._missing_filters()
            if not filters:
                raise
            raise ValueError(
                f"variable {name!r} is compressed by HDF5 plug-in {filters[0]}; save it with gzip"
            ) from None

    def numbers(self, name: str, most: int, field: str | None = None) -> Array:
        """Read a dataset of at most so many real numbers, or one ``field`` of its records."""
        dtype = self.dtype
        if dtype.itemsize > (_LARGEST_RECORD if field else _LARGEST_VALUE):
            raise ValueError(f"variable {name!r} has records of {dtype.itemsize} bytes")
        if not field and dtype.kind not in "biuf":
            raise ValueError(DAMAGED)
        return self._values(name, most, field)

    def complex_numbers(self, name: str, index: Index) -> Array:
        """Read the part at ``index`` of a dataset of complex numbers."""
        if self.dtype.itemsize > _LARGEST_VALUE:
            raise ValueError(f"variable {name!r} has records of {self.dtype.itemsize} bytes")
        values = self._values(name, self.size(name), index=index)
        if values.dtype.names is None:
            return values
        return join_parts(*(values[field] for field in values.dtype.names))

    def word(self, name: str) -> str:
        """Read a dataset that is one short string."""
        if self.dtype.kind != "S" or self.dtype.itemsize > _LONGEST_WORD or self.size(name) != 1:
            raise ValueError(DAMAGED)
        return str(self._values(name, 1).item().decode("latin-1"))

    def referred(self, name: str) -> Iterator["Node"]:
        """Open the nodes to which a dataset of references points. All lie in this file."""
        if self.size(name) > MOST_NAMES:
            raise ValueError(f"it holds more than {MOST_NAMES} cells")
        references = self._values(name, MOST_NAMES)
        with decoding(DAMAGED):
            root = self._item.file
        for reference in references.flat:
            with decoding(DAMAGED):
                item = root[reference]
            yield Node(item)


@contextlib.contextmanager
def open_root(file: BinaryIO) -> Iterator[Node]:
    """Open a file's root group."""
    import h5py

    with decoding(DAMAGED):
        root = h5py.File(file, "r")
    with root:
        yield Node(root)
