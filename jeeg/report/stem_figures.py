"""The signal after the stem, split beside collapsed, from the figures that two runs' reports have kept."""

import html
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from jeeg.report.page import INK, Section
from jeeg.stats.model_scores import Entry

STEM_SIGNAL = (
    "What leaves the first layer, for the filters that separate the classes best, scaled to a deviation "
    "of 1. An evoked response parts the classes in the mean waveform, and a rhythm in the power around that "
    "mean. The filters were picked on these trials, so a small gap can be chance."
)
_MOST_PAIRS = 6
_HEADING = 18  # points


def stems_section(pairs: Iterable[tuple[Entry, Entry]], folders: Mapping[str, Path]) -> list[Section]:
    """Set the figures side by side, for each pair whose stems differ. `folders` are by the entries' names."""
    figures: dict[str, str] = {}
    for pair in pairs:
        by_stem = {entry.about["config"]["model"].get("stem"): entry.name for entry in pair}
        if set(by_stem) != {"split", "collapsed"} or len(figures) == _MOST_PAIRS:
            continue
        paths = {by_stem[s]: folders[by_stem[s]] / "figures/stem_signal.svg" for s in ("split", "collapsed")}
        drawn = {name: path.read_text("utf-8") for name, path in paths.items() if path.is_file()}
        if len(drawn) == 2 and (joined := _side_by_side(drawn)):
            figures[f"stem_signals_{len(figures) + 1}"] = joined
    text = f"Split on the left and collapsed on the right, each from its first run. {STEM_SIGNAL}"
    return [Section("The signal after the stem", text, figures)] if figures else []


def _side_by_side(drawn: Mapping[str, str]) -> str:
    """Join Matplotlib's SVG files under their headings. A damaged one gives nothing."""
    parts, left, height = [], 0.0, 0.0
    for name, text in drawn.items():
        found = re.fullmatch(r'<svg[^>]*viewBox="0 0 ([\d.]+) ([\d.]+)"[^>]*>(.*)</svg>\s*', text, re.DOTALL)
        if not found:
            return ""
        width, height = float(found[1]), max(height, float(found[2]) + _HEADING)
        parts.append(
            f'<text x="{left + width / 2:g}" y="12" text-anchor="middle" fill="{INK}" '
            f'style="font: bold 9.5px sans-serif">{html.escape(name)}</text>'
            f'<g transform="translate({left:g} {_HEADING})">{found[3]}</g>'
        )
        left += width
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'width="{left:g}pt" height="{height:g}pt" viewBox="0 0 {left:g} {height:g}">{"".join(parts)}</svg>'
    )
