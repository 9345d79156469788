"""From a table's rows of cells to its matrix, with a note on everything that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..guards import Note, ShapeCheck
from ..variables import Array, Variable
from .cells import NUMBER, Row, kind, not_a_number
from .columns import (
    MOST_CHANNELS,
    check_no_numbers,
    check_not_spoiled,
    find_axes,
    text_columns,
    uneven_row,
)
from .decimals import decimal_mark, to_matrix
from .headers import Header, names_notes
from .sections import find_sections

_MOST_LISTED = 12  # columns in a message


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file.

    Attributes:
        check: Bounds the number of values.
        note: Is told what is inferred.
        decimal: A table's decimal mark, ``"."`` or ``","``. None infers it.
        column: The one column of a table to take, by its header or its number from 1.
    """

    check: ShapeCheck
    note: Note
    decimal: str | None = None
    column: str | None = None


class Table:
    """A table from text or a sheet. ``comments`` and ``split_at_spaces`` are as in ``Header``."""

    def __init__(
        self, rows: list[Row], comments: Sequence[Row] = (), split_at_spaces: bool = False
    ) -> None:
        self._sections = find_sections(rows)
        self._header = Header(self._sections, list(comments), split_at_spaces)

    @property
    def is_matrix(self) -> bool:
        """Whether it is wide and without a header, unlike an instrument's channels."""
        return len(self._sections.number_columns) > MOST_CHANNELS and not self._header.rows

    def pick(self, wanted: str) -> int:
        """Return the column, counted from 0, that ``--column`` names."""
        name = wanted.strip()
        found = [int(name) - 1] if name.isdecimal() else self._header.find(name)
        is_one_column = len(found) == 1 and found[0] >= 0
        if is_one_column and NUMBER in map(kind, self._sections.cells(found[0])):
            return found[0]

        columns = self._sections.number_columns
        listed = [self._header.describe(column) for column in columns[:_MOST_LISTED]]
        if len(columns) > _MOST_LISTED:
            listed.append("...")
        fault = "several columns" if len(found) > 1 else "no column of numbers"
        raise ValueError(f"--column {wanted!r} names {fault}; there are {', '.join(listed)}")

    def _check_text_columns(self, columns: list[int], chosen: int | None) -> None:
        """Make sure that leaving out these columns loses no readings."""
        for column in columns:
            name = self._header.name(column)
            is_another_channel = chosen is not None and name != ""
            if column == chosen or is_another_channel or names_notes(name):
                continue
            # To the left of all numbers, cells such as "5 V" are the rows' labels.
            if chosen is None and column > self._sections.number_columns[0]:
                check_not_spoiled(self._sections, column)
            check_no_numbers(self._sections, column, name)

    def _check_row_lengths(self, columns: list[int], is_chosen: bool) -> None:
        """Refuse the first row that ends before the last of these columns."""
        for row in self._sections.data:
            if len(row.cells) > columns[-1]:
                continue
            if not is_chosen and kind(row.cells[-1]) == NUMBER:
                raise uneven_row(self._sections, row)
            faults = [row.at(column) for column in columns if kind(row.at(column)) != NUMBER]
            raise not_a_number(row.line, faults[0])

    def _values(self, columns: list[int], options: ReadOptions) -> Array:
        """Return these columns of the data as float64, ``(rows, columns)``."""
        self._check_row_lengths(columns, is_chosen=options.column is not None)
        options.check((len(self._sections.data), len(columns)))
        mark = decimal_mark(self._sections, columns, options.decimal)
        if mark == "," and options.decimal is None:
            options.note("inferred: numbers have decimal commas")
        return to_matrix(self._sections, columns, mark)

    def _variable(self, matrix: Array, columns: list[int]) -> Variable:
        return Variable(matrix.shape, lambda: matrix, self._header.flag_values(columns))

    def read(self, options: ReadOptions) -> Variable:
        """Return the column that ``options`` names, or else all columns that may hold readings."""
        sections = self._sections
        chosen = None if options.column is None else self.pick(options.column)
        texts = text_columns(sections)
        options.check((len(sections.data), len(texts)))
        self._check_text_columns(texts, chosen)
        if sections.preamble:
            options.note(f"inferred: everything above line {sections.data[0].line} is a header")
        if sections.footer:
            options.note(f"inferred: everything from line {sections.footer[0].line} on is a footer")
        if chosen is not None:
            return self._variable(self._values([chosen], options), [chosen])

        columns = sections.number_columns
        matrix = self._values(columns, options)
        axes = find_axes(sections, self._header, matrix)
        reasons = dict(axes)
        for column in texts:
            is_time = column in sections.time_columns
            reasons[column] = "holds times" if is_time else "holds labels or notes"
        for column, reason in sorted(reasons.items()):
            described = self._header.describe(column)
            options.note(f"inferred: column {described} {reason}, and is left out")
        if axes:
            matrix = matrix[:, [column not in axes for column in columns]]
        return self._variable(matrix, [column for column in columns if column not in axes])
