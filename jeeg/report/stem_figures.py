"""For a study: the first layer's output with a split stem, beside that with a collapsed stem.

The figures are those that each model's own report has saved, so no model needs to be loaded.
"""

import html
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from jeeg.report.page import Section
from jeeg.report.style import TEXT_COLOUR
from jeeg.stats.model_scores import ModelScores

STEM_SIGNAL_TITLE = "The signal after the stem"
STEM_SIGNAL_CAPTION = (
    "The output of the first layer (the stem), for the filters that separate the classes best, scaled to a "
    "standard deviation of 1. An evoked response separates the classes in the mean waveform, and an "
    "oscillation in the power around that mean. The filters were selected on these trials, so a small "
    "difference can be due to chance."
)
_STEMS = ("split", "collapsed")
_MAX_PAIRS = 6
_TITLE_HEIGHT = 18  # points
_MATPLOTLIB_SVG = re.compile(
    r'<svg[^>]*viewBox="0 0 (?P<width>[\d.]+) (?P<height>[\d.]+)"[^>]*>(?P<content>.*)</svg>\s*', re.DOTALL
)


def stems_section(
    pairs: Iterable[tuple[ModelScores, ModelScores]], folders: Mapping[str, Path]
) -> list[Section]:
    """Return a figure for each pair of a split and a collapsed stem, or no section if there is no such pair.

    Args:
        pairs: The models that the study compares.
        folders: Each model's work folder, by the model's name.
    """
    figures: dict[str, str] = {}
    for pair in pairs:
        name_by_stem = {model.manifest["config"]["model"].get("stem"): model.name for model in pair}
        if set(name_by_stem) != set(_STEMS):
            continue
        names = [name_by_stem[stem] for stem in _STEMS]
        paths = {name: folders[name] / "figures/stem_signal.svg" for name in names}
        if not all(path.is_file() for path in paths.values()):
            continue
        joined = _side_by_side({name: path.read_text("utf-8") for name, path in paths.items()})
        if joined is not None:
            figures[f"stem_signals_{len(figures) + 1}"] = joined
        if len(figures) == _MAX_PAIRS:
            break
    if not figures:
        return []
    text = f"Split on the left and collapsed on the right, each from its first run. {STEM_SIGNAL_CAPTION}"
    return [Section(STEM_SIGNAL_TITLE, text, figures)]


def _side_by_side(svg_by_title: Mapping[str, str]) -> str | None:
    """Join Matplotlib's SVG files into one row, each under its title. Return None if one is damaged."""
    elements = []
    total_width = total_height = 0.0
    for title, svg in svg_by_title.items():
        match = _MATPLOTLIB_SVG.fullmatch(svg)
        if not match:
            return None
        left = total_width
        width = float(match["width"])
        elements.append(
            f'<text x="{left + width / 2:g}" y="12" text-anchor="middle" fill="{TEXT_COLOUR}" '
            f'style="font: bold 9.5px sans-serif">{html.escape(title)}</text>'
            f'<g transform="translate({left:g} {_TITLE_HEIGHT})">{match["content"]}</g>'
        )
        total_width += width
        total_height = max(total_height, float(match["height"]) + _TITLE_HEIGHT)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'width="{total_width:g}pt" height="{total_height:g}pt" '
        f'viewBox="0 0 {total_width:g} {total_height:g}">{"".join(elements)}</svg>'
    )
