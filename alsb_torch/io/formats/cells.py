"""What the text in one cell of a table is: a number, a time, a word, or nothing."""

import functools
import re

Row = tuple[int, list[str]]  # a line's number and its cells

NUMBER, TIME, WORD, EMPTY = "n", "t", "w", "_"

NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d(?:\d\d)?)"
CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.:]\d+)?(?: ?[AaPp][Mm])?(?:Z| ?UTC| ?[-+]\d\d:?\d\d)?"
_TIME = re.compile(rf"{DATE}|(?:{DATE}[T_ ]+)?{CLOCK}(?:,\d+)?")
# A spreadsheet's error, or a decimal number with a stray character inside.
_SPOILED = re.compile(
    r"#(?:[A-Z/0]+[!?]|N/[AVD]|NV)"
    r"|[-+]?(?:\d+[^\d\s.,]\d*[.,]\d+|\d+[.,]\d*[^\d\s.,]\d+|\d+[.,]{2}\d+)(?:[eE][-+]?\d+)?"
)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)? ?(?:[fpnuµμmkM]?[VAW]|%|dBm?|counts)")


@functools.lru_cache(maxsize=1024)  # masks repeat a few values millions of times
def kind(cell: str) -> str:
    """Classify a cell."""
    if not cell:
        return EMPTY
    if NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell):
        return NUMBER
    return TIME if _TIME.fullmatch(cell) else WORD


def is_spoiled(cell: str) -> bool:
    """Tell whether a cell was surely meant to be a number, and is none."""
    return kind(cell) == WORD and bool(_SPOILED.fullmatch(cell))


def has_unit(cell: str) -> bool:
    """Tell whether a cell is a reading with its unit, such as ``5.2 mV``."""
    return bool(_WITH_UNIT.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Tell whether a cell holds nothing but digits, after any sign."""
    return cell.lstrip("+-").isdecimal()


def counts_up(cells: list[str]) -> bool:
    """Tell whether cells number themselves, from 0 or 1."""
    return len(cells) > 2 and any(
        all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1)
    )


def at(cells: list[str], column: int) -> str:
    """Return a cell. Rows end at their last filled one."""
    return cells[column] if column < len(cells) else ""


def not_a_number(line: int, cell: str) -> ValueError:
    """Return the error for a cell."""
    return ValueError(
        f"line {line}: {repr(cell[:40]) if cell else 'an empty cell'} is not a number"
    )
