"""Where a table's rows of data lie, between its preamble and its footer.

The commonest pattern of numbers and times in a row marks the data, and the largest block of such
rows is the table. Rules then move its two ends. A doubtful row stays in, to be refused by its line.
"""

import itertools
import re
from collections import Counter

from ..guards import require
from .cells import EMPTY, NUMBER, TIME, WORD, Row, are_whole, counts_up, is_spoiled, kind

_HEDGED_READING = r"[^\W\d]+\.? [-+]?\d+[.,]\d+\S*$"  # "about 2.5"
# How a setting's name starts: "Gain", "V0 =", "[Setup]".
_KEY = re.compile(rf"(?!{_HEDGED_READING})(?:[^\W\d]{{2}}|[^\W\d][\w.]*\s*[ :=(]|[\[<*=])")
# How a failed reading starts: as a number does (but not "24 samples"), or as "N/A" or "OVER".
_FAILED_READING = r"[-+(]?\.?\d(?!\d* +[^\W\d]{4})|[-+]$|(?i:n/?a|null|none|err|over|ovl)\w*$"
_PHRASE = re.compile(r"\S\s+\S|[:=]")  # several words, or "key: value"
_SUMMARY = re.compile(
    r"mean|average|avg|median|total|sum|min(imum)?|max(imum)?|std\w*|rms|count|points|samples|end"
    r"|checksum|duration|summe|mittelwert",
    re.IGNORECASE,
)
_FEW_ROWS = 3  # so many may resemble the data by chance. More are a table of their own
_TIMED_ROWS = 8  # in which a first column must rise to be taken for a time


def _data_pattern(rows: list[Row], kinds: list[str]) -> str:
    """Return the commonest kinds of cell in a row with numbers, counting words as empty.

    Rows vote by their pattern and their label. "mask 1" and "mask 2" have the same label, but the
    settings of a long preamble each have their own, and so cannot outvote the data.
    """
    groups = []
    for row, row_kinds in zip(rows, kinds, strict=True):
        if NUMBER in row_kinds:
            label = re.sub(r"\d+", "", row.cells[0]) if row_kinds[0] == WORD else ""
            groups.append((row_kinds.replace(WORD, EMPTY).rstrip(EMPTY), label))
    require(bool(groups), "it holds no rows of numbers")
    votes = Counter(reversed(groups))  # so that of equals, the last wins
    pattern, label = max(votes, key=lambda group: (votes[group], group[0].count(NUMBER)))
    last_pattern, last_label = groups[-1]
    # If the data have a different label in each row, no group is large, and they come last.
    if label and last_label and votes[pattern, label] <= _FEW_ROWS:
        return last_pattern
    return pattern


