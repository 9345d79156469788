"""Delimited text, cut into rows of cells."""

import csv
import re

from ..encoding import decode
from ..guards import decoding
from ..variables import Variable
from .cells import SPREADSHEET_ERROR, Row, without_empty_end
from .reprs import unwrap_scalars
from .separators import infer_separator
from .table import ReadOptions, Table

_SEPARATOR_NAMES = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*')  # Excel's first line
_COMMENT_MARK = re.compile(rf"\s*(?:%|#(?!{SPREADSHEET_ERROR}))")
_LONGEST_COMMENT = 1000  # characters that are kept, in case they are the header
# A quoted note that goes on for up to eight more lines, and the rest of its row.
_LONG_NOTE = re.compile(r'(?<=[,;\t])"[^"\n,;\t][^"\n]*(?:\n[^"\n]*){1,8}"(?=[,;\t\n]|$).*')
# The space in "Time (s)" or "CH1 [V]".
_SPACE_BEFORE_UNIT = re.compile(r"(?<=[^\W\d]) (?=[(\[])|(?<=[^\W\d]\d) (?=[(\[])")

_Line = tuple[int, str]  # its number from 1, and its text


def _join_long_note(note: re.Match[str]) -> str:
    """Put a note on one line. Its line ends move behind it, so later lines keep their numbers."""
    line_ends = note[0].count("\n")
    return note[0].replace("\n", " ") + "\n" * line_ends


def _lines_and_comments(text: str) -> tuple[list[_Line], list[_Line]]:
    """Return the lines that have any cell, and the comments without their marks."""
    if '"' in text:
        text = _LONG_NOTE.sub(_join_long_note, text)
    if "\n" in text:  # then this is no Unicode line end, but the ellipsis of a Windows code page
        text = text.replace("\x85", "…")
    lines = []
    comments = []
    for number, line in enumerate(text.splitlines(), 1):
        mark = _COMMENT_MARK.match(line)
        if mark:
            comments.append((number, line[mark.end() :][:_LONGEST_COMMENT]))
        elif line.strip(' \t;,|"'):
            lines.append((number, unwrap_scalars(line)))
    return lines, comments


def _split(lines: list[_Line], separator: str) -> list[Row]:
    """Cut lines into cells, and drop those that have none."""
    rows = []
    for number, line in lines:
        if separator == " ":
            line = _SPACE_BEFORE_UNIT.sub("", line.strip())
        if separator != ";":
            line = line.rstrip("; ")  # as MATLAB and C end a row
        with decoding("not a table of numbers"):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        cells = without_empty_end([cell.strip() for cell in cells])
        if cells:
            rows.append(Row(number, cells))
    return rows


def _table(text: str, options: ReadOptions) -> Table:
    """Find the separator, and cut the text into a table."""
    lines, comments = _lines_and_comments(text)
    texts = [line for _, line in lines]
    declared = _DECLARED_SEPARATOR.fullmatch(texts[0]) if texts else None
    if declared:
        separator = declared[1]
        del lines[0]
    else:
        separator = infer_separator(texts, options.decimal)
    name = _SEPARATOR_NAMES.get(separator, repr(separator))
    options.note(f"inferred: cells are separated by {name}")
    rows = _split(lines, separator)
    return Table(rows, _split(comments, separator), split_at_spaces=separator == " ")


def variable(raw: bytes, options: ReadOptions) -> Variable:
    """Return the matrix in a text file."""
    text = decode(raw)
    # A low estimate of the number of cells, before they are built.
    commonest_mark_count = max(text.count(mark) for mark in ",;\t|.\n")
    options.check((commonest_mark_count // 2,))
    return _table(text, options).read(options)
