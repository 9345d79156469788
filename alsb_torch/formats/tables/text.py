"""Delimited text, cut into rows of cells."""

import csv
import re

from ..encoding import decode
from ..guards import decoding
from ..variables import Variable
from .cells import SPREADSHEET_ERROR, filled_rows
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
# A scalar as NumPy or torch prints it: np.float64(2.62), or tensor(2.62, device='cuda:0').
_PRINTED_SCALAR = re.compile(
    r"\b(?:(?:np|numpy)\.(?:float|u?int)\d{1,3}|tensor|array)"  # the type
    r"\(([-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf))"  # the number
    r"(?:, ?(?:dtype|device)=[\w.:']{1,20}){0,2}\)",  # any keywords
    re.ASCII | re.IGNORECASE,
)

_Line = tuple[int, str]  # its number from 1, and its text


def _join_long_note(note: re.Match[str]) -> str:
    """Put a note on one line. Its line ends move behind it, so later lines keep their numbers."""
    line_ends = note[0].count("\n")
    return note[0].replace("\n", " ") + "\n" * line_ends


def _unwrap_scalars(line: str) -> str:
    """Return a line with each printed scalar as a bare number.

    A line that has any also loses the brackets of a printed list or tuple around it.

    >>> _unwrap_scalars("[np.float64(2.62), tensor(-1., dtype=torch.float64)]")
    '2.62, -1.'
    """
    if "(" not in line or not _PRINTED_SCALAR.search(line):
        return line
    bare = _PRINTED_SCALAR.sub(r"\1", line)
    return bare.strip(" ").lstrip("[(").rstrip(",").rstrip("])")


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
            lines.append((number, _unwrap_scalars(line)))
    return lines, comments


def _split(line: str, separator: str) -> list[str]:
    """Cut a line into cells."""
    if separator == " ":
        line = _SPACE_BEFORE_UNIT.sub("", line.strip())
    if separator != ";":
        line = line.rstrip("; ")  # as MATLAB and C end a row
    with decoding("not a table of numbers"):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def variable(raw: bytes, options: ReadOptions) -> Variable:
    """Return the matrix in a text file."""
    text = decode(raw)
    # A low estimate of the number of cells, before they are built.
    commonest_mark_count = max(text.count(mark) for mark in ",;\t|.\n")
    options.check((commonest_mark_count // 2,))

    lines, comments = _lines_and_comments(text)
    if lines and (declared := _DECLARED_SEPARATOR.fullmatch(lines[0][1])):
        separator = declared[1]
        del lines[0]
    else:
        separator = infer_separator([line for _, line in lines], options.decimal)
    name = _SEPARATOR_NAMES.get(separator, repr(separator))
    options.note(f"inferred: cells are separated by {name}")
    rows = filled_rows((number, _split(line, separator)) for number, line in lines)
    comment_rows = filled_rows((number, _split(line, separator)) for number, line in comments)
    return Table(rows, comment_rows, split_at_spaces=separator == " ").read(options)
