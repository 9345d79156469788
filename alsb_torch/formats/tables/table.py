"""From a table's rows of cells to its matrix, with a note on everything that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..guards import Note, ShapeCheck, abridge
from ..variables import Variable
from .cells import NUMBER, Row, kind
from .columns import MOST_CHANNELS, check_no_numbers, check_not_spoiled, find_axes
from .decimals import decimal_mark, to_matrix
from .headers import Header, names_notes
from .sections import Sections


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
        self._sections = Sections(rows)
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

        listed = abridge(map(self._header.describe, self._sections.number_columns))
        fault = "several columns" if len(found) > 1 else "no column of numbers"
        raise ValueError(f"--column {wanted!r} names {fault}; there are {listed}")

    def _text_columns(self, chosen: int | None, check: ShapeCheck) -> list[int]:
        """Return the columns that are mostly not numbers, if leaving them out loses no readings."""
        sections = self._sections
        filled = {column for row in sections.data for column, cell in enumerate(row.cells) if cell}
        columns = sorted(filled.difference(sections.number_columns))
        check((len(sections.data), len(columns)))
        for column in columns:
            name = self._header.name(column)
            is_another_channel = chosen is not None and name != ""
            if column == chosen or is_another_channel or names_notes(name):
                continue
            # To the left of all numbers, cells such as "5 V" are the rows' labels.
            if chosen is None and column > sections.number_columns[0]:
                check_not_spoiled(sections, column)
            check_no_numbers(sections, column, name)
        return columns

    def read(self, options: ReadOptions) -> Variable:
        """Return the column that ``options`` names, or else all columns that may hold readings."""
        sections = self._sections
        chosen = None if options.column is None else self.pick(options.column)
        text_columns = self._text_columns(chosen, options.check)
        if sections.preamble:
            options.note(f"inferred: everything above line {sections.data[0].line} is a header")
        if sections.footer:
            options.note(f"inferred: everything from line {sections.footer[0].line} on is a footer")

        columns = sections.number_columns if chosen is None else [chosen]
        options.check((len(sections.data), len(columns)))
        mark = decimal_mark(sections, columns, options.decimal)
        if mark == "," and options.decimal is None:
            options.note("inferred: numbers have decimal commas")
        matrix = to_matrix(sections, columns, mark)

        if chosen is None:
            left_out = find_axes(sections, self._header, matrix)
            for column in text_columns:
                is_time = column in sections.time_columns
                left_out[column] = "holds times" if is_time else "holds labels or notes"
            for column, reason in sorted(left_out.items()):
                described = self._header.describe(column)
                options.note(f"inferred: column {described} {reason}, and is left out")
            matrix = matrix.compress([column not in left_out for column in columns], axis=1)
            columns = [column for column in columns if column not in left_out]
        return Variable(matrix.shape, lambda: matrix, self._header.flag_values(columns))
