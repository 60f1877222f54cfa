"""Write a table of text as Markdown or LaTeX. Cells are escaped, so a name is never read as markup."""

import dataclasses
import re

import pandas as pd

# Such as "71.2 (68.0 to 74.4)", "< 0.001", "-0.5 to +2.1" and "4 (1 failed)".
_NUMERIC_CELL = re.compile(r"[-+<>\d.,\s]*(to [-+\d.]+|\([-\d.]+ to [-\d.]+\)|\(\d+ failed\))?")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|&~$]")
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "±": r"$\pm$",
        "²": r"$^2$",
        # At the start of a row, TeX would take these for an argument of the preceding \\.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A table that can stand alone in a paper.

    Attributes:
        cells: The headings and rows, as text.
        caption: What the numbers are.
        folded_as: If set, a page shows only these words until the reader clicks on them.
    """

    cells: pd.DataFrame
    caption: str = ""
    folded_as: str = ""


def as_table(table: Table | pd.DataFrame) -> Table:
    """Return a `Table`, which for a DataFrame has no caption."""
    return table if isinstance(table, Table) else Table(table)


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    """Tell for each column whether it holds formatted numbers, which are aligned on the right."""
    return [all(_NUMERIC_CELL.fullmatch(str(cell)) for cell in column) for _, column in table.items()]


def to_markdown(table: Table) -> str:
    """Format a table as GitHub Markdown, with its caption below."""
    header, *body = ([_escape_markdown(cell) for cell in row] for row in _header_and_rows(table.cells))
    alignment = ["---:" if is_numeric else "---" for is_numeric in numeric_columns(table.cells)]
    lines = [f"| {' | '.join(row)} |" for row in (header, alignment, *body)]
    if table.caption:
        lines += ["", _escape_markdown(_one_line(table.caption))]
    return "\n".join(lines) + "\n"


def to_latex(table: Table) -> str:
    """Format a table as a LaTeX tabular for the booktabs package, inside a float if it has a caption."""
    header, *body = (
        " & ".join(cell.translate(_LATEX_ESCAPES) for cell in row) + r" \\"
        for row in _header_and_rows(table.cells)
    )
    alignment = "".join("r" if is_numeric else "l" for is_numeric in numeric_columns(table.cells))
    lines = [
        r"\begin{tabular}{" + alignment + "}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    if table.caption:
        caption = _one_line(table.caption).translate(_LATEX_ESCAPES)
        lines = [r"\begin{table}", r"\centering", r"\caption{" + caption + "}", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _header_and_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return every cell as one line of text."""
    return [[_one_line(cell) for cell in row] for row in (table.columns, *table.to_numpy())]
