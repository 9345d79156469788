"""Excel workbooks. openpyxl reads the cells, and each sheet is then a table as text is."""

import contextlib
import dataclasses
import datetime
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from ..guards import ShapeCheck
from . import zips
from .cells import NUMBER, Row, kind
from .table import Options, Table
from .variables import Named, Variable, gather, refuse

_CELL_BYTES = 64  # the most XML that one number is expected to take
_MOST_ROWS = 2**20  # Excel's own limit
_FEWEST_ZEROS = 8


def recognises(archive: zipfile.ZipFile) -> bool:
    """Tell whether an archive is a workbook."""
    return any(
        name.startswith("xl/workbook") and name.endswith(".xml") for name in archive.namelist()
    )


def _survey(archive: zipfile.ZipFile, check: ShapeCheck) -> bool:
    """Check the sizes before openpyxl believes them, and tell whether there may be formulas."""
    members = [member for member in archive.infolist() if "/media/" not in member.filename]
    check((sum(member.file_size for member in members) // _CELL_BYTES,))
    if zips.is_bomb(archive):
        raise ValueError(
            "it inflates past the limit for a workbook of its size, as a zip bomb does"
        )
    values, has_formulas = 0, False
    for member in archive.infolist():
        tail = b""
        for piece in zips.pieces(archive, member):
            if "worksheets/" in member.filename:
                values += piece.count(b"</v>")
                has_formulas |= any(tag in tail + piece for tag in (b"</f>", b":f>"))
                tail = piece[-4:]
        check((values,))
    return has_formulas


def _text(value: Any) -> str:
    """Write a cell so that it reads back exactly, whichever decimal mark the text cells use."""
    if isinstance(value, int) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    ):
        return str(int(value))
    if isinstance(value, float):
        digits, _, power = repr(value).partition("e")
        whole, point, fraction = digits.partition(".")
        return f"{whole}{fraction}e{int(power or 0) - len(fraction)}" if point else repr(value)
    if isinstance(value, datetime.timedelta):
        return "0:00"  # that it is a time is all that matters
    return "" if value is None else " ".join(str(value).replace("\u2212", "-").split())


def _grid(sheet: Any, check: ShapeCheck, values_only: bool) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # the stated ones are often wrong, and openpyxl pads rows to them
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"it has a row past the limit of {_MOST_ROWS} that sheets have")
        check((count := count + len(row),))
        yield number, row


def _rows(sheet: Any, check: ShapeCheck) -> list[Row]:
    rows = []
    for number, values in _grid(sheet, check, values_only=True):
        end = len(values)
        while end and not _text(values[end - 1]):
            end -= 1
        if end:
            rows.append((number, list(map(_text, values[:end]))))
    return rows


def _check_formulas(results: Any, formulas: Any, check: ShapeCheck) -> None:
    """A program that writes formulas without computing them stores nothing, or 0 for each."""
    advice = "open the workbook in a spreadsheet program, recalculate it and save it"
    stored = []
    grids = (_grid(sheet, check, values_only=False) for sheet in (results, formulas))
    for (_, values), (_, cells) in zip(*grids, strict=True):
        for value, cell in zip(values, cells, strict=True):
            if cell.data_type == "f":
                if value.value is None and value.data_type != "str":
                    raise ValueError(
                        f"the formula in {cell.coordinate} has no stored value; {advice}"
                    )
                stored.append(value.value)
    if len(stored) >= _FEWEST_ZEROS and all(value == 0 for value in stored):
        raise ValueError(f"every formula has 0 as its stored value; {advice}")


def _sheets(
    file: BinaryIO, has_formulas: bool, check: ShapeCheck
) -> dict[str, list[Row] | ValueError]:
    """Return the rows of each sheet that is not empty, or why its formulas are of no use."""
    import openpyxl

    found: dict[str, list[Row] | ValueError] = {}
    with warnings.catch_warnings(), contextlib.ExitStack() as cleanup:
        warnings.simplefilter("ignore")  # about styles and extensions that it does not keep

        def book(data_only: bool) -> Any:
            try:
                opened = openpyxl.load_workbook(
                    file, read_only=True, data_only=data_only, keep_links=False
                )
            except ValueError as error:
                raise ValueError(f"the workbook is damaged ({error.__cause__ or error})") from error
            return cleanup.enter_context(contextlib.closing(opened))

        formulas = book(data_only=False) if has_formulas else None
        for sheet in book(data_only=True).worksheets:
            if rows := _rows(sheet, check):
                found[sheet.title] = rows
            try:
                if formulas is not None:
                    _check_formulas(sheet, formulas[sheet.title], check)
            except ValueError as error:
                found[sheet.title] = error
    return found


def _takes_column(rows: list[Row] | ValueError, column: str) -> bool:
    try:
        table = Table(_sound(rows))
        table.pick(column)
    except ValueError:
        return False
    return not table.is_matrix


def _sound(rows: list[Row] | ValueError) -> list[Row]:
    if isinstance(rows, ValueError):
        raise rows
    return rows


def _sheet(name: str, rows: list[Row] | ValueError, options: Options) -> Iterator[Named]:
    def note(message: str) -> None:
        options.note(f"{message} (sheet {name!r})")

    if any(kind(cell) == NUMBER for _, cells in _sound(rows) for cell in cells):
        yield name, Table(_sound(rows)).read(dataclasses.replace(options, note=note))
    else:
        yield name, refuse(name, "a sheet of text")


def variables(file: BinaryIO, archive: zipfile.ZipFile, options: Options) -> dict[str, Variable]:
    """List a workbook's sheets. The only one has no name."""
    sheets = _sheets(file, _survey(archive, options.check), options.check)
    if not sheets:
        raise ValueError("the workbook is empty")
    if len(sheets) == 1:
        return {"": Table(_sound(*sheets.values())).read(options)}
    chosen = dict.fromkeys(sheets, options)
    if options.column is not None:
        # The column is meant for the sheet of readings; one that holds Phi must stay whole.
        takers = [name for name, rows in sheets.items() if _takes_column(rows, options.column)]
        if takers:
            whole = dataclasses.replace(options, column=None)
            chosen = {name: options if name in takers else whole for name in sheets}
    parts = ((name, _sheet(name, rows, chosen[name])) for name, rows in sheets.items())
    return gather(parts, options.note)