class Sections:
    """A table's rows, none of them empty, split into its preamble, its data and its footer.

    The methods know a row by its index. An empty row is added at the end, so that each has one
    below it and, at index -1, one above it.

    Attributes:
        preamble: The rows above the data, with the header.
        data: The rows of data.
        footer: The rows below them.
        number_columns: Where the data have numbers.
        time_columns: Where they have dates or clock times.
    """

    def __init__(self, rows: list[Row]) -> None:
        self._rows = [*rows, Row(0, [""])]
        self._kinds = ["".join(map(kind, row.cells)) for row in self._rows]
        self._pattern = _data_pattern(self._rows, self._kinds)
        self.number_columns = [at for at, usual in enumerate(self._pattern) if usual == NUMBER]
        self.time_columns = [at for at, usual in enumerate(self._pattern) if usual == TIME]
        self._columns = sorted(self.number_columns + self.time_columns)
        # For each row, whether it has all of the data's numbers and times, and any of the numbers.
        self._fits = []
        self._has_numbers = []
        for kinds in self._kinds:
            pairs = zip(kinds, self._pattern, strict=False)
            shared = [usual for own, usual in pairs if own == usual != EMPTY]
            self._fits.append(len(shared) == len(self._columns))
            self._has_numbers.append(NUMBER in shared)
        is_double_spaced = rows[-1].line - rows[0].line >= 2 * (len(rows) - 1)
        self._line_step = 2 if is_double_spaced else 1

        # A block is a run of rows with numbers, and is known by those of them that fit.
        runs = itertools.groupby(range(len(rows)), key=self._has_numbers.__getitem__)
        blocks = [[index for index in run if self._fits[index]] for _, run in runs]
        largest = max(reversed(blocks), key=len)  # of equals, the last
        top = largest[0]
        while self._has_numbers[top - 1]:
            top -= 1
        end = self._find_end(top, last=largest[-1])
        start = self._find_start(top, end)
        self._check_strays([block for block in blocks if block is not largest], range(start, end))
        self.preamble = rows[:start]
        self.data = rows[start:end]
        self.footer = rows[end:]

    def cells(self, column: int) -> list[str]:
        """Return one column of the data."""
        return [row.at(column) for row in self.data]

    # What can be said of a row.

    def _label(self, index: int) -> str:
        return self._rows[index].cells[0]

    def _values(self, index: int) -> list[str]:
        """Return a row's cells in the columns where the data have numbers or times."""
        return [self._rows[index].at(column) for column in self._columns]

    def _has_gap(self, first: int, last: int) -> bool:
        """Tell whether empty lines part two rows, beyond those of a double-spaced file."""
        pairs = itertools.pairwise(self._rows[first : last + 1])
        return any(below.line - above.line > self._line_step for above, below in pairs)

    def _has_time(self, index: int) -> bool:
        return any(kind(self._rows[index].at(column)) == TIME for column in self.time_columns)

    def _is_header(self, index: int) -> bool:
        """Tell whether a row has a word over each of several columns of data."""
        return len(self._columns) > 1 and all(kind(cell) == WORD for cell in self._values(index))

    def _starts_with_key(self, index: int) -> bool:
        """Tell whether a row starts with a name where the data have a value."""
        is_word_for_value = self._columns[0] == 0 and self._kinds[index][0] == WORD
        return is_word_for_value and bool(_KEY.match(self._label(index)))

    def _is_timed(self, start: int) -> bool:
        """Tell whether the rows from ``start`` on begin with a time, or a number that rises."""
        indices = range(start, len(self._rows) - 1)[:_TIMED_ROWS]
        try:
            values = [float(self._label(index).replace(",", ".")) for index in indices]
        except ValueError:
            return self._pattern[0] == TIME
        return len(values) > _FEW_ROWS and values == sorted(set(values))

    # The top of the data. `end` is the index after their last row.

    def _find_start(self, start: int, end: int) -> int:
        """Return the index of the first row of data, given the top of their block."""
        while self._is_failed_row(start - 1):
            start -= 1
        while start + 1 < end and self._is_preamble(start, end):
            start += 1
        return start

    def _is_failed_row(self, index: int) -> bool:
        """Tell whether the row just above the data is one of theirs, with its readings lost.

        A time stamp with empty cells after it may be the preamble's. It is the data's if it is
        written as theirs are, and stands under their header or another time stamp.
        """
        values = self._values(index)
        if not self._has_time(index):
            return any(map(is_spoiled, values))
        is_written_alike = len(values[0]) == len(self._values(index + 1)[0])
        is_inside = self._is_header(index - 1) or self._has_time(index - 1)
        return all(values) or (is_written_alike and is_inside)

    def _is_preamble(self, index: int, end: int) -> bool:
        """Tell whether a row with numbers, above the data or at their top, is not one of theirs."""
        cells = self._rows[index].cells
        # A header of 0, 1, 2, ... For fewer columns, it must be pandas's, over numbered rows.
        is_from_pandas = cells in (["", "0"], ["", "0", "1"]) and self._label(index + 1) != ""
        if is_from_pandas or counts_up([cell for cell in cells if cell]):
            return True
        if self._fits[index]:
            return self._is_counted_title(index, end)
        if any(map(is_spoiled, self._values(index))):
            return False
        return self._is_setting(index) or self._is_mostly_text(index, end)

    def _is_counted_title(self, index: int, end: int) -> bool:
        """Tell a title such as "3 blocks" from a row of data with a note after it.

        Its numbers are whole, it has no header, it does not continue a time axis, and only the
        first few rows have anything after their numbers.
        """
        width = len(self._pattern)
        if WORD not in self._kinds[index][width:] or not are_whole(self._values(index)):
            return False
        has_header = self._kinds[index - 1].startswith(WORD * len(self._kinds[index]))
        if has_header or (len(self._columns) > 1 and self._is_timed(index)):
            return False
        is_longer = [len(self._kinds[row]) > width for row in range(index, end) if self._fits[row]]
        titles = sum(is_longer)
        return titles <= _FEW_ROWS and titles < len(is_longer) and all(is_longer[:titles])

    def _is_setting(self, index: int) -> bool:
        """Tell a line such as "Gain,10" from a row of data with a word for its first reading.

        It starts with a key, and one more thing speaks for it.
        """
        is_phrase = _PHRASE.search(self._label(index)) and self._kinds[index].count(NUMBER) < 2
        has_neighbour = any(
            self._starts_with_key(row) and self._has_numbers[row] for row in (index - 1, index + 1)
        )
        is_above_times = self._is_timed(index + 1) and not self._is_header(index - 1)
        signs = (is_phrase, has_neighbour, is_above_times, self._has_gap(index, index + 1))
        return self._starts_with_key(index) and any(signs)

    def _is_mostly_text(self, index: int, end: int) -> bool:
        """Tell a title or header with some numbers in it, such as "Run 4 of 12".

        Fewer than half of its cells are numbers, or it has words and another length than the data.
        A row under a header is the data's all the same if it starts with a value or a failed one.
        """
        kinds = self._kinds[index]
        has_failed = re.match(f"{_FAILED_READING}|{_HEDGED_READING}", self._label(index))
        starts_as_data = has_failed if kinds[0] == WORD else kinds[0] == self._pattern[0]
        if starts_as_data and self._columns[0] == 0 and self._is_header(index - 1):
            return False
        others = kinds.count(WORD) + kinds.count(TIME)
        has_other_length = len(kinds) != len(self._kinds[end - 1])
        return others > kinds.count(NUMBER) or (others > 0 and has_other_length)

    # The bottom of the data.

    def _find_end(self, top: int, last: int) -> int:
        """Return the index after the data, given their block's top and its last row that fits."""
        # Where rows have labels, one of totals fits the pattern, and only its label shows it.
        if _SUMMARY.fullmatch(self._label(last)):
            for index in reversed(range(top + _FEW_ROWS, last)):
                if not _SUMMARY.fullmatch(self._label(index)):
                    return index + 1
        end = last + 1
        while end < len(self._rows) - 1 and not self._starts_footer(end):
            end += 1
        return end

    def _starts_footer(self, index: int) -> bool:
        """Tell whether a row below the last complete row of data starts a footer.

        It does if it starts with no value, and follows a gap; if it has none of the data's numbers,
        and is no failed reading; or if it is a summary or a setting, such as "Mean,512.5".
        """
        if self._has_gap(index - 1, index) and self._kinds[index][0] in (WORD, EMPTY):
            return True
        if not self._has_numbers[index]:
            value = self._values(index)[0]
            return not re.match(_FAILED_READING, value) and not is_spoiled(value)
        label = self._label(index)
        signs = (_PHRASE.search(label), _SUMMARY.fullmatch(label), self._starts_with_key(index + 1))
        return self._starts_with_key(index) and any(signs)

    # Strays: rows that fit the data's pattern, but lie outside the data.

    def _check_strays(self, blocks: list[list[int]], data: range) -> None:
        """Refuse the strays in other blocks, unless they are few and set apart.

        Otherwise they may be the rest of the data, cut off by a bad line, which the refusal names.
        """
        are_minority = 2 * sum(map(len, blocks)) < len(data)
        for strays in blocks:
            if not strays or strays[0] in data:
                continue
            if strays[0] >= data.stop:
                between = range(data.stop, strays[0])
                is_apart = self._has_gap(data.stop - 1, data.stop)
            elif all(self._is_preamble(index, data.stop) for index in strays):
                continue
            else:
                between = range(strays[-1] + 1, data.start)
                is_apart = self._are_apart_above(strays, data)
            are_labelled = all(self._kinds[index][0] == WORD for index in strays)
            if not (is_apart and are_minority and (are_labelled or len(strays) <= _FEW_ROWS)):
                row = self._rows[next((row for row in between if not self._fits[row]), data.start)]
                faults = [at for at in self.number_columns if kind(row.at(at)) != NUMBER]
                raise row.fault(min(faults, default=0))

    def _are_apart_above(self, strays: list[int], data: range) -> bool:
        """Tell whether a gap, a header or prose parts strays from the data below them.

        A lone stray may also be the number of the rows of data.
        """
        between = range(strays[-1] + 1, data.start)
        if self._has_gap(strays[-1], data.start) or any(map(self._is_header, between)):
            return True
        has_prose = any(_PHRASE.search(" ".join(self._rows[index].cells)) for index in between)
        is_row_count = [self._rows[index].cells for index in strays] == [[str(len(data))]]
        return (has_prose and len(self._columns) == 1) or is_row_count
