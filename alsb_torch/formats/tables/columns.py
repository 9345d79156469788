"""Which of a table's columns hold no readings: labels and notes, and times or row numbers."""

import re

import numpy as np

from ..variables import Array
from .cells import NUMBER, WORD, are_whole, counts_up, is_spoiled, kind
from .decimals import uneven_row
from .headers import Header, bare_name, names_notes
from .sections import Sections

MOST_CHANNELS = 8  # columns of numbers. A wider table is a matrix, in which a ramp is just a column

_TIME_NAME = re.compile(r"time|time ?stamp|date|date.?time|elapsed(?:.time)?|zeit|temps|tiempo")
# These name an axis only if the column rises: "T" may be a transmission, and "sample" a reading.
_AXIS_NAME = re.compile(
    r".*(?:time|zeit|elapsed|epoch).*|t|x|[nuµμm]?s|sec(?:ond)?s?|millis|micros|#|n|i|id|no\.?|nr\.?"
    r"|(?:(?:sample|pattern|mask|frame|row|point|scan|step|shot|measurement)[ _]?)?"
    r"(?:|#|no\.?|nr\.?|id|idx|index|num|number)|sequence"
)
# Fewer rows than these can rise evenly by chance. A header makes a time axis more likely.
_FEWEST_EVEN_ROWS = 8
_FEWEST_EVEN_ROWS_WITH_HEADER = 4
# Times are rounded when printed, and jitter. They may stray from a line by this many steps for each
# row, up to a limit.
_JITTER_PER_ROW = 0.01
_MOST_JITTER = 3
# A reading with its unit, such as "5.2 mV".
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)? ?(?:[fpnuµμmkM]?[VAW]|%|dBm?|counts)")


def check_not_spoiled(sections: Sections, column: int) -> None:
    """Refuse a text column that is mostly spoiled numbers, or varying readings such as "5 mV"."""
    cells = sections.cells(column)
    varies = len(set(cells)) > 1
    is_reading = [
        is_spoiled(cell) or (varies and bool(_WITH_UNIT.fullmatch(cell))) for cell in cells
    ]
    if 2 * sum(is_reading) > len(cells):
        raise sections.data[is_reading.index(True)].fault(column)


def check_no_numbers(sections: Sections, column: int, name: str) -> None:
    """Refuse a text column with numbers in it, which may be all that is left of its readings.

    Two kinds of number are harmless: a setting noted beside the data, after its key; and a few
    whole numbers among many different labels.
    """
    rows = [row for row in sections.data if kind(row.at(column)) == NUMBER]
    previous = column - 1
    follows_text = previous >= 0 and previous not in sections.number_columns
    if follows_text and not all(sections.cells(previous)):  # labels would fill it, but keys do not
        rows = [row for row in rows if kind(row.at(previous)) != WORD]
    words = {cell for cell in sections.cells(column) if kind(cell) == WORD}
    if not rows or (len(rows) < len(words) and are_whole([row.at(column) for row in rows])):
        return
    faults = [row for row in sections.data if kind(row.at(column)) != NUMBER]
    is_overhang = column > sections.number_columns[-1] and not words and not name
    raise faults[0].fault(column) if faults and not is_overhang else uneven_row(sections, rows[0])


def _rises(values: Array) -> bool:
    """Tell whether values never fall, and end above their start."""
    return bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def _rises_evenly(values: Array) -> bool:
    """Tell whether three or more values rise along a straight line, but for jitter."""
    if len(values) < 3 or not (np.abs(values) < 1e300).all() or not _rises(values):
        return False
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = step * min(_JITTER_PER_ROW * len(values), _MOST_JITTER)
    return bool(np.abs(values - line).max() <= tolerance)


def _is_named_as_axis(header: Header, column: int, values: Array) -> bool:
    """Tell whether the column's name or unit is that of a time or an index."""
    names = [bare_name(row.at(column)) for row in header.rows[:2] if row.at(column)]
    if any(map(_TIME_NAME.fullmatch, names)):
        return True
    return any(map(_AXIS_NAME.fullmatch, names)) and _rises(values)


def _check_no_failed_readings(sections: Sections, header: Header) -> None:
    """Where all numbers are axes, refuse a named or full column after them: it is the readings."""
    column = sections.number_columns[-1] + 1
    name = header.name(column)
    if (bare_name(name) or all(sections.cells(column))) and not names_notes(name):
        raise sections.data[0].fault(column)


def find_axes(sections: Sections, header: Header, matrix: Array) -> dict[int, str]:
    """Return the columns of numbers that only tell the rows apart, each with the reason.

    Those are row numbers at the left; columns that are named as a time or an index; and in a
    narrow table, a column that rises evenly while another does not, if it stands where a time
    would. The last column stays if no other would.

    Args:
        sections: The table.
        header: Its header.
        matrix: ``(rows, columns of numbers)``, the values.
    """
    columns = sections.number_columns
    is_even = [len(columns) <= MOST_CHANNELS and _rises_evenly(values) for values in matrix.T]
    fewest_rows = _FEWEST_EVEN_ROWS_WITH_HEADER if header.rows else _FEWEST_EVEN_ROWS
    trusts_even_steps = len(matrix) >= fewest_rows and not all(is_even)

    axes: dict[int, str] = {}
    for index, column in enumerate(columns):
        is_leading = len(axes) == index  # only axes lie to its left
        stands_as_time = is_leading or len(columns) == 2 or column - 1 not in columns
        if is_leading and counts_up(sections.cells(column)):
            axes[column] = "numbers the rows"
        elif _is_named_as_axis(header, column, matrix[:, index]):
            axes[column] = "is a time or an index, by its header"
        elif is_even[index] and trusts_even_steps and stands_as_time:
            axes[column] = "is a time or an index, as it rises in even steps"

    is_lone_ramp = is_even == [True]
    if len(axes) == len(columns) or is_lone_ramp:
        _check_no_failed_readings(sections, header)
        axes.pop(columns[-1], None)
    return axes
