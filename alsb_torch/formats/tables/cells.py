"""What the text in one cell of a table is: a number, a time, a word, or nothing."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

# The kinds of cell. Each is one character, so that the kinds in a row form a string.
NUMBER = "n"
TIME = "t"
WORD = "w"
EMPTY = "_"


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Match numbers such as ``-1,234.5``, ``1 234``, ``.5``, Fortran's ``1D2``, and ``NaN``."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands_mark}' ]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return re.compile(
        rf"[-+]?(?:(?:{digits})(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII
    )


# By the decimal mark.
NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

# 2024-03-05, 5/3/24 or 05-Mar-2024.
DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d(?:\d\d)?)"
# 12:00 or 12:00:01.250, perhaps with AM or PM and a time zone.
CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.:]\d+)?(?: ?[AaPp][Mm])?(?:Z| ?UTC| ?[-+]\d\d:?\d\d)?"
_TIME = re.compile(rf"{DATE}|(?:{DATE}[T_ ]+)?{CLOCK}(?:,\d+)?")

# What follows the "#" in #DIV/0!, #NAME? and #N/A, also in German and Spanish.
SPREADSHEET_ERROR = r"[A-Z/0]+[!?]|N/[AVD]|NV\b"
# 5x2.5, 5.2x5 or 5..2.
_MISTYPED = r"[-+]?(?:\d+[^\d\s.,]\d*[.,]\d+|\d+[.,]\d*[^\d\s.,]\d+|\d+[.,]{2}\d+)(?:[eE][-+]?\d+)?"
_SPOILED = re.compile(rf"#(?:{SPREADSHEET_ERROR})|{_MISTYPED}")


class Row(NamedTuple):
    """The number of a line in the file, and its cells up to the last that is not empty."""

    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        """Return a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    def fault(self, column: int) -> ValueError:
        """Return the refusal of a cell that should be a number."""
        cell = self.at(column)
        shown = repr(cell[:40]) if cell else "an empty cell"
        return ValueError(f"line {self.line}: {shown} is not a number")


def filled_rows(numbered_cells: Iterable[tuple[int, list[str]]]) -> list[Row]:
    """Return the rows that have any content, without the empty cells at their ends."""
    rows = []
    for line, cells in numbered_cells:
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


@functools.lru_cache(maxsize=1024)  # masks repeat a few values millions of times
def kind(cell: str) -> str:
    """Return ``NUMBER`` (with either decimal mark), ``TIME``, ``EMPTY``, or else ``WORD``."""
    if not cell:
        return EMPTY
    if NUMBER_PATTERNS["."].fullmatch(cell) or NUMBER_PATTERNS[","].fullmatch(cell):
        return NUMBER
    return TIME if _TIME.fullmatch(cell) else WORD


def is_spoiled(cell: str) -> bool:
    """Tell whether a cell was surely meant as a number: a spreadsheet's error, or a typo."""
    return kind(cell) == WORD and bool(_SPOILED.fullmatch(cell))


def are_whole(cells: list[str]) -> bool:
    """Tell whether cells hold nothing but digits, after any sign."""
    return all(cell.lstrip("+-").isdecimal() for cell in cells)


def counts_up(cells: list[str]) -> bool:
    """Tell whether three or more cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    if len(cells) < 3 or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))
