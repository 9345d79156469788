"""Where the rows of numbers lie among a file's titles, preamble, header and footer.

The commonest pattern of numbers and times in a row marks the data. Rows at either end are set
aside only if they are clearly something else; a doubtful one stays in, and is refused by line.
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
    at,
    counts_up,
    is_spoiled,
    is_whole,
    kind,
    not_a_number,
)

_KEY = re.compile(r"[^\W\d]{2}|[^\W\d][\w.]*\s*[ :=(]|[\[<*=]")
_HEDGED = re.compile(r"[^\W\d]+\.? [-+]?\d+[.,]\d+\S*")  # "about 2.5" is a reading, not a key
_PHRASE = re.compile(r"\S\s+\S|[:=]")
_SUMMARY = re.compile(
    r"mean|average|avg|median|total|sum|min(imum)?|max(imum)?|std\w*|rms|count|points|samples|end"
    r"|checksum|duration|summe|mittelwert",
    re.IGNORECASE,
)
_BROKEN_OFF = re.compile(
    r"[-+(]?\.?\d(?!\d* +[^\W\d]{4})|[-+]$|(?i:n/?a|null|none|err|over|ovl)\w*$"
)
_MOST_STRAYS = 3  # in a row; more lines of bare numbers are a second table


@dataclass(frozen=True)
class Layout:
    """A table's rows in three parts, and the columns in which its data hold numbers and times."""

    above: list[Row]
    body: list[Row]
    below: list[Row]
    numbers: list[int]
    times: list[int]


def _commonest(rows: list[Row], kinds: list[str]) -> str:
    """Return the commonest pattern of a row, with its words blanked and cut off at the end."""
    votes: Counter[tuple[str, str]] = Counter()
    last = {}
    for index, ((_, cells), row) in enumerate(zip(rows, kinds, strict=True)):
        if NUMBER in row:
            # "mask 1" and "mask 2" vote together, but the settings in a long preamble do not.
            label = re.sub(r"\d+", "", cells[0]) if row[0] == WORD else ""
            key = row.replace(WORD, EMPTY).rstrip(EMPTY), label
            votes[key] += 1
            last[key] = index
    if not votes:
        raise ValueError("it holds no rows of numbers")
    best = max(votes, key=lambda key: (votes[key], key[0].count(NUMBER), last[key]))
    final = max(votes, key=last.__getitem__)
    # Where every row has a label of its own, a few settings that are alike must not outvote them.
    return (final if best[1] and final[1] and votes[best] <= _MOST_STRAYS else best)[0]


