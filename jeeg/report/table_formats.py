"""Write a table of text as Markdown or LaTeX. Cells are escaped, so a name is never read as markup."""

import re

import pandas as pd

# Such as "71.2 ± 1.3", "< 0.001", "-0.5 to +2.1" and "4 (1 failed)".
_NUMERIC_CELL = re.compile(r"[-+<>±\d.,\s]*(to [-+\d.]+|\(\d+ failed\))?")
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


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    """Tell for each column whether it holds formatted numbers, which are aligned on the right."""
    return [all(_NUMERIC_CELL.fullmatch(str(cell)) for cell in column) for _, column in table.items()]


def to_markdown(table: pd.DataFrame) -> str:
    """Format a table as GitHub Markdown."""
    header, *body = (
        [_MARKDOWN_SPECIAL.sub(r"\\\g<0>", cell) for cell in row] for row in _header_and_rows(table)
    )
    alignment = ["---:" if is_numeric else "---" for is_numeric in numeric_columns(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, alignment, *body))


def to_latex(table: pd.DataFrame) -> str:
    """Format a table as a LaTeX tabular, for the booktabs package."""
    header, *body = (
        " & ".join(cell.translate(_LATEX_ESCAPES) for cell in row) + r" \\" for row in _header_and_rows(table)
    )
    alignment = "".join("r" if is_numeric else "l" for is_numeric in numeric_columns(table))
    lines = [
        r"\begin{tabular}{" + alignment + "}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _header_and_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return every cell as one line of text."""
    return [[" ".join(str(cell).split()) for cell in row] for row in (table.columns, *table.to_numpy())]
