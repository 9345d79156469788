"""Telling a file's format by its content, and handing it to that format's reader."""

import contextlib
import zipfile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from . import cfl, mat4, mat5, npy, octave, pytorch, zips
from .guards import decoding
from .tables import text, xlsx
from .tables.table import ReadOptions
from .variables import Variable

_TORCH_SUFFIXES = (".pt", ".pth", ".pkl")
# Under these suffixes, HDF5 is MATLAB's v7.3 even without MATLAB's header.
_V73_SUFFIXES = (".npz", ".npy", ".mat", ".csv", ".tsv", ".txt", ".dat")
HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
ARRAY_SUFFIXES = (*_V73_SUFFIXES, *HDF5_SUFFIXES, ".xlsx", cfl.SUFFIX, *_TORCH_SUFFIXES)

_HEAD_BYTES = 4096  # by which a format is known
_HDF5_SIGNATURE = b"\x89HDF\r\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # a block of the writer's own may come first
_TEXT_BYTES_A_NUMBER = 32  # the most that is expected

# The signatures of formats that are known, but not read.
_NOT_READ = {
    b"Octave-1-": "Octave's binary format is not read; save it with -v7",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "it is an .xls or encrypted workbook; save it as a plain .xlsx or .csv",
}
# Suffixes that promise a binary format. Such a file is not tried as a table.
_MISNAMED = {
    ".mat": "not a MATLAB file of v4 to v7.3, nor Octave's text; save it with -v7",
    ".xlsx": "not an Excel workbook, despite its name",
    **dict.fromkeys((".npy", ".npz"), "not a NumPy file, despite its name"),
    **dict.fromkeys(HDF5_SUFFIXES, "not an HDF5 file, despite its name"),
    **dict.fromkeys(_TORCH_SUFFIXES, pytorch.NOT_TORCH),
}


class Listing(NamedTuple):
    """A file's variables, and whether they come from MATLAB or Octave, or tables, or ISMRMRD."""

    variables: dict[str, Variable]
    is_matlab: bool = False
    is_table: bool = False
    is_ismrmrd: bool = False


def _list_archive(
    path: Path, file: BinaryIO, archive: zipfile.ZipFile, options: ReadOptions
) -> Listing:
    """List a zip archive: NumPy's, PyTorch's or Excel's."""
    arrays = npy.variables(archive)
    if arrays:
        return Listing(arrays)
    if pytorch.recognises_zip(archive):
        return Listing(pytorch.zip_variables(path, archive, options.check, options.note))
    if xlsx.recognises(archive):
        return Listing(xlsx.variables(file, archive, options), is_table=True)
    raise ValueError("it is a zip archive without NumPy arrays, tensors or .xlsx sheets")


def _list_text(path: Path, head: bytes, options: ReadOptions) -> Listing:
    """List a file that has none of the binary formats: Octave's text, or a table."""
    for signature, cause in _NOT_READ.items():
        if head.startswith(signature):
            raise ValueError(cause)
    is_octave = octave.recognises(head)
    suffix = path.suffix.lower()
    if suffix in _MISNAMED and not is_octave:
        raise ValueError(_MISNAMED[suffix])
    options.check((path.stat().st_size // _TEXT_BYTES_A_NUMBER,))
    if is_octave:
        return Listing(octave.variables(path.read_bytes(), options.note), is_matlab=True)
    return Listing({"": text.variable(path.read_bytes(), options)}, is_table=True)


def list_variables(path: Path, options: ReadOptions, cleanup: contextlib.ExitStack) -> Listing:
    """List the variables of a file in any format. They can be loaded until ``cleanup`` closes."""
    if path.suffix.lower() == cfl.SUFFIX:  # bare values, which only their name tells apart
        return Listing({"": cfl.variable(path)})
    file = cleanup.enter_context(path.open("rb"))
    head = file.read(_HEAD_BYTES)
    if head.startswith(npy.SIGNATURE):
        return Listing({"": npy.file_variable(path)})
    if head.startswith(zips.SIGNATURES):
        with decoding():
            archive = cleanup.enter_context(zipfile.ZipFile(file))
        return _list_archive(path, file, archive, options)
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        from . import hdf5  # which needs h5py

        root = hdf5.open_root(file, cleanup)
        raw_scan = hdf5.ismrmrd_group(root)
        if raw_scan is not None:
            from . import mrd  # which needs an extra

            return Listing(mrd.variables(raw_scan, options.check, options.note), is_ismrmrd=True)
        assume_matlab = head.startswith(b"MATLAB ") or path.suffix.lower() in _V73_SUFFIXES
        variables, is_matlab = hdf5.variables(root, assume_matlab, options.note)
        return Listing(variables, is_matlab=is_matlab)
    if pytorch.recognises_pickle(head):
        return Listing(pytorch.legacy_variables(file, options.check, options.note))
    if mat4.recognises(head):
        return Listing(mat4.variables(file, options.check), is_matlab=True)
    if mat5.recognises(head):
        return Listing(mat5.variables(file, options.check, options.note), is_matlab=True)
    return _list_text(path, head, options)