class _Finder:
    """The tests on rows, which are given by their index."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.kinds = ["".join(map(kind, cells)) for _, cells in rows]
        self.pattern = _commonest(rows, self.kinds)
        self.numbers = [column for column, k in enumerate(self.pattern) if k == NUMBER]
        self.times = [column for column, k in enumerate(self.pattern) if k == TIME]
        self.columns = sorted(self.numbers + self.times)
        steps = [after[0] - before[0] for before, after in itertools.pairwise(rows)]
        usual_step = 2 if sum(steps) >= 2 * len(steps) else 1
        self.gaps = [0, *itertools.accumulate(step > usual_step for step in steps)]
        self.fitting, self.numeric = [], []
        for row in self.kinds:
            agree = [
                mine
                for mine, usual in zip(row, self.pattern, strict=False)
                if mine == usual != EMPTY
            ]
            self.fitting.append(len(agree) == len(self.columns))
            self.numeric.append(NUMBER in agree)

    def cells(self, index: int) -> list[str]:
        """Return a row's cells in the data's columns."""
        return [at(self.rows[index][1], column) for column in self.columns]

    def is_spoiled_data(self, index: int) -> bool:
        """Tell whether a row without the data's numbers may be one of theirs all the same."""
        cells = self.cells(index)
        if self.has_time(index):
            is_alike = len(cells[0]) == len(self.cells(index + 1)[0])
            is_inside = self.is_header(index - 1) or self.has_time(index - 1)
            return all(cells) or (is_alike and is_inside)
        return any(map(is_spoiled, cells))

    def has_time(self, index: int) -> bool:
        """Tell whether a row has a time where the data have."""
        return index >= 0 and any(kind(at(self.rows[index][1], c)) == TIME for c in self.times)

    def is_header(self, index: int) -> bool:
        """Tell whether a row has a word over each of several columns."""
        return index >= 0 and len(self.columns) > 1 and set(map(kind, self.cells(index))) == {WORD}

    def is_named(self, index: int) -> bool:
        """Tell whether the row above has a word over each of this row's cells."""
        above = self.kinds[index - 1] if index else ""
        return set(above) == {WORD} and len(above) >= len(self.kinds[index])

    def has_gap(self, first: int, last: int) -> bool:
        """Tell whether empty lines part two rows, in a file that is not double-spaced."""
        return self.gaps[last] > self.gaps[first]

    def is_setting(self, index: int) -> bool:
        """Tell whether a row starts with a key where the data start with a number or a time."""
        if not 0 <= index < len(self.rows) or self.columns[0] or self.kinds[index][0] != WORD:
            return False
        first = self.rows[index][1][0]
        return bool(_KEY.match(first)) and not _HEDGED.fullmatch(first)

    def is_timed(self, start: int) -> bool:
        """Tell whether the rows from ``start`` begin with a time, or with a number that rises."""
        try:
            first = [float(cells[0].replace(",", ".")) for _, cells in self.rows[start : start + 8]]
        except ValueError:
            return self.pattern[0] == TIME
        return len(first) > 3 and all(a < b for a, b in itertools.pairwise(first))

    def is_title(self, index: int, end: int) -> bool:
        """Tell a title that starts with numbers, such as "3 blocks", from a row with a note."""
        row, width = self.kinds[index], len(self.pattern)
        if WORD not in row[width:] or not all(map(is_whole, self.cells(index))):
            return False
        noted = [len(self.kinds[i]) > width for i in range(index, end) if self.fitting[i]]
        return (
            not any(noted[min(_MOST_STRAYS, len(noted) - 1) :])
            and noted == sorted(noted, reverse=True)
            and not self.is_named(index)
            and not (len(self.columns) > 1 and self.is_timed(index))
        )

    def is_heading(self, index: int, end: int) -> bool:
        """Tell whether a row at the top of the data is not part of them."""
        cells, row = self.rows[index][1], self.kinds[index]
        filled = [cell for cell in cells if cell]
        if counts_up(filled):
            return True
        # pandas numbers the columns, and leaves the index without a name.
        if cells == ["", "0"]:
            return not index or (self.rows[index - 1][1] != cells and not self.is_named(index))
        if cells == ["", "0", "1"] and self.rows[index + 1][1][0]:
            return True
        if self.fitting[index]:
            return self.is_title(index, end)
        if any(map(is_spoiled, self.cells(index))):
            return False
        under_header = self.is_header(index - 1)
        if self.is_setting(index) and (
            (_PHRASE.search(cells[0]) and row.count(NUMBER) < 2)
            or any(self.is_setting(i) and self.numeric[i] for i in (index - 1, index + 1))
            or self.has_gap(index, index + 1)
            or (self.is_timed(index + 1) and not under_header)
        ):
            return True
        if under_header and self.columns[0] == 0 and row[0] == self.pattern[0]:
            return False
        numbers = row.count(NUMBER)
        return 2 * numbers < len(filled) or (
            numbers < len(filled) and len(row) != len(self.kinds[end - 1])
        )

    def footer_start(self, start: int, end: int) -> int:
        """Return where the data end, given that no row from ``end`` on has their numbers."""
        last = max(index for index in range(start, end) if self.fitting[index])
        labelled = last  # where rows have labels, a row of totals looks like any other
        while labelled > start + _MOST_STRAYS and _SUMMARY.fullmatch(self.rows[labelled][1][0]):
            labelled -= 1
        if labelled < last and not _SUMMARY.fullmatch(self.rows[labelled][1][0]):
            return labelled + 1
        for index in range(last + 1, len(self.rows)):
            if self.has_gap(last, index) and self.kinds[index][0] in (WORD, EMPTY):
                return index
            first = self.rows[index][1][0]
            if index >= end:
                if not any(_BROKEN_OFF.match(c) or is_spoiled(c) for c in self.cells(index)[:1]):
                    return index
            elif self.is_setting(index) and (
                _PHRASE.search(first) or _SUMMARY.fullmatch(first) or self.is_setting(index + 1)
            ):
                return index
        return len(self.rows)

    def check_strays(self, run: range, start: int, end: int, outside: int) -> None:
        """Refuse rows like the data's outside them, unless they are few and clearly set apart."""
        strays = [index for index in run if self.fitting[index]]
        if not strays or start <= strays[0] < end:
            return
        is_labelled = all(self.kinds[index][0] == WORD for index in strays)
        is_few = (is_labelled or len(strays) <= _MOST_STRAYS) and 2 * outside < end - start
        if strays[0] >= end:
            between, is_apart = range(end, strays[0]), self.has_gap(end - 1, end)
        else:
            between = range(strays[-1] + 1, start)
            is_prose = any(_PHRASE.search(" ".join(self.rows[index][1])) for index in between)
            if all(self.is_heading(index, end) for index in strays):
                return
            is_apart = (
                self.has_gap(strays[-1], start)
                or any(map(self.is_header, between))
                or (len(self.columns) == 1 and is_prose)
                or [self.rows[index][1] for index in strays] == [[str(end - start)]]  # a count
            )
        if not (is_few and is_apart):
            line, cells = self.rows[next((i for i in between if not self.fitting[i]), start)]
            faults = (at(cells, c) for c in self.numbers if kind(at(cells, c)) != NUMBER)
            raise not_a_number(line, next(faults, cells[0]))


def find(rows: list[Row]) -> Layout:
    """Split a table's non-empty rows."""
    finder = _Finder(rows)
    groups = itertools.groupby(range(len(rows)), finder.numeric.__getitem__)
    spans = (list(group) for is_numeric, group in groups if is_numeric)
    runs = [range(span[0], span[-1] + 1) for span in spans]
    main = max(reversed(runs), key=lambda run: sum(finder.fitting[run.start : run.stop]))
    start, end = main.start, finder.footer_start(main.start, main.stop)
    while start and finder.is_spoiled_data(start - 1):
        start -= 1
    while start + 1 < end and finder.is_heading(start, end):
        start += 1
    outside = sum(finder.fitting) - sum(finder.fitting[main.start : main.stop])
    for run in runs:
        if run is not main:
            finder.check_strays(run, start, end, outside)
    return Layout(rows[:start], rows[start:end], rows[end:], finder.numbers, finder.times)
