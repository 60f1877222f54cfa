"""The structure of a report, and how it is written to a self-contained HTML file."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from jeeg import __version__, files
from jeeg.report.style import to_svg
from jeeg.report.table_formats import Table, as_table, to_latex, to_markdown
from jeeg.report.templates import render_template

_TABLE_FORMATS = {"csv": lambda table: files.csv_text(table.cells), "md": to_markdown, "tex": to_latex}


@dataclasses.dataclass(frozen=True)
class Section:
    """A titled part of a report.

    Attributes:
        title: The heading.
        text: Plain text. An empty line starts a new paragraph.
        figures: Figures, or their SVG text, by file name without the extension.
        tables: Tables, by file name without the extension.
    """

    title: str
    text: str = ""
    figures: Mapping[str, Figure | str] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, Table | pd.DataFrame] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Finding:
    """A main result, shown in a box at the top of a report.

    Attributes:
        heading: The score, or the pair of models.
        text: The result in a few sentences.
        verdicts: (population, verdict) pairs, shown as coloured labels, such as ("for new trials", "better").
    """

    heading: str
    text: str
    verdicts: tuple[tuple[str, str], ...] = ()


@dataclasses.dataclass(frozen=True)
class Page:
    """The content of a report.

    Attributes:
        title: The main heading.
        subtitle: One line below it.
        simulated: Whether to warn that the data are simulated.
        findings: The main results.
        notes: Caveats, listed below the findings.
        sections: The body of the report.
        summary: A sentence above the findings.
        design: What is held out, and what counts as independent.
    """

    title: str
    subtitle: str
    simulated: bool
    findings: Sequence[Finding]
    notes: Sequence[str]
    sections: Sequence[Section]
    summary: str = ""
    design: str = ""


def write_page(page: Page, folder: Path) -> Path:
    """Write report.html, with copies of its tables and figures for use in a paper.

    Args:
        page: The content.
        folder: Receives report.html, tables/NAME.{csv,md,tex} and figures/NAME.svg.

    Returns:
        The path of report.html.
    """
    svgs = _render_figures(page)
    for name, svg in svgs.items():
        files.write_text(folder / "figures" / f"{name}.svg", svg)
    for section in page.sections:
        for name, table in section.tables.items():
            for extension, to_text in _TABLE_FORMATS.items():
                files.write_text(folder / "tables" / f"{name}.{extension}", to_text(as_table(table)))
    path = folder / "report.html"
    files.write_text(path, _render_html(page, svgs, is_data_page=False))
    return path


def write_data_page(page: Page, path: Path) -> None:
    """Write the page of `jeeg inspect`: one HTML file, with no verdict and no folders beside it."""
    files.write_text(path, _render_html(page, _render_figures(page), is_data_page=True))


def _render_figures(page: Page) -> dict[str, str]:
    return {name: to_svg(figure) for section in page.sections for name, figure in section.figures.items()}


def _render_html(page: Page, svgs: Mapping[str, str], *, is_data_page: bool) -> str:
    return render_template("page.html", page=page, svgs=svgs, is_data_page=is_data_page, version=__version__)
