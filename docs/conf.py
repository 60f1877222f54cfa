"""The manual as a site. With the extra `docs`: sphinx-build docs docs/_build"""

import re
from pathlib import Path

from sphinx.application import Sphinx

# A page that is named nowhere goes where the star is.
NAVIGATION = {
    "Tutorials": "tutorials/physionet tutorials/own-model tutorials/adversarial tutorials/braindecode "
    "tutorials/p300",
    "Guides": "data continuous regression auto studies statistics how-much-data augmentation using-models "
    "adding-a-model own-method other-tools artifacts cleaning explain decoding-over-time *",
    "Reference": "config models api results performance architecture",
}

project = html_title = "jeeg"
extensions = ["myst_parser", "sphinx_copybutton"]
exclude_patterns = ["_build"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash
highlight_language = "none"
copybutton_exclude = ".linenos, .gp"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def _contents(found: set[str]) -> str:
    rest = sorted(found - {"index", *" ".join(NAVIGATION.values()).split()})
    trees = []
    for caption, names in NAVIGATION.items():
        pages = [page for page in names.replace("*", " ".join(rest)).split() if page in found]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]))
    return "\n\n".join(trees)


def _adapt(app: Sphinx, page: str, source: list[str]) -> None:
    """Pages are written to be read as files, with the README as the first. Here its place is the index."""
    if page == "index":
        readme = Path(app.srcdir, "../README.md").read_text(encoding="utf-8")
        text = re.sub(r"\]\((?!\w+:|#|docs/)", "](../", readme).replace("](docs/", "](")
        source[0] = f"{text}\n\n{_contents(app.env.found_docs)}\n"
    else:
        source[0] = re.sub(r"\]\((\.\./)+README\.md", "](/index.md", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _adapt)
    # Sphinx does not know that pages change with the README and with each new page, so all are read again.
    app.connect("env-get-outdated", lambda app, *_: sorted(app.env.found_docs))
