"""Excel workbooks. openpyxl reads the cells, and each sheet is then a table as text is."""

import dataclasses
import datetime
import functools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from .. import zips
from ..guards import ShapeCheck, decoding, require
from ..variables import Named, Variable, gather, not_numeric
from .cells import NUMBER, Row, filled_rows, kind
from .table import ReadOptions, Table

_XML_BYTES_A_NUMBER = 64  # the most that is expected
# A zip bomb inflates past both. Deflate can reach 1000 to 1, and a sheet of zeros reaches some 20.
_BOMB_RATIO = 200
_BOMB_BYTES = 2**25
_MOST_ROWS = 2**20  # Excel's own limit
_FEWEST_ZEROS = 8  # formulas. Fewer may all be 0 by right
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"


class _Sheet(NamedTuple):
    """A sheet's rows, and the refusal of its formulas if they have no usable values."""

    rows: list[Row]
    formula_fault: str

    def table(self) -> Table:
        """Return its table, or refuse it."""
        require(not self.formula_fault, self.formula_fault)
        return Table(self.rows)


def recognises(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is a workbook."""
    names = archive.namelist()
    return any(name.startswith("xl/workbook") and name.endswith(".xml") for name in names)


def _check_archive(archive: zipfile.ZipFile, check: ShapeCheck) -> None:
    """Check the sizes before openpyxl believes them."""
    members = archive.infolist()
    xml_bytes = sum(member.file_size for member in members if "/media/" not in member.filename)
    check((xml_bytes // _XML_BYTES_A_NUMBER,))
    inflated_bytes = sum(member.file_size for member in members)
    if inflated_bytes > max(_BOMB_BYTES, _BOMB_RATIO * archive.start_dir):
        raise ValueError(
            "it inflates past the limit for a workbook of its size, as a zip bomb does"
        )
    pieces = (piece for member in members for piece in zips.pieces(archive, member))
    check((sum(piece.count(b"</v>") for piece in pieces),))  # the values of cells


def _float_text(value: float) -> str:
    """Write a float exactly and without a decimal mark, as ``1234e-3`` for 1.234.

    It then reads back the same whichever mark the sheet's text cells use.
    """
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    mantissa, _, exponent = repr(value).partition("e")
    whole, point, fraction = mantissa.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}" if point else repr(value)


def _cell_text(value: Any) -> str:
    """Write a cell's value as a text file would hold it."""
    if value is None:
        return ""
    if isinstance(value, int):  # True is 1
        return str(int(value))
    if isinstance(value, float):
        return _float_text(value)
    if isinstance(value, datetime.timedelta):
        return "0:00"  # that it is a time is all that matters
    return " ".join(str(value).replace("\N{MINUS SIGN}", "-").split())


def _decode_rows(worksheet: Any) -> Iterator[Any]:
    with decoding():
        worksheet.reset_dimensions()  # the stated ones are often wrong, and rows are padded to them
        yield from worksheet.iter_rows()


def _read_cells(worksheet: Any, check: ShapeCheck) -> list[Any]:
    """Return openpyxl's rows of cells, as long as their numbers are within the limits."""
    rows = []
    cell_count = 0
    for row in _decode_rows(worksheet):
        rows.append(row)
        cell_count += len(row)
        require(len(rows) <= _MOST_ROWS, f"it has a row past the limit of {_MOST_ROWS} for sheets")
        check((cell_count,))
    return rows


def _formula_fault(results: list[Any]) -> str:
    """Say why the stored values of these cells, which hold formulas, are of no use, if so.

    A program that writes formulas without computing them stores nothing, or 0 for each.
    """
    for cell in results:
        if cell.value is None and cell.data_type != "str":
            return f"the formula in {cell.coordinate} has no stored value; {_RECALCULATE}"
    if len(results) >= _FEWEST_ZEROS and all(cell.value == 0 for cell in results):
        return f"every formula has 0 as its stored value; {_RECALCULATE}"
    return ""


def _worksheets(file: BinaryIO, stored_values: bool) -> Any:
    """Return openpyxl's worksheets, with the stored values of formulas or with their text."""
    import openpyxl

    with decoding():
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=stored_values, keep_links=False
        )
    return book.worksheets


def _read_sheets(file: BinaryIO, check: ShapeCheck) -> Iterator[tuple[str, _Sheet]]:
    """Yield the sheets that are not empty, with their titles. One with formulas is read twice."""
    worksheets = functools.cache(functools.partial(_worksheets, file))
    for index, worksheet in enumerate(worksheets(stored_values=False)):
        cells = _read_cells(worksheet, check)
        formulas = [
            (line, column)
            for line, row in enumerate(cells)
            for column, cell in enumerate(row)
            if cell.data_type == "f"
        ]
        if formulas:
            cells = _read_cells(worksheets(stored_values=True)[index], check)
        fault = _formula_fault([cells[line][column] for line, column in formulas])
        texts = ([_cell_text(cell.value) for cell in row] for row in cells)
        rows = filled_rows(enumerate(texts, 1))
        if rows or fault:
            yield worksheet.title, _Sheet(rows, fault)


def _has_channel(sheet: _Sheet, column: str) -> bool:
    """Tell whether a sheet has this column, and is a table of channels and not a matrix."""
    try:
        table = sheet.table()
        table.pick(column)
    except ValueError:
        return False
    return not table.is_matrix


def _walk_sheet(name: str, sheet: _Sheet, options: ReadOptions) -> Iterator[Named]:
    """Yield the one variable of a sheet among several, which its notes then name."""

    def note(message: str) -> None:
        options.note(f"{message} (sheet {name!r})")

    has_numbers = any(NUMBER in map(kind, row.cells) for row in sheet.rows)
    if has_numbers or sheet.formula_fault:
        yield name, sheet.table().read(dataclasses.replace(options, note=note))
    else:
        yield name, not_numeric(name, "a sheet of text")


def variables(
    file: BinaryIO, archive: zipfile.ZipFile, options: ReadOptions
) -> dict[str, Variable]:
    """List a workbook's sheets. If there is only one, it has no name."""
    _check_archive(archive, options.check)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that openpyxl does not keep
        sheets = dict(_read_sheets(file, options.check))
    require(bool(sheets), "the workbook is empty")
    if len(sheets) == 1:
        (sheet,) = sheets.values()
        return {"": sheet.table().read(options)}

    # The column is meant for the sheets of readings, and one that holds Φ must stay whole. If no
    # sheet has it, each is refused with a list of the columns that it has.
    with_column = []
    if options.column is not None:
        with_column = [name for name in sheets if _has_channel(sheets[name], options.column)]
    parts = {}
    for name, sheet in sheets.items():
        stays_whole = with_column and name not in with_column
        sheet_options = dataclasses.replace(options, column=None) if stays_whole else options
        parts[name] = _walk_sheet(name, sheet, sheet_options)
    return gather(parts, options.note)
