"""A matrix from delimited text, as people and spreadsheets save it."""

import codecs
import csv
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .guards import Note, ShapeCheck

Row = tuple[int, list[str]]  # a line's number and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/[AVD]|NV\b))")  # but not a spreadsheet's #DIV/0!
_NAMES = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}


def _decode(raw: bytes) -> str:
    """Numbers are ASCII in every 8-bit code page, so only Unicode needs telling apart."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    if "\0" in text:
        raise ValueError("not a text file")
    return text.translate(_PLAIN)


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _separator(lines: list[str], decimal: str | None) -> str:
    """Choose the separator from the last lines, which are data whatever comes above."""
    sample = [line for line in lines[-2000:] if not re.search(r"[^\W\deEdD]", line)]
    sample = sample or lines[len(lines) // 2 :][-2000:]  # every row has a label
    text = "\n".join(line.strip().rstrip(";") for line in sample)
    if found := next((mark for mark in ";\t|" if mark in text), None):
        return found
    if all(line.rstrip().endswith(";") for line in sample) and not re.search("[ ,]", text):
        return ";"
    unquoted = re.sub(r'"[^"]*"', "0", text)
    spaced = re.search(r"[\d.] +[-+.\d]", unquoted)
    if "," not in unquoted or (spaced and "." not in unquoted and ", " not in unquoted):
        return " "
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in sample):
        return ","
    # "12,5" on every line: one number, or two?
    if decimal is None and not re.search(r"^-0,|,0\d|,\d+[eE]", text, re.MULTILINE):
        raise ValueError(
            f"{sample[0].strip()!r} may be one number or two; give --decimal comma or "
            "--decimal point"
        )
    return "," if decimal == "." else " "


def _rows(text: str, decimal: str | None, note: Note) -> list[Row]:
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t;,|"') and not _COMMENT.match(line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        separator, lines = declared[1], lines[1:]
    else:
        separator = _separator([line for _, line in lines], decimal)
    note(f"inferred: cells are separated by {_NAMES.get(separator, repr(separator))}")
    rows = []
    for number, line in lines:
        line = line.strip() if separator == " " else line
        line = line if separator == ";" else line.rstrip("; ")
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(
        all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1)
    )


def _without_labels(rows: list[Row], note: Note) -> list[Row]:
    """Drop titles, a header, and a first column of names or row numbers."""

    def is_heading(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        numbers = sum(map(_is_number, filled))
        has_words = numbers < len(filled) and len(cells) != len(rows[-1][1])
        return 2 * numbers < len(filled) or has_words or _counts_up(filled)

    top = next((i for i, (_, cells) in enumerate(rows) if not is_heading(cells)), len(rows))
    if top == len(rows):
        raise ValueError("it holds no rows of numbers")
    if rows[top][1] == ["", "0"] and top + 1 < len(rows):  # pandas' header over one column
        top += 1
    if top:
        note(f"inferred: everything above line {rows[top][0]} is a header")
    rows = rows[top:]
    while all(len(cells) > 1 for _, cells in rows):
        first = [cells[0] for _, cells in rows]
        if any(map(_is_number, first)) and not _counts_up(first):
            break
        if any(first):
            note("inferred: the first column labels the rows")
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _decimal_mark(rows: list[Row], decimal: str | None, note: Note) -> str:
    misfits = {
        mark: next(((n, c) for n, cells in rows for c in cells if not pattern.fullmatch(c)), None)
        for mark, pattern in _NUMBER.items()
        if decimal in (None, mark)
    }
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if not fitting:
        faults = (
            [(n, c) for n, cells in rows for c in cells if not _NUMBER[mark].fullmatch(c)]
            for mark in misfits
        )
        line, cell = min(faults, key=len)[0]
        raise ValueError(
            f"line {line}: {repr(cell[:40]) if cell else 'an empty cell'} is not a number"
        )
    if len(fitting) == 2 and (odd := next((c for _, row in rows for c in row if "," in c), None)):
        raise ValueError(
            f"the comma in {odd!r} may mark decimals or thousands; give --decimal comma or "
            "--decimal point"
        )
    if fitting[0] == "," and decimal is None:
        note("inferred: numbers have decimal commas")
    return fitting[0]


def parse_matrix(raw: bytes, decimal: str | None, check: ShapeCheck, note: Note) -> NDArray[Any]:
    """Return the table in ``raw``. ``decimal`` is ``"."``, ``","``, or None to infer it."""
    text = _decode(raw)
    try:  # a rough count, before the cells are built
        check((max(text.count(mark) for mark in ",;\t|.\n") // 2,))
        rows = _without_labels(_rows(text, decimal, note), note)
    except csv.Error as error:
        raise ValueError(f"not a table of numbers ({error})") from error
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} cells, line {rows[0][0]} has {width}")
    check((len(rows), width))
    mark = _decimal_mark(rows, decimal, note)
    table = str.maketrans(mark + "dD", ".ee", "' " + ("," if mark == "." else "."))
    matrix = np.empty((len(rows), width))
    for values, (_, cells) in zip(matrix, rows, strict=True):
        values[:] = [float(cell.translate(table)) for cell in cells]
    return matrix
