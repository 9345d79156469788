"""A table's cells as numbers, written with a decimal point or a decimal comma."""

import itertools

import numpy as np

from ..variables import Array
from .cells import NUMBER, NUMBER_PATTERNS, Row, kind
from .sections import Sections

# By the decimal mark: how a number becomes one that Python reads. "d" is Fortran's exponent.
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", "' ,"),
    ",": str.maketrans(",dD", ".ee", "' ."),
}


def uneven_row(sections: Sections, row: Row) -> ValueError:
    """Return the refusal of a row with too few or too many cells."""
    width = sections.number_columns[-1] + 1
    return ValueError(f"line {row.line} has {len(row.cells)} cells, but the table has {width}")


def _suitable(marks: str, cells: set[str]) -> str:
    """Return the marks with which all of these cells are numbers."""
    return "".join(mark for mark in marks if all(map(NUMBER_PATTERNS[mark].fullmatch, cells)))


def _first_fault(sections: Sections, columns: list[int], marks: str) -> ValueError:
    """Return the refusal of the first bad cell, under the mark that leaves the fewest."""
    faults_by_mark = []
    for mark in marks:
        is_number = NUMBER_PATTERNS[mark].fullmatch
        places = itertools.product(sections.data, columns)
        faults_by_mark.append([(row, at) for row, at in places if not is_number(row.at(at))])
    row, column = min(faults_by_mark, key=len)[0]
    is_cut_short = len(row.cells) <= min(column, sections.number_columns[-1])
    if is_cut_short and kind(row.cells[-1]) == NUMBER:
        return uneven_row(sections, row)
    return row.fault(column)


def decimal_mark(sections: Sections, columns: list[int], given: str | None) -> str:
    """Return the mark with which every cell of these columns is a number.

    If both marks suit, the table's other columns decide. If they do not, a point is a decimal
    point, and a comma as in ``1,234`` is refused. Only a ``given`` mark is tried.
    """
    cells = {row.at(column) for row in sections.data for column in columns}
    marks = _suitable(given or ".,", cells)
    if not marks:
        raise _first_fault(sections, columns, given or ".,")
    if len(marks) > 1:
        others = set(sections.number_columns) - set(columns)
        other_cells = {cell for column in others for cell in sections.cells(column)}
        marks = _suitable(marks, {cell for cell in other_cells if kind(cell) == NUMBER}) or marks
    with_comma = [cell for cell in cells if "," in cell] if len(marks) > 1 else []
    if with_comma:
        raise ValueError(
            f"the comma in {min(with_comma)!r} may mark decimals or thousands; give --decimal "
            "comma or --decimal point"
        )
    return marks[0]


def to_matrix(sections: Sections, columns: list[int], mark: str) -> Array:
    """Convert these columns of the data to float64, ``(rows, columns)``."""
    to_python = _TO_PYTHON[mark]
    matrix = np.empty((len(sections.data), len(columns)))
    for index, row in enumerate(sections.data):
        matrix[index] = [float(row.cells[column].translate(to_python)) for column in columns]
    return matrix
