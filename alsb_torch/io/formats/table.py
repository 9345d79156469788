"""The matrix in a table of cells, from text or a sheet: its columns' names, roles and values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..guards import Note, ShapeCheck
from . import layout
from .cells import (
    NUMBER,
    NUMBERS,
    WORD,
    Row,
    at,
    counts_up,
    has_unit,
    is_spoiled,
    is_whole,
    kind,
    not_a_number,
)
from .variables import Array, Variable

_BRACKETS = re.compile(r"\s*(?:[(\[].*[)\]]|(?:/|_| in |, ?)[nuµμm]?s(?:ec)?)$")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[fpnuµμmkM]?(?:s|V|A|W|Hz)|[-%]|°?C|(?i:a\.?u\.?|dBm?|sec(?:ond)?s?|volts?|amps?"
    r"|counts?|adu|sequence|units?|hh:mm:ss\S*)"
)
_TIME = re.compile(r"time|time ?stamp|date|date.?time|elapsed(?:.time)?|zeit|temps|tiempo")
# These name an axis only if the column never falls: "T" may be a transmission, "sample" a reading.
_AXIS = re.compile(
    r".*(?:time|zeit|elapsed|epoch).*|t|x|[nuµμm]?s|sec(?:ond)?s?|millis|micros|#|n|i|id|no\.?|nr\.?"
    r"|(?:(?:sample|pattern|mask|frame|row|point|scan|step|shot|measurement)[ _]?)?"
    r"(?:|#|no\.?|nr\.?|id|idx|index|num|number)|sequence"
)
_NOTES = re.compile(
    r"(?:note|comment|remark|marker|event|flag|label|annotation|status|bemerkung)\w*"
)
_HEADER_ROWS = 4
_NARROW = 8  # columns. A wider table is a matrix, in which a ramp is just another column
_FEWEST_STEPS = 8  # rows. Fewer can rise evenly by chance


@dataclass(frozen=True)
class Options:
    """How to read a table. ``decimal`` is ``"."``, ``","``, or None to infer it."""

    check: ShapeCheck
    note: Note
    decimal: str | None = None
    column: str | None = None


def _bare(name: str) -> str:
    """Return a header as it is compared: without case, or a unit after it."""
    return (_BRACKETS.sub("", name[:200]) or name.strip("()[]")).lower()


def _rises_evenly(values: Array) -> bool:
    """Times are rounded when printed, and jitter, so a long column may stray a little."""
    if len(values) < 3 or not (np.abs(values) < 1e300).all() or (np.diff(values) < 0).any():
        return False
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(step > 0 and np.abs(values - line).max() <= step * min(len(values) / 100, 3))


class Table:
    """A table's data and header. Columns count from 0 here, and from 1 for the user.

    ``comments`` may hold the header. ``spaced`` says that cells were split at spaces, so that a
    header may have fallen into more cells than there are columns.
    """

    def __init__(self, rows: list[Row], comments: Sequence[Row] = (), spaced: bool = False) -> None:
        self._layout = found = layout.find(rows)
        self._body, self._numbers = found.body, found.numbers
        remarks = [row for row in comments if row[0] == found.body[0][0] - 1]
        self._headers = self._find_headers(found.above, spaced) or self._find_headers(
            remarks, spaced
        )
        names = (row for row in self._headers if not self._is_units(row))
        self._names = next(names, self._headers[-1] if self._headers else [])

    @property
    def is_matrix(self) -> bool:
        """Whether it is wide and without a header, unlike an instrument's channels."""
        return len(self._numbers) > _NARROW and not self._headers

    def _is_units(self, cells: list[str]) -> bool:
        return all(_UNIT.fullmatch(cell) for cell in cells[: self._numbers[-1] + 1] if cell)

    def _find_headers(self, above: list[Row], spaced: bool) -> list[list[str]]:
        """Return the rows of names and units just over the data, the nearest first."""
        headers = []
        width = self._numbers[-1] + 1
        for _, cells in above[: -_HEADER_ROWS - 1 : -1]:
            kinds = [kind(at(cells, column)) for column in self._numbers]
            spills = spaced and not all(_NOTES.fullmatch(_bare(cell)) for cell in cells[width:])
            if NUMBER in kinds or WORD not in kinds or spills:
                break
            if not self._is_units(cells) and not all(at(cells, c) for c in self._numbers[1:]):
                break
            headers.append(cells)
        return headers

    def _cells(self, column: int) -> list[str]:
        return [at(cells, column) for _, cells in self._body]

    def _label(self, column: int) -> str:
        name = at(self._names, column)
        return f"{column + 1} ({name[:30]!r})" if name else str(column + 1)

    def _matches(self, wanted: str) -> list[int]:
        wanted = wanted.strip()
        if wanted.isdecimal():
            return [int(wanted) - 1]
        for header in (self._names, *self._headers) if wanted else ():
            for form in (str.lower, _bare):
                if found := [c for c, name in enumerate(header) if form(name) == wanted.lower()]:
                    return found
        return []

    def _flag_values(self, columns: list[int]) -> tuple[str, ...]:
        """Return the headers, unless they repeat or would be taken for a number or a flag."""
        uses = Counter(map(str.lower, self._names))
        names = ((column, at(self._names, column)) for column in columns)
        return tuple(
            name
            if name and uses[name.lower()] == 1 and not re.fullmatch(r"\d+|-.*", name)
            else str(c + 1)
            for c, name in names
        )

    def pick(self, wanted: str) -> int:
        """Return the column that ``--column`` names."""
        found = self._matches(wanted)
        if len(found) == 1 and found[0] >= 0 and NUMBER in map(kind, self._cells(found[0])):
            return found[0]
        listed = [self._label(column) for column in self._numbers[:12]]
        more = ", ..." * (len(self._numbers) > 12)
        fault = "several columns" if found[1:] else "no column of numbers"
        raise ValueError(f"--column {wanted!r} names {fault}; there are {', '.join(listed)}{more}")

    def _ragged(self, line: int, cells: list[str]) -> ValueError:
        width = self._numbers[-1] + 1
        usual = min(self._body, key=lambda row: (row[0] == line, abs(len(row[1]) - width)))
        return ValueError(
            f"line {line} has {len(cells)} cells, line {usual[0]} has {len(usual[1])}"
        )

    def _check_aside(self, column: int, is_chosen: bool) -> None:
        """Make sure that a column which mostly lacks numbers is not one of spoiled readings."""
        name, cells = at(self._names, column), self._cells(column)
        if _NOTES.fullmatch(_bare(name)) or (is_chosen and name):
            return
        is_key = column and column - 1 not in self._numbers and not all(self._cells(column - 1))
        numbers = [  # a number after a key is a setting, noted beside the data
            (line, row)
            for line, row in self._body
            if kind(at(row, column)) == NUMBER and not (is_key and kind(row[column - 1]) == WORD)
        ]
        words = [cell for cell in cells if kind(cell) == WORD]
        readings = [cell for cell in words if is_spoiled(cell) or has_unit(cell)]
        are_readings = (
            2 * len(readings) > len(cells)
            and len(set(cells)) > 1
            or (2 * sum(map(is_spoiled, words)) > len(cells))
        )
        if are_readings and column > self._numbers[0] and not is_chosen:
            raise not_a_number(self._body[cells.index(readings[0])][0], readings[0])
        are_names = len(numbers) < len(set(words)) and all(is_whole(r[column]) for _, r in numbers)
        if numbers and not are_names:
            first = next((i for i, cell in enumerate(cells) if kind(cell) != NUMBER), None)
            if first is None or (column > self._numbers[-1] and not words and not name):
                raise self._ragged(*numbers[0])
            raise not_a_number(self._body[first][0], cells[first])

    def _decimal_mark(self, columns: list[int], options: Options) -> str:
        """Return the mark that suits these columns; the others may help to decide."""
        cells = {row[c] for _, row in self._body for c in columns}
        marks = [mark for mark in NUMBERS if options.decimal in (None, mark)]
        fitting = [mark for mark in marks if all(map(NUMBERS[mark].fullmatch, cells))]
        if not fitting:
            faults = (
                [
                    (n, row[c])
                    for n, row in self._body
                    for c in columns
                    if not NUMBERS[m].fullmatch(row[c])
                ]
                for m in marks
            )
            raise not_a_number(*min(faults, key=len)[0])
        if len(fitting) == 2:
            others = set(self._numbers) - set(columns)
            hints = [cell for c in others for cell in self._cells(c) if kind(cell) == NUMBER]
            fitting = [m for m in fitting if all(map(NUMBERS[m].fullmatch, hints))] or fitting
        if len(fitting) == 2 and any("," in cell for cell in cells):
            odd = next(row[c] for _, row in self._body for c in columns if "," in row[c])
            raise ValueError(
                f"the comma in {odd!r} may mark decimals or thousands; give --decimal comma or "
                "--decimal point"
            )
        if fitting[0] == "," and options.decimal is None:
            options.note("inferred: numbers have decimal commas")
        return fitting[0]

    def _values(self, columns: list[int], options: Options) -> Array:
        for line, cells in self._body:
            if len(cells) <= columns[-1]:
                if options.column is not None or kind(cells[-1]) != NUMBER:
                    faults = (at(cells, c) for c in columns if kind(at(cells, c)) != NUMBER)
                    raise not_a_number(line, next(faults))
                raise self._ragged(line, cells)
        options.check((len(self._body), len(columns)))
        mark = self._decimal_mark(columns, options)
        plain = str.maketrans(mark + "dD", ".ee", "' " + ("," if mark == "." else "."))
        matrix = np.empty((len(self._body), len(columns)))
        for values, (_, cells) in zip(matrix, self._body, strict=True):
            values[:] = [float(cells[column].translate(plain)) for column in columns]
        return matrix

    def _axes(self, matrix: Array) -> dict[int, str]:
        """Return the columns of numbers that only tell the rows apart, with the reason."""
        axes: dict[int, str] = {}
        is_narrow = len(self._numbers) <= _NARROW
        even = [is_narrow and _rises_evenly(values) for values in matrix.T]
        trusts_steps = len(matrix) >= (4 if self._headers else _FEWEST_STEPS) and not all(even)
        for index, (column, values) in enumerate(zip(self._numbers, matrix.T, strict=True)):
            names = [_bare(name) for row in self._headers[:2] if (name := at(row, column))]
            rises = bool(names) and (values[1:] >= values[:-1]).all() and values[-1] > values[0]
            leads = len(axes) == index
            if leads and counts_up(self._cells(column)):
                axes[column] = "numbers the rows"
            elif any(_TIME.fullmatch(name) or (rises and _AXIS.fullmatch(name)) for name in names):
                axes[column] = "is a time or an index, by its header"
            elif (
                even[index]
                and trusts_steps
                and (leads or len(even) == 2 or column - 1 not in self._numbers)
            ):
                axes[column] = "is a time or an index, as it rises in even steps"
        if len(axes) == len(self._numbers) or (len(even) == 1 and even[0]):
            last = self._numbers[-1]
            after = self._cells(last + 1)  # with only an axis left, these must be the readings
            name = _bare(at(self._names, last + 1))
            if (name or all(after)) and not _NOTES.fullmatch(name):
                raise not_a_number(self._body[0][0], after[0])
            axes.pop(last, None)
        return axes

    def read(self, options: Options) -> Variable:
        """Return the chosen column, or else all that may hold measurements."""
        note, found = options.note, self._layout
        chosen = None if options.column is None else self.pick(options.column)
        filled = {column for _, cells in self._body for column, cell in enumerate(cells) if cell}
        aside = sorted(filled - set(self._numbers))
        options.check((len(self._body), len(aside)))
        for column in aside:
            if column != chosen:
                self._check_aside(column, chosen is not None)
        if found.above:
            note(f"inferred: everything above line {self._body[0][0]} is a header")
        if found.below:
            note(f"inferred: everything from line {found.below[0][0]} on is a footer")
        columns = self._numbers if chosen is None else [chosen]
        matrix = self._values(columns, options)
        if chosen is None:
            axes = self._axes(matrix)
            reasons = {
                c: "holds times" if c in found.times else "holds labels or notes" for c in aside
            }
            for column, reason in sorted((reasons | axes).items()):
                note(f"inferred: column {self._label(column)} {reason}, and is left out")
            matrix = matrix[:, [column not in axes for column in columns]] if axes else matrix
            columns = [column for column in columns if column not in axes]
        return Variable(matrix.shape, lambda: matrix, self._flag_values(columns))
