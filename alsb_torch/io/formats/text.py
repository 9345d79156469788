"""Delimited text, as people, spreadsheets and instruments save it, cut into rows of cells."""

import csv
import re

from .cells import CLOCK, DATE, Row, counts_up
from .encoding import decode
from .table import Options, Table
from .variables import Variable

_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/[AVD]|NV\b))")  # but not a spreadsheet's #DIV/0!
_NAMES = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_LETTER = re.compile(r"[^\W\deEdD]")
_STAMP = re.compile(rf"(?<![\d.])(?:(?:{DATE}[T_ ]+)?{CLOCK}|{DATE})")
_NOTE = re.compile(r"(?:(?<=[\d@][,;\t|])|(?<=[\d@][,;\t|] ))[^\W\d].*")  # it may hold any mark
_TABBED_NAMES = re.compile(r"[^\W\d][^\t]*\t[^\W\d]")
_PAIR = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
# A quoted note that goes on for a few lines, and the rest of its row.
_LONG_NOTE = re.compile(r'(?<=[,;\t])"[^"\n,;\t][^"\n]*(?:\n[^"\n]*){1,8}"(?=[,;\t\n]|$).*')
_SAMPLE = 2000


def _separator(lines: list[str], decimal: str | None) -> str:
    """Choose the separator from the last lines, which are mostly data whatever comes above."""
    last = [_STAMP.sub("@", line[:200]) + line[200:] for line in lines[-_SAMPLE:]]
    sample = [line for line in last if not _LETTER.search(line) and re.search(r"\d", line)]
    if len(sample) <= len(last) // 50:  # every row has a label or a note
        sample = last[len(last) // 2 :]
    unquoted = (re.sub(r'"[^"]*"', "0", line) for line in sample)
    stripped = [_NOTE.sub("x", line).strip().rstrip(";") for line in unquoted]

    def is_usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in stripped) >= max(len(sample), 1)

    if found := next((mark for mark in ";\t|" if is_usual(re.escape(mark))), None):
        return found
    text = "\n".join(stripped)
    if all(line.rstrip().endswith(";") for line in sample) and not re.search("[ ,]", text):
        return ";"
    if not is_usual(r"[\d.] +[-+.\d]") and is_usual(r"@,|,@|,[^\W\d]"):
        return ","
    spaced = re.search(r"[\d.@] +[-+.\d]", text)
    if "," not in text:
        if (
            all(line.startswith("\t") for line in sample)
            and not spaced
            and any(map(_TABBED_NAMES.match, last))
        ):
            return "\t"  # the first column is named, but empty
        return _beside_one_column(lines, text)
    if spaced and "." not in text and ", " not in text:
        return " "
    if not all(map(_PAIR.fullmatch, sample)):
        return ","
    # "12,5" on every line: one number, or two?
    if decimal is None and not re.search(r"^-0,|,0\d|,\d+[eE]", text, re.MULTILINE):
        if is_usual(",") and _has_two_columns(lines, sample):
            return ","
        raise ValueError(
            f"{sample[0].strip()!r} may be one number or two; give --decimal comma or "
            "--decimal point"
        )
    return "," if decimal == "." else _beside_one_column(lines, text, ";\t")


def _beside_one_column(lines: list[str], sample: str, marks: str = ";\t|,") -> str:
    """Where most rows are one bare number, the few with more cells show the separator."""
    if not re.search(r"\S\s+\S", sample.replace("\n", "")):
        for mark in marks:
            longer = re.compile(
                rf"\s*[-+]?[\d.{',' * (mark != ',')}]+(?:[eE][-+]?\d+)?[{mark}]\s*\S"
            )
            if any(map(longer.match, lines)):
                return mark
    return " "


def _has_two_columns(lines: list[str], pairs: list[str]) -> bool:
    """Tell whether lines like ``12,5`` are numbered, or stand under two names."""
    first = next((index for index, line in enumerate(lines) if _PAIR.fullmatch(line)), 0)
    numbers = [line.partition(",")[0].strip() for line in lines[first : first + 8]]
    is_named = first > 0 and re.fullmatch(r'"?[^\W\d][^,]*,"?[^\W\d][^,]+', lines[first - 1])
    return all("," in pair for pair in pairs) and bool(
        is_named or (numbers[7:] and counts_up(numbers))
    )


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit belongs to the name before it
        line = re.sub(r"(?<=[^\W\d]) (?=[(\[])|(?<=[^\W\d]\d) (?=[(\[])", "", line.strip())
    line = line if separator == ";" else line.rstrip("; ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _lines(text: str) -> list[str]:
    if '"' in text:  # the line ends move behind the row, so that later lines keep their numbers
        text = _LONG_NOTE.sub(
            lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text
        )
    # In a Windows code page, what Unicode takes for a line end is an ellipsis.
    return (text.replace("\x85", "…") if "\n" in text else text).splitlines()


def _table(text: str, options: Options) -> Table:
    lines, comments = [], []
    for number, line in enumerate(_lines(text), 1):
        if comment := _COMMENT.match(line):
            comments.append((number, line[comment.end() :][:1000]))
        elif line.strip(' \t;,|"'):
            lines.append((number, line))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        separator, lines = declared[1], lines[1:]
    else:
        separator = _separator([line for _, line in lines], options.decimal)
    options.note(f"inferred: cells are separated by {_NAMES.get(separator, repr(separator))}")

    def split(numbered: list[tuple[int, str]]) -> list[Row]:
        return [(n, cells) for n, line in numbered if (cells := _cells(line, separator))]

    return Table(split(lines), split(comments), spaced=separator == " ")


def variable(raw: bytes, options: Options) -> Variable:
    """Return the matrix in a text file."""
    text = decode(raw)
    # A rough count, before the cells are built.
    options.check((max(text.count(mark) for mark in ",;\t|.\n") // 2,))
    try:
        return _table(text, options).read(options)
    except csv.Error as error:
        raise ValueError(f"not a table of numbers ({error})") from error
