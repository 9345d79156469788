"""The names of a table's columns. Columns count from 0 here, and from 1 for the user."""

import itertools
import re
from collections import Counter

from .cells import NUMBER, WORD, Row, kind
from .sections import Sections

# A unit after a name: "CH1 (V)", "t [ms]", "t/s", "time in ms".
_UNIT_SUFFIX = re.compile(r"\s*(?:[(\[].*[)\]]|(?:/|_| in |, ?)[nuµμm]?s(?:ec)?)$")
# A cell in a row of units.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[fpnuµμmkM]?(?:s|V|A|W|Hz)|[-%]|°?C|(?i:a\.?u\.?|dBm?|sec(?:ond)?s?|volts?|amps?"
    r"|counts?|adu|sequence|units?|hh:mm:ss\S*)"
)
_NOTES = re.compile(
    r"(?:note|comment|remark|marker|event|flag|label|annotation|status|bemerkung)\w*"
)
_MOST_HEADER_ROWS = 4
_LONGEST_NAME = 200  # characters that are compared


def bare_name(name: str) -> str:
    """Return a name as it is compared: in lower case, and without a unit after it."""
    without_unit = _UNIT_SUFFIX.sub("", name[:_LONGEST_NAME])
    return (without_unit or name.strip("()[]")).lower()


def names_notes(name: str) -> bool:
    """Tell whether a name, such as "Comment", says that its column holds notes."""
    return bool(_NOTES.fullmatch(bare_name(name)))


class Header:
    """The rows of names and of units just above a table's data. There may be none.

    Args:
        sections: The table.
        comments: The file's comments, cut into cells. The one just above the data may be the
            header, as ``numpy.savetxt`` writes it.
        split_at_spaces: Whether the cells were split at spaces, as a title's words would be too.
    """

    def __init__(self, sections: Sections, comments: list[Row], split_at_spaces: bool) -> None:
        self._columns = sections.number_columns
        self._width = self._columns[-1] + 1
        self._split_at_spaces = split_at_spaces
        comment_above = [row for row in comments if row.line == sections.data[0].line - 1]
        # The nearest to the data comes first.
        self.rows = self._last_headers(sections.preamble) or self._last_headers(comment_above)
        rows_of_names = [row for row in self.rows if not self._holds_units(row)]
        self._names = next(iter(rows_of_names or self.rows[::-1]), Row(0, []))

    def _holds_units(self, row: Row) -> bool:
        return all(_UNIT.fullmatch(cell) for cell in row.cells[: self._width] if cell)

    def _is_header(self, row: Row) -> bool:
        """Tell whether a row has units, or a name for each column of numbers but the first."""
        kinds = [kind(row.at(column)) for column in self._columns]
        if NUMBER in kinds or WORD not in kinds:
            return False
        if self._split_at_spaces and not all(map(names_notes, row.cells[self._width :])):
            return False  # it has more words than there are columns, and so is a title
        return self._holds_units(row) or all(row.at(column) for column in self._columns[1:])

    def _last_headers(self, rows: list[Row]) -> list[Row]:
        """Return the header rows with which ``rows`` end, from the last upwards."""
        return list(itertools.takewhile(self._is_header, reversed(rows[-_MOST_HEADER_ROWS:])))

    def name(self, column: int) -> str:
        """Return a column's name, or ``""``."""
        return self._names.at(column)

    def describe(self, column: int) -> str:
        """Write a column for a message, as in ``2 ('CH1')``."""
        name = self.name(column)
        return f"{column + 1} ({name[:30]!r})" if name else str(column + 1)

    def find(self, wanted: str) -> list[int]:
        """Return the columns with this name in any header row. Case and unit may be left out."""
        for row, simplify in itertools.product((self._names, *self.rows), (str.lower, bare_name)):
            names = map(simplify, row.cells)
            found = [column for column, name in enumerate(names) if name and name == wanted.lower()]
            if found:
                return found
        return []

    def flag_values(self, columns: list[int]) -> tuple[str, ...]:
        """Return the value of ``--column`` that picks each column.

        That is its name, unless this repeats or would be taken for a number or a flag.
        """
        uses = Counter(map(str.lower, self._names.cells))
        values = []
        for column in columns:
            name = self.name(column)
            is_usable = name and uses[name.lower()] == 1 and not re.fullmatch(r"\d+|-.*", name)
            values.append(name if is_usable else str(column + 1))
        return tuple(values)
