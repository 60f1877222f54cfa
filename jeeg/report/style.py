"""The colours and Matplotlib settings of all figures, and their conversion to SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib as mpl
from matplotlib.figure import Figure

TEXT_COLOUR = "#1f2933"
DARK_GREY = "#52606d"
GREY = "#7b8794"
LIGHT_GREY = "#e4e7eb"
# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#999933")
BLUE, RED, GREEN = COLOURS[:3]
DIVERGING_COLORMAP = "RdBu_r"

PAGE_WIDTH = 9.0  # inches

_RC_PARAMS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jeeg",  # so that the same figure always gives the same file
    "text.parse_math": False,  # a $ in a class or channel name is plain text
    "text.usetex": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "text.color": TEXT_COLOUR,
    "axes.labelcolor": TEXT_COLOUR,
    "axes.edgecolor": GREY,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "grid.color": LIGHT_GREY,
    "legend.frameon": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": TEXT_COLOUR,
    "ytick.labelcolor": TEXT_COLOUR,
}
_NO_METADATA = {"Date": None, "Creator": None, "Format": None, "Type": None}
_CHARACTERS_INVALID_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def colour(index: int) -> str:
    """Return the colour of the `index`-th line or model. The colours repeat when they run out."""
    return COLOURS[index % len(COLOURS)]


@contextmanager
def report_style() -> Iterator[None]:
    """Apply the reports' Matplotlib settings. Figures must be created inside this context."""
    with mpl.rc_context(_RC_PARAMS), warnings.catch_warnings():
        # The browser draws the text with its own fonts, and very long names only crowd a figure.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|constrained_layout")
        yield


def to_svg(figure: Figure | str) -> str:
    """Return a figure, or SVG text, as an <svg> element that is also a valid file."""
    if isinstance(figure, str):
        text = figure
    else:
        with report_style(), io.StringIO() as buffer:
            figure.savefig(buffer, format="svg", metadata=_NO_METADATA)
            text = buffer.getvalue()
    element = text[text.find("<svg") :]
    return _CHARACTERS_INVALID_IN_XML.sub("", element)
