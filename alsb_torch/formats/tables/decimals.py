"""A table's cells as numbers, written with a decimal point or a decimal comma."""

from collections.abc import Iterator

import numpy as np

from ..variables import Array
from .cells import NUMBER, NUMBER_PATTERNS, kind, not_a_number
from .sections import Sections

# By the decimal mark: how a number becomes one that Python reads. "d" is Fortran's exponent.
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", "' ,"),
    ",": str.maketrans(",dD", ".ee", "' ."),
}


def _numbered_cells(sections: Sections, columns: list[int]) -> Iterator[tuple[int, str]]:
    """Yield the line and the text of each cell in these columns, row by row."""
    for row in sections.data:
        for column in columns:
            yield row.line, row.cells[column]


def _suitable(marks: list[str], cells: set[str]) -> list[str]:
    """Return the marks with which all of these cells are numbers."""
    return [mark for mark in marks if all(map(NUMBER_PATTERNS[mark].fullmatch, cells))]


def _first_fault(sections: Sections, columns: list[int], marks: list[str]) -> ValueError:
    """Return the refusal of the first bad cell, under the mark that leaves the fewest."""
    faults_by_mark = []
    for mark in marks:
        is_number = NUMBER_PATTERNS[mark].fullmatch
        cells = _numbered_cells(sections, columns)
        faults_by_mark.append([(line, cell) for line, cell in cells if not is_number(cell)])
    line, cell = min(faults_by_mark, key=len)[0]
    return not_a_number(line, cell)


def decimal_mark(sections: Sections, columns: list[int], given: str | None) -> str:
    """Return the mark with which every cell of these columns is a number.

    If both marks suit, the table's other columns decide. If they do not, a point is a decimal
    point, and a comma as in ``1,234`` is refused. Only a ``given`` mark is tried.
    """
    candidates = [".", ","] if given is None else [given]
    cells = {row.cells[column] for row in sections.data for column in columns}
    marks = _suitable(candidates, cells)
    if not marks:
        raise _first_fault(sections, columns, candidates)
    if len(marks) == 1:
        return marks[0]

    other_numbers = set()
    for column in set(sections.number_columns) - set(columns):
        other_numbers |= {cell for cell in sections.cells(column) if kind(cell) == NUMBER}
    marks = _suitable(marks, other_numbers)
    if len(marks) == 1:
        return marks[0]

    if any("," in cell for cell in cells):
        example = next(cell for _, cell in _numbered_cells(sections, columns) if "," in cell)
        raise ValueError(
            f"the comma in {example!r} may mark decimals or thousands; give --decimal comma or "
            "--decimal point"
        )
    return "."


def to_matrix(sections: Sections, columns: list[int], mark: str) -> Array:
    """Convert these columns of the data to float64, ``(rows, columns)``."""
    to_python = _TO_PYTHON[mark]
    matrix = np.empty((len(sections.data), len(columns)))
    for index, row in enumerate(sections.data):
        matrix[index] = [float(row.cells[column].translate(to_python)) for column in columns]
    return matrix
