"""Excel workbooks. openpyxl reads the cells, and each sheet is then a table as text is."""

import contextlib
import dataclasses
import datetime
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from .. import zips
from ..guards import ShapeCheck, decoding
from ..variables import Named, Variable, gather, not_numeric
from .cells import NUMBER, Row, kind, without_empty_end
from .table import ReadOptions, Table

_DAMAGED = "the workbook is damaged"
_XML_BYTES_A_NUMBER = 64  # the most that is expected
_MOST_ROWS = 2**20  # Excel's own limit
_FEWEST_ZEROS = 8  # formulas. Fewer may all be 0 by right
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"


class _Sheet(NamedTuple):
    """A sheet's rows, and the refusal of its formulas if they have no usable values."""

    rows: list[Row]
    formula_fault: str | None

    def table(self) -> Table:
        """Return its table, or refuse it."""
        if self.formula_fault:
            raise ValueError(self.formula_fault)
        return Table(self.rows)


def recognises(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is a workbook."""
    names = archive.namelist()
    return any(name.startswith("xl/workbook") and name.endswith(".xml") for name in names)


def _check_archive(archive: zipfile.ZipFile, check: ShapeCheck) -> bool:
    """Check the sizes before openpyxl believes them, and tell whether there may be formulas."""
    without_pictures = [member for member in archive.infolist() if "/media/" not in member.filename]
    check((sum(m.file_size for m in without_pictures) // _XML_BYTES_A_NUMBER,))
    if sum(m.file_size for m in archive.infolist()) > max(2**25, 200 * archive.start_dir):
        raise ValueError(
            "it inflates past the limit for a workbook of its size, as a zip bomb does"
        )
    value_count = 0
    has_formulas = False
    for member in archive.infolist():
        overlap = b""  # a tag may straddle two pieces
        for piece in zips.pieces(archive, member):
            if "worksheets/" in member.filename:
                value_count += piece.count(b"</v>")
                xml = overlap + piece
                has_formulas = has_formulas or b"</f>" in xml or b":f>" in xml
                overlap = piece[-4:]
        check((value_count,))
    return has_formulas


def _float_text(value: float) -> str:
    """Write a float exactly and without a decimal mark, as ``1234e-3`` for 1.234.

    It then reads back the same whichever mark the sheet's text cells use.
    """
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    mantissa, _, exponent = repr(value).partition("e")
    whole, point, fraction = mantissa.partition(".")
    if not point:
        return repr(value)
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"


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


def _decode_rows(worksheet: Any, values_only: bool) -> Iterator[Any]:
    """Yield openpyxl's rows, of values or of its cells."""
    with decoding(_DAMAGED):
        worksheet.reset_dimensions()  # the stated ones are often wrong, and rows are padded to them
        yield from worksheet.iter_rows(values_only=values_only)


def _checked_rows(worksheet: Any, check: ShapeCheck, values_only: bool) -> Iterator[Any]:
    """Yield openpyxl's rows, as long as their number and their cells' are within the limits."""
    cell_count = 0
    for number, row in enumerate(_decode_rows(worksheet, values_only), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"it has a row past the limit of {_MOST_ROWS} that sheets have")
        cell_count += len(row)
        check((cell_count,))
        yield row


def _text_rows(worksheet: Any, check: ShapeCheck) -> list[Row]:
    """Return the rows that are not empty, as text."""
    rows = []
    for number, values in enumerate(_checked_rows(worksheet, check, values_only=True), 1):
        cells = without_empty_end([_cell_text(value) for value in values])
        if cells:
            rows.append(Row(number, cells))
    return rows


def _formula_fault(results: Any, formulas: Any, check: ShapeCheck) -> str | None:
    """Say why a sheet's formulas have no usable values, if so.

    A program that writes formulas without computing them stores nothing, or 0 for each.

    Args:
        results: The worksheet with the stored values.
        formulas: The same worksheet with the formulas.
        check: Bounds the number of cells.
    """
    stored = []
    result_rows = _checked_rows(results, check, values_only=False)
    formula_rows = _checked_rows(formulas, check, values_only=False)
    for result_row, formula_row in zip(result_rows, formula_rows, strict=True):
        for result, formula in zip(result_row, formula_row, strict=True):
            if formula.data_type != "f":
                continue
            if result.value is None and result.data_type != "str":
                return f"the formula in {formula.coordinate} has no stored value; {_RECALCULATE}"
            stored.append(result.value)
    if len(stored) >= _FEWEST_ZEROS and all(value == 0 for value in stored):
        return f"every formula has 0 as its stored value; {_RECALCULATE}"
    return None


def _open_worksheets(file: BinaryIO, cleanup: contextlib.ExitStack, stored_values: bool) -> Any:
    """Return openpyxl's worksheets, with the stored values of formulas or with their text."""
    import openpyxl

    with decoding(_DAMAGED):
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=stored_values, keep_links=False
        )
    cleanup.callback(book.close)
    return book.worksheets


def _read_sheets(file: BinaryIO, has_formulas: bool, check: ShapeCheck) -> dict[str, _Sheet]:
    """Return the sheets that are not empty, by their titles."""
    sheets = {}
    with warnings.catch_warnings(), contextlib.ExitStack() as cleanup:
        warnings.simplefilter("ignore")  # about styles and extensions that openpyxl does not keep
        results = _open_worksheets(file, cleanup, stored_values=True)
        formulas = _open_worksheets(file, cleanup, stored_values=False) if has_formulas else None
        for index, worksheet in enumerate(results):
            rows = _text_rows(worksheet, check)
            fault = _formula_fault(worksheet, formulas[index], check) if formulas else None
            if rows or fault:
                sheets[worksheet.title] = _Sheet(rows, fault)
    return sheets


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
    has_formulas = _check_archive(archive, options.check)
    sheets = _read_sheets(file, has_formulas, options.check)
    if not sheets:
        raise ValueError("the workbook is empty")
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
