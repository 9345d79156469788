"""Where a table's rows of data lie, between its preamble and its footer.

The commonest pattern of numbers and times in a row marks the data, and the largest block of such
rows is the table. Rules then move its two ends. A doubtful row stays in, to be refused by its line.
"""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from .cells import (
    EMPTY,
    NUMBER,
    TIME,
    WORD,
    Row,
    counts_up,
    is_spoiled,
    is_whole,
    kind,
    not_a_number,
)

# How a setting's name starts: "Gain", "V0 =", "[Setup]".
_KEY = re.compile(r"[^\W\d]{2}|[^\W\d][\w.]*\s*[ :=(]|[\[<*=]")
_HEDGED_READING = re.compile(r"[^\W\d]+\.? [-+]?\d+[.,]\d+\S*")  # "about 2.5"
_PHRASE = re.compile(r"\S\s+\S|[:=]")  # several words, or "key: value"
_SUMMARY = re.compile(
    r"mean|average|avg|median|total|sum|min(imum)?|max(imum)?|std\w*|rms|count|points|samples|end"
    r"|checksum|duration|summe|mittelwert",
    re.IGNORECASE,
)
# How a failed reading starts: as a number does (but not "24 samples"), or as "N/A" or "OVER".
_FAILED_READING = re.compile(
    r"[-+(]?\.?\d(?!\d* +[^\W\d]{4})|[-+]$|(?i:n/?a|null|none|err|over|ovl)\w*$"
)
_FEW_ROWS = 3  # so many may resemble the data by chance. More are a table of their own
_TIMED_ROWS = 8  # in which a first column must rise to be taken for a time


@dataclass(frozen=True)
class Sections:
    """A table's rows in three parts, and the columns in which the data hold numbers and times."""

    preamble: list[Row]  # with the header
    data: list[Row]
    footer: list[Row]
    number_columns: list[int]
    time_columns: list[int]

    def cells(self, column: int) -> list[str]:
        """Return one column of the data."""
        return [row.at(column) for row in self.data]


def _data_pattern(rows: list[Row], kinds: list[str]) -> str:
    """Return the commonest kinds of cell in a row with numbers, counting words as empty.

    Rows vote by their pattern and their label. "mask 1" and "mask 2" have the same label, but the
    settings of a long preamble each have their own, and so cannot outvote the data.
    """
    votes: Counter[tuple[str, str]] = Counter()
    last_line = {}
    for row, row_kinds in zip(rows, kinds, strict=True):
        if NUMBER in row_kinds:
            pattern = row_kinds.replace(WORD, EMPTY).rstrip(EMPTY)
            label = re.sub(r"\d+", "", row.cells[0]) if row_kinds[0] == WORD else ""
            votes[pattern, label] += 1
            last_line[pattern, label] = row.line
    if not votes:
        raise ValueError("it holds no rows of numbers")

    def rank(group: tuple[str, str]) -> tuple[int, int, int]:
        pattern, _ = group
        return votes[group], pattern.count(NUMBER), last_line[group]

    pattern, label = max(votes, key=rank)
    last_pattern, last_label = max(votes, key=lambda group: last_line[group])
    # If the data have a different label in each row, no group is large, and they come last.
    if label and last_label and votes[pattern, label] <= _FEW_ROWS:
        return last_pattern
    return pattern


