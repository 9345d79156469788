"""Writers for the files that other programs save, and a reader for any of them."""

import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import scipy.sparse

from alsb_torch.io.arrays import open_arrays
from alsb_torch.io.guards import Limits


def arrays_in(path, limits=None, **options):
    """Return every variable that has a shape, as nested lists."""
    check = (limits or Limits()).samples
    with open_arrays(path, check, lambda note: None, **options) as file:
        shapes = {name: v.shape for name, v in file.variables.items() if v.shape}
        arrays = {name: file.load(name, check) for name in shapes}
    assert {name: array.shape for name, array in arrays.items()} == shapes
    return {name: array.tolist() for name, array in arrays.items()}


def load(path, name, limits=None):
    check = (limits or Limits()).samples
    with open_arrays(path, check, lambda note: None) as file:
        return file.load(name, check)


def _put_v73(group, name, value):
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, field in value.items():
            _put_v73(item, key, field)
    elif isinstance(value, list):
        refs = group.file.require_group("#refs#")
        cells = [[_put_v73(refs, str(len(refs)), cell).ref] for cell in value]
        item, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]]).T), "char"
    elif scipy.sparse.issparse(value):
        item, kind = group.create_group(name), "logical"
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item["jc"] = np.uint64(value.indptr)
        if value.nnz:
            item["ir"], item["data"] = np.uint64(value.indices), np.uint8(value.data)
    else:
        item, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_v73(path, variables):
    """Dicts become structs, lists cells, and sparse matrices logical ones."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put_v73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def element(kind, data):
    """One tagged element of a v5 file."""
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, flags, shape, *parts):
    """One variable of a v5 file."""
    head = element(6, struct.pack("<II", flags, 0)) + element(5, np.int32(shape).tobytes())
    return element(14, head + element(1, name.encode()) + b"".join(parts))


def save_v5(path, *variables):
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(variables))


def save_sheets(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def rezip(path, change=lambda name, data: data, method=zipfile.ZIP_DEFLATED):
    """Write an archive again, with each member passed through ``change``."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), change(name, data), method)


OCTAVE = """# Created by Octave 7.3.0
# name: data
# type: scalar struct
# ndims: 2
 1 1
# length: 3
# name: title
# type: string
# elements: 1
# length: 30
µ
# name: y
# type: scalar
4.


# name: y
# type: matrix
# rows: 2
# columns: 3
 1.5 2 3
 4 5 -6e-07


# name: masks
# type: cell
# rows: 1
# columns: 2
# name: <cell-element>
# type: sparse bool matrix
# nnz: 2
# rows: 2
# columns: 2
2 1 1
2 2 1



# name: <cell-element>
# type: diagonal matrix
# rows: 2
# columns: 2
1
2



# name: cube
# type: global uint8 matrix
# ndims: 3
 1 2 2
  1
  2
  3
  4


# name: flag
# type: bool
1


# name: steps
# type: double_range
# base, limit, increment
1 2 0.5


# name: shuffle
# type: permutation matrix
# size: 3
# orient: c
2
3
1


"""
