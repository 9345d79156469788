"""Writers for the files that other programs save, and ways to read any of them in a test."""

import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import scipy.sparse
from refusals import is_deliberate

from alsb_torch.formats.arrays import open_arrays
from alsb_torch.formats.guards import FileError, Limits
from alsb_torch.instruments.options import Options
from alsb_torch.instruments.single_pixel.reading import read_acquisition


def arrays_in(path, limits=None, **options):
    """Return every variable that has a shape, as nested lists. Each must load with that shape."""
    check = (limits or Limits()).samples
    arrays = {}
    with open_arrays(path, check, lambda note: None, **options) as file:
        for name, variable in file.variables.items():
            if variable.shape:
                array = file.load(name, check, complex_too=True)
                assert array.shape == variable.shape, name
                arrays[name] = array.tolist()
    return arrays


def load(path, name, limits=None):
    """Return one variable of a file."""
    check = (limits or Limits()).samples
    with open_arrays(path, check, lambda note: None) as file:
        return file.load(name, check)


def acquisition_in(path, **options):
    """Return a file's measurements, read with these options."""
    return read_acquisition(path, Options(**options), lambda note: None)


def is_read(path, **options):
    """Tell whether a file's measurements are read, or refused on purpose. All else is a failure."""
    try:
        acquisition = acquisition_in(path, max_megapixels=1, max_phi=1, **options)
    except FileError as error:
        assert str(error).startswith(f"{path}: ") and "\n" not in str(error)
        assert is_deliberate(error), error
        return False
    assert acquisition.y.isfinite().all()
    picture = acquisition.op.adjoint(acquisition.y, acquisition.size)
    count = len(acquisition.y) if acquisition.has_frames else acquisition.channels
    is_clips = acquisition.op.kind == "snapshot"
    leading = (len(acquisition.y), acquisition.op.channels) if is_clips else (count,)
    assert picture.shape == (*leading, *acquisition.size)
    return True


def save_v73(path, variables):
    """Write MATLAB's v7.3. Dicts become structs, lists cells, and sparse matrices logical ones."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put_v73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _put_v73(group, name, value):
    """Add a value to an HDF5 group as MATLAB would, and return the new item."""
    if isinstance(value, dict):
        matlab_class = "struct"
        item = group.create_group(name)
        for key, field in value.items():
            _put_v73(item, key, field)
    elif isinstance(value, list):
        matlab_class = "cell"
        cells = group.file.require_group("#refs#")
        references = [[_put_v73(cells, str(len(cells)), cell).ref] for cell in value]
        item = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
    elif isinstance(value, str):
        matlab_class = "char"
        item = group.create_dataset(name, data=np.uint16([[ord(letter)] for letter in value]))
    elif scipy.sparse.issparse(value):
        matlab_class = "logical"
        item = group.create_group(name)
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item["jc"] = np.uint64(value.indptr)
        if value.nnz:
            item["ir"] = np.uint64(value.indices)
            item["data"] = np.uint8(value.data)
    else:
        matlab_class = "double"
        item = group.create_dataset(name, data=value.T, compression="gzip")
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return item


def element(kind, data):
    """Return one element of a v5 file: its type, its length, and its data padded to 8 bytes."""
    padding = bytes(-len(data) % 8)
    return struct.pack("<II", kind, len(data)) + data + padding


_MI_INT8 = 1
_MI_INT32 = 5
_MI_UINT32 = 6
_MI_MATRIX = 14


def matrix(name, flags, shape, *parts):
    """Return one variable of a v5 file, whose content is the elements ``parts``."""
    header = [
        element(_MI_UINT32, struct.pack("<II", flags, 0)),
        element(_MI_INT32, np.int32(shape).tobytes()),
        element(_MI_INT8, name.encode()),
    ]
    return element(_MI_MATRIX, b"".join([*header, *parts]))


def save_v5(path, *variables):
    """Write a v5 file of variables that :func:`matrix` made."""
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(variables))


def save_sheets(path, **sheets):
    """Write a workbook with an empty first sheet, and then one sheet for each list of rows."""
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


# Octave's text format, with variables of many kinds. The string's lines look like headers.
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
