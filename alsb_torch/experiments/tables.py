"""Tables as Markdown, LaTeX and CSV, in which a cell is always plain text."""

import csv
import io
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*-"},  # no row options, and no ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}


def _one_line(cell: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(cell))


def markdown_text(cell: object) -> str:
    """Escape what Markdown or HTML would interpret."""
    text = _one_line(cell).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text)


def markdown(rows: Rows) -> str:
    """Return a table whose first row is the header."""
    header, *body = ("| " + " | ".join(map(markdown_text, row)) + " |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body]) + "\n"


def latex(rows: Rows, comment: str) -> str:
    """Return a ``tabular`` that needs no package, with rules around its first and last rows."""
    escape = str.maketrans(_LATEX)
    header, *body, last = (
        " & ".join(_one_line(cell).translate(escape) for cell in row) + r" \\" for row in rows
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    parts = [begin, header, *["\n".join(body)] * bool(body), last, r"\end{tabular}"]
    return f"% {_one_line(comment)}\n" + "\n\\hline\n".join(parts) + "\n"


def comma_separated(rows: Rows) -> str:
    """Return CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if risky else cell

    out = io.StringIO()
    csv.writer(out).writerows([safe(cell) for cell in row] for row in rows)
    return out.getvalue()
