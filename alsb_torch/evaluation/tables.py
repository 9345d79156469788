"""Tables as Markdown, LaTeX and CSV.

A table is a list of rows, of which the first is the header. Cells may hold the names of a
stranger's files, so each format escapes whatever its reader would take for markup or a formula.
"""

import csv
import io
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]

_MARKDOWN_MARKS = re.compile(r"([\\`*_\[\]|~$])")
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")  # as spreadsheets recognise it
_LATEX_ESCAPES = str.maketrans(
    {
        "&": r"\&",
        "%": r"\%",
        "$": r"\$",
        "#": r"\#",
        "_": r"\_",
        "{": r"\{",
        "}": r"\}",
        "[": "{[}",  # at the start of a row, [ and * would be options of the \\ before it
        "]": "{]}",
        "*": "{*}",
        "-": "{-}",  # two would merge into a dash
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


class Bold(str):
    """Text that Markdown and LaTeX set in bold."""


Parts = tuple[str, ...]  # a cell of several pieces of text, some of which may be bold


def markdown(rows: Rows) -> str:
    """Return the table in Markdown."""
    lines = []
    for row in rows:
        cells = " | ".join(markdown_text(cell) for cell in row)
        lines.append(f"| {cells} |")
    rule = "|---" * len(rows[0]) + "|"
    lines.insert(1, rule)
    return "\n".join(lines) + "\n"


def markdown_text(cell: object) -> str:
    """Return ``cell`` as one line in which neither Markdown nor HTML finds any markup."""
    if isinstance(cell, tuple):
        return "".join(map(markdown_text, cell))
    if isinstance(cell, Bold):
        return f"**{markdown_text(str(cell))}**"
    text = _one_line(cell)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN_MARKS.sub(r"\\\1", text)


def latex(rows: Rows, comment: str, has_footer: bool = True) -> str:
    """Return the table as a ``tabular`` that needs no package, below a line of ``comment``.

    The first column is set left and the others right. Rules set off the header and any footer.
    """
    header, *body, last = [_latex_row(row) for row in rows]
    alignment = "l" + "r" * (len(rows[0]) - 1)
    lines = [f"% {_one_line(comment)}", r"\begin{tabular}{" + alignment + "}", r"\hline"]
    lines += [header, r"\hline"]
    lines += body
    if body and has_footer:
        lines.append(r"\hline")
    lines += [last, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _latex_row(row: Sequence[object]) -> str:
    return " & ".join(map(_latex_text, row)) + r" \\"


def _latex_text(cell: object) -> str:
    if isinstance(cell, tuple):
        return "".join(map(_latex_text, cell))
    text = _one_line(cell).translate(_LATEX_ESCAPES)
    return rf"\textbf{{{text}}}" if isinstance(cell, Bold) else text


def comma_separated(rows: Rows) -> str:
    """Return the table as CSV."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        writer.writerow([_without_formula(cell) for cell in row])
    return text.getvalue()


def _without_formula(cell: object) -> object:
    """Return ``cell``, after an apostrophe if it is text that a spreadsheet would run."""
    if isinstance(cell, str) and _FORMULA_START.match(cell):
        return f"'{cell}"
    return cell


def _one_line(cell: object) -> str:
    """Return ``cell`` as text, with a space for each line break or other unprintable character."""
    return "".join(character if character.isprintable() else " " for character in str(cell))