class _Rows:
    """A table's rows, and what can be said of each. A row is given by its index.

    Attributes:
        kinds: The kinds of each row's cells, such as ``"nnw"``.
        pattern: The kinds that the data have.
        columns: Where the data have numbers or times.
        fits: For each row, whether it has all of the data's numbers and times.
        has_numbers: For each row, whether it has any of the data's numbers.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.kinds = ["".join(map(kind, row.cells)) for row in rows]
        self.pattern = _data_pattern(rows, self.kinds)
        self.number_columns = self._columns_of(NUMBER)
        self.time_columns = self._columns_of(TIME)
        self.columns = sorted(self.number_columns + self.time_columns)
        self.fits = []
        self.has_numbers = []
        for row_kinds in self.kinds:
            pairs = zip(row_kinds, self.pattern, strict=False)
            shared = [usual for own, usual in pairs if own == usual and usual != EMPTY]
            self.fits.append(len(shared) == len(self.columns))
            self.has_numbers.append(NUMBER in shared)

        steps = [below.line - above.line for above, below in itertools.pairwise(rows)]
        is_double_spaced = sum(steps) >= 2 * len(steps)
        usual_step = 2 if is_double_spaced else 1
        self._paragraphs = [0]  # for each row, the number of gaps above it
        for step in steps:
            self._paragraphs.append(self._paragraphs[-1] + (1 if step > usual_step else 0))

    def _columns_of(self, cell_kind: str) -> list[int]:
        return [column for column, usual in enumerate(self.pattern) if usual == cell_kind]

    def cells(self, index: int) -> list[str]:
        """Return all of a row's cells."""
        return self.rows[index].cells

    def data_cells(self, index: int) -> list[str]:
        """Return a row's cells in the columns where the data have numbers or times."""
        return [self.rows[index].at(column) for column in self.columns]

    def blocks(self) -> list[range]:
        """Return each run of rows that have some of the data's numbers."""
        found = []
        start = 0
        for has_numbers, run in itertools.groupby(self.has_numbers):
            end = start + len(list(run))
            if has_numbers:
                found.append(range(start, end))
            start = end
        return found

    def fitting(self, indices: range) -> list[int]:
        """Return those of these rows that have all of the data's numbers and times."""
        return [index for index in indices if self.fits[index]]

    def has_gap(self, first: int, last: int) -> bool:
        """Tell whether empty lines part two rows, beyond those of a double-spaced file."""
        return self._paragraphs[last] > self._paragraphs[first]

    def has_spoiled_cell(self, index: int) -> bool:
        """Tell whether a row has a typo or a spreadsheet's error in the data's columns."""
        return any(map(is_spoiled, self.data_cells(index)))

    def has_time(self, index: int) -> bool:
        """Tell whether a row exists, and has a time where the data have one."""
        if index < 0:
            return False
        return any(kind(self.rows[index].at(column)) == TIME for column in self.time_columns)

    def is_header(self, index: int) -> bool:
        """Tell whether a row exists, and has a word over each of several columns of data."""
        if index < 0 or len(self.columns) == 1:
            return False
        return all(kind(cell) == WORD for cell in self.data_cells(index))

    def has_names_above(self, index: int) -> bool:
        """Tell whether the row above has only words, one over each of this row's cells."""
        above = self.kinds[index - 1] if index > 0 else ""
        return set(above) == {WORD} and len(above) >= len(self.kinds[index])

    def starts_with_key(self, index: int) -> bool:
        """Tell whether a row exists, and starts with a name where the data have a value."""
        if not 0 <= index < len(self.rows) or self.columns[0] != 0 or self.kinds[index][0] != WORD:
            return False
        first = self.cells(index)[0]
        return bool(_KEY.match(first)) and not _HEDGED_READING.fullmatch(first)

    def is_timed(self, start: int) -> bool:
        """Tell whether the rows from ``start`` on begin with a time, or a number that rises."""
        cells = [row.cells[0] for row in self.rows[start : start + _TIMED_ROWS]]
        try:
            values = [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            return self.pattern[0] == TIME
        rises = all(earlier < later for earlier, later in itertools.pairwise(values))
        return rises and len(values) > _FEW_ROWS


# The top of the data. `end` is the index after their last row.


def _is_failed_first_row(rows: _Rows, index: int) -> bool:
    """Tell whether the row just above the data is one of theirs, with its readings lost.

    A time stamp with empty cells after it may be the preamble's. It is the data's if it is written
    as theirs are, and stands under their header or another time stamp.
    """
    if not rows.has_time(index):
        return rows.has_spoiled_cell(index)
    cells = rows.data_cells(index)
    is_written_alike = len(cells[0]) == len(rows.data_cells(index + 1)[0])
    is_inside = rows.is_header(index - 1) or rows.has_time(index - 1)
    return all(cells) or (is_written_alike and is_inside)


def _numbers_the_columns(rows: _Rows, index: int) -> bool:
    """Tell a header of 0, 1, 2, ... For fewer columns, pandas's empty first cell must show it."""
    cells = rows.cells(index)
    if cells == ["", "0"]:
        repeats_row_above = index > 0 and rows.cells(index - 1) == cells
        return not repeats_row_above and not rows.has_names_above(index)
    if cells == ["", "0", "1"]:
        return rows.cells(index + 1)[0] != ""
    return counts_up([cell for cell in cells if cell])


def _is_counted_title(rows: _Rows, index: int, end: int) -> bool:
    """Tell a title such as "3 blocks" from a row of data with a note after it.

    Its numbers are whole, it has no header, it does not continue a time axis, and only the first
    few rows have anything after their numbers.
    """
    width = len(rows.pattern)
    if WORD not in rows.kinds[index][width:] or not all(map(is_whole, rows.data_cells(index))):
        return False
    if rows.has_names_above(index) or (len(rows.columns) > 1 and rows.is_timed(index)):
        return False
    is_longer = [len(rows.kinds[other]) > width for other in rows.fitting(range(index, end))]
    if all(is_longer):
        return False
    titles = is_longer.index(False)
    return titles <= _FEW_ROWS and not any(is_longer[titles:])


def _is_setting(rows: _Rows, index: int) -> bool:
    """Tell a line such as "Gain,10" from a row of data with a word for its first reading.

    It starts with a key, and one more thing speaks for it.
    """
    if not rows.starts_with_key(index):
        return False
    is_phrase = bool(_PHRASE.search(rows.cells(index)[0])) and rows.kinds[index].count(NUMBER) < 2
    has_neighbour = any(
        rows.starts_with_key(other) and rows.has_numbers[other] for other in (index - 1, index + 1)
    )
    is_set_apart = rows.has_gap(index, index + 1)
    is_above_times = rows.is_timed(index + 1) and not rows.is_header(index - 1)
    return is_phrase or has_neighbour or is_set_apart or is_above_times


def _starts_as_data(rows: _Rows, index: int) -> bool:
    """Tell whether a row's first cell is a value as the data's is, or a failed one, as "N/A" is."""
    if rows.columns[0] != 0:
        return False
    first = rows.cells(index)[0]
    if kind(first) == WORD:
        return bool(_FAILED_READING.match(first) or _HEDGED_READING.fullmatch(first))
    return kind(first) == rows.pattern[0]


def _is_mostly_text(rows: _Rows, index: int, end: int) -> bool:
    """Tell a title or header with some numbers in it, such as "Run 4 of 12".

    Fewer than half of its cells are numbers, or it has words and another length than the data.
    A row that stands under a header and starts as the data do is theirs all the same.
    """
    if rows.is_header(index - 1) and _starts_as_data(rows, index):
        return False
    kinds = rows.kinds[index]
    numbers = kinds.count(NUMBER)
    others = kinds.count(WORD) + kinds.count(TIME)
    return others > numbers or (others > 0 and len(kinds) != len(rows.kinds[end - 1]))


def _is_preamble(rows: _Rows, index: int, end: int) -> bool:
    """Tell whether a row with numbers, above the data or at their top, is not one of theirs."""
    if _numbers_the_columns(rows, index):
        return True
    if rows.fits[index]:
        return _is_counted_title(rows, index, end)
    if rows.has_spoiled_cell(index):
        return False
    return _is_setting(rows, index) or _is_mostly_text(rows, index, end)


def _find_start(rows: _Rows, block: range, end: int) -> int:
    """Return the index of the first row of data."""
    start = block.start
    while start > 0 and _is_failed_first_row(rows, start - 1):
        start -= 1
    while start + 1 < end and _is_preamble(rows, start, end):
        start += 1
    return start


# The bottom of the data.


def _starts_footer(rows: _Rows, index: int, last_fitting: int, block: range) -> bool:
    """Tell whether a row below the last complete row of data starts a footer.

    It does if it starts with no value, and follows a gap; if it has none of the data's numbers,
    and is no failed reading; or if it is a summary or a setting, such as "Mean,512.5".
    """
    if rows.has_gap(last_fitting, index) and rows.kinds[index][0] in (WORD, EMPTY):
        return True
    if index not in block:
        cell = rows.data_cells(index)[0]
        return not _FAILED_READING.match(cell) and not is_spoiled(cell)
    first = rows.cells(index)[0]
    return rows.starts_with_key(index) and bool(
        _PHRASE.search(first) or _SUMMARY.fullmatch(first) or rows.starts_with_key(index + 1)
    )


def _find_end(rows: _Rows, block: range) -> int:
    """Return the index after the last row of data."""
    last_fitting = rows.fitting(block)[-1]
    # Where rows have labels, one of totals fits the pattern, and only its label shows it.
    if _SUMMARY.fullmatch(rows.cells(last_fitting)[0]):
        for index in reversed(range(block.start + _FEW_ROWS, last_fitting)):
            if not _SUMMARY.fullmatch(rows.cells(index)[0]):
                return index + 1
    for index in range(last_fitting + 1, len(rows.rows)):
        if _starts_footer(rows, index, last_fitting, block):
            return index
    return len(rows.rows)


# Strays: rows that fit the data's pattern, but lie outside the data.


def _are_set_apart_above(rows: _Rows, strays: list[int], data: range) -> bool:
    """Tell whether a gap, a header or prose parts strays from the data below them.

    A lone stray may also be the number of the rows of data.
    """
    between = range(strays[-1] + 1, data.start)
    if rows.has_gap(strays[-1], data.start) or any(map(rows.is_header, between)):
        return True
    has_prose = any(_PHRASE.search(" ".join(rows.cells(index))) for index in between)
    is_row_count = len(strays) == 1 and rows.cells(strays[0]) == [str(len(data))]
    return (has_prose and len(rows.columns) == 1) or is_row_count


def _check_strays(rows: _Rows, strays: list[int], data: range, all_strays: int) -> None:
    """Refuse one block's strays, unless they are few and set apart.

    Otherwise they may be the rest of the data, cut off by a bad line, which the refusal names.
    """
    if strays[0] >= data.stop:
        between = range(data.stop, strays[0])
        is_apart = rows.has_gap(data.stop - 1, data.stop)
    elif all(_is_preamble(rows, index, data.stop) for index in strays):
        return
    else:
        between = range(strays[-1] + 1, data.start)
        is_apart = _are_set_apart_above(rows, strays, data)
    are_labelled = all(rows.kinds[index][0] == WORD for index in strays)
    are_few = (are_labelled or len(strays) <= _FEW_ROWS) and 2 * all_strays < len(data)
    if are_few and is_apart:
        return

    bad_index = next((index for index in between if not rows.fits[index]), data.start)
    bad_row = rows.rows[bad_index]
    cells = [bad_row.at(column) for column in rows.number_columns]
    bad_cell = next((cell for cell in cells if kind(cell) != NUMBER), bad_row.cells[0])
    raise not_a_number(bad_row.line, bad_cell)


def find_sections(table_rows: list[Row]) -> Sections:
    """Split a table's rows, none of them empty, into its preamble, its data and its footer."""
    rows = _Rows(table_rows)
    blocks = rows.blocks()
    largest = max(
        reversed(blocks), key=lambda block: len(rows.fitting(block))
    )  # of equals, the last
    end = _find_end(rows, largest)
    start = _find_start(rows, largest, end)
    data = range(start, end)

    others = [rows.fitting(block) for block in blocks if block != largest]
    all_strays = sum(map(len, others))
    for strays in others:
        if strays and strays[0] not in data:
            _check_strays(rows, strays, data, all_strays)
    return Sections(
        preamble=table_rows[:start],
        data=table_rows[start:end],
        footer=table_rows[end:],
        number_columns=rows.number_columns,
        time_columns=rows.time_columns,
    )
