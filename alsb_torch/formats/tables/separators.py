"""Inferring what separates the cells in a text file.

Semicolons, tabs and bars are never part of a number, so they count if most rows have them. Commas
and spaces are harder, since each may also lie inside a number.
"""

import re

from .cells import CLOCK, DATE, counts_up

_SAMPLE_LINES = 2000  # from the end, where the lines are data whatever stands above
_PURE_SHARE = 50  # if at most one line in so many is free of letters, the data have letters too
_STAMP_COLUMNS = 200  # characters at a line's start in which time stamps are looked for
_NUMBERED_LINES = 8  # that must count up to show a column of row numbers

_LETTER = re.compile(r"[^\W\deEdD]")  # but not an exponent's
_TIME_STAMP = re.compile(rf"(?<![\d.])(?:(?:{DATE}[T_ ]+)?{CLOCK}|{DATE})")
_QUOTED = re.compile(r'"[^"]*"')
# Text after a value and a separator, to the end of the line. It may hold any mark.
_NOTE = re.compile(r"(?:(?<=[\d@][,;\t|])|(?<=[\d@][,;\t|] ))[^\W\d].*")

# These match outlines, in which "@" stands for a time stamp.
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.] +[-+.\d]")
_SPACE_BETWEEN_VALUES = re.compile(r"[\d.@] +[-+.\d]")
_COMMA_BESIDE_TEXT = re.compile(r"@,|,@|,[^\W\d]")
_SURE_DECIMAL_COMMA = re.compile(r"^-0,|,0\d|,\d+[eE]", re.MULTILINE)  # -0,5 or 1,05 or 1,5e3

_COMMA_PAIR = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")  # "12,5", or just "12"
_TWO_NAMES_WITH_COMMA = re.compile(r'"?[^\W\d][^,]*,"?[^\W\d][^,]+')
_TWO_NAMES_WITH_TAB = re.compile(r"[^\W\d][^\t]*\t[^\W\d]")


def _mask_time_stamps(line: str) -> str:
    """Replace each date or clock time by "@", since it may hold spaces and points."""
    return _TIME_STAMP.sub("@", line[:_STAMP_COLUMNS]) + line[_STAMP_COLUMNS:]


def _data_lines(lines: list[str]) -> list[str]:
    """Return the lines of bare numbers, or the second half if all have a label or a note."""
    pure = [line for line in lines if not _LETTER.search(line) and re.search(r"\d", line)]
    if len(pure) <= len(lines) // _PURE_SHARE:
        return lines[len(lines) // 2 :]
    return pure


def _outline(line: str) -> str:
    """Reduce a line to its values and separators: a quoted cell becomes "0", and a note "x"."""
    line = _QUOTED.sub("0", line)
    line = _NOTE.sub("x", line)
    return line.strip().rstrip(";")


def _is_usual(pattern: re.Pattern[str] | str, outlines: list[str]) -> bool:
    """Tell whether at least half of the lines have this pattern."""
    found = [line for line in outlines if re.search(pattern, line)]
    return bool(found) and 2 * len(found) >= len(outlines)


def _separator_of_rare_notes(lines: list[str], outlines: list[str], marks: str) -> str:
    """Where most lines are one bare number, return the mark that follows it in any other line.

    Without such a line, or if spaces already part the values, return a space.
    """
    if any(re.search(r"\S\s+\S", line) for line in outlines):
        return " "
    for mark in marks:
        digits = r"[\d.]+" if mark == "," else r"[\d.,]+"
        number_then_cell = re.compile(rf"\s*[-+]?{digits}(?:[eE][-+]?\d+)?[{mark}]\s*\S")
        if any(map(number_then_cell.match, lines)):
            return mark
    return " "


def _pairs_are_two_columns(lines: list[str], pairs: list[str]) -> bool:
    """Tell whether lines like ``12,5`` all have a comma, and are numbered or under two names."""
    if not all("," in pair for pair in pairs):
        return False
    first = next((index for index, line in enumerate(lines) if _COMMA_PAIR.fullmatch(line)), 0)
    if first > 0 and _TWO_NAMES_WITH_COMMA.fullmatch(lines[first - 1]):
        return True
    starts = [line.partition(",")[0].strip() for line in lines[first : first + _NUMBERED_LINES]]
    return len(starts) == _NUMBERED_LINES and counts_up(starts)


def infer_separator(lines: list[str], decimal: str | None) -> str:
    """Return ``";"``, a tab, ``"|"``, ``","`` or ``" "``.

    Args:
        lines: The file's lines, without comments and empty ones.
        decimal: The decimal mark, if the user has given it.
    """
    last_lines = [_mask_time_stamps(line) for line in lines[-_SAMPLE_LINES:]]
    sample = _data_lines(last_lines)
    outlines = [_outline(line) for line in sample]
    text = "\n".join(outlines)

    # A mark that no number holds, in most lines or at the end of each.
    for mark in ";\t|":
        if _is_usual(re.escape(mark), outlines):
            return mark
    if all(line.rstrip().endswith(";") for line in sample) and not re.search("[ ,]", text):
        return ";"

    # A comma beside a word or a time stamp is no decimal comma.
    if _is_usual(_COMMA_BESIDE_TEXT, outlines) and not _is_usual(_SPACE_BETWEEN_NUMBERS, outlines):
        return ","

    # Without commas: spaces, or a single column. LabVIEW puts a named but empty one before it.
    has_spaces = bool(_SPACE_BETWEEN_VALUES.search(text))
    if "," not in text:
        is_indented = not has_spaces and all(line.startswith("\t") for line in sample)
        if is_indented and any(map(_TWO_NAMES_WITH_TAB.match, last_lines)):
            return "\t"
        return _separator_of_rare_notes(lines, outlines, marks=";\t|,")

    # "1,5 2,5" has decimal commas between spaces.
    if has_spaces and "." not in text and ", " not in text:
        return " "

    # Otherwise commas separate, unless each line may be one number with a decimal comma.
    if decimal == "." or not all(map(_COMMA_PAIR.fullmatch, sample)):
        return ","
    if decimal == "," or _SURE_DECIMAL_COMMA.search(text):
        return _separator_of_rare_notes(lines, outlines, marks=";\t")
    if _pairs_are_two_columns(lines, sample):
        return ","
    raise ValueError(
        f"{sample[0].strip()!r} may be one number or two; give --decimal comma or --decimal point"
    )
