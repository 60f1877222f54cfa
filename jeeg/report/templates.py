"""Fill in the HTML templates of this package."""

from importlib import resources
from typing import Any

import jinja2

from jeeg.report.table_formats import as_table, numeric_columns


def render_template(file_name: str, **variables: Any) -> str:
    """Render a Jinja template. Text is HTML-escaped, and an undefined variable is an error."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    source = resources.files("jeeg.report").joinpath(file_name).read_text("utf-8")
    return environment.from_string(source).render(
        as_table=as_table, numeric_columns=numeric_columns, **variables
    )
