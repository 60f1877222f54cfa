"""The forest plot and the critical-difference diagram of a study over several datasets."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.report.page import COLOURS, GREY, INK, Section
from jeeg.stats.meta_analysis import Ranking
from jeeg.stats.metrics import label, scale
from jeeg.stats.verdict import unit

_MOST_PAIRS = 12


def datasets_section(effects: pd.DataFrame, summary: pd.DataFrame, ranked: Ranking, metric: str) -> Section:
    """Call it inside `page.style()`."""
    method = (
        "Each dataset's overall difference with its 95% interval, and their random-effects mean in black. "
        f"Below, mean ranks over the {ranked.datasets} datasets that every model finished. A bar joins "
        f"models that are within the critical difference of {ranked.critical:.2f}, which allows for the "
        "number of pairs."
    )
    figures = {"forest": _forest(effects, summary[:_MOST_PAIRS], metric)}
    if ranked.datasets:
        figures["ranks"] = _ranks(ranked)
    table = pd.DataFrame({"Model": ranked.ranks.index, "Mean rank": [f"{rank:.2f}" for rank in ranked.ranks]})
    return Section("Over datasets", "\n\n".join([*summary.sentence, method]), figures, {"ranks": table})


def _forest(effects: pd.DataFrame, summary: pd.DataFrame, metric: str) -> Figure:
    rows = []
    for pooled in summary.itertuples():
        own = effects[(effects.a == pooled.a) & (effects.b == pooled.b)]
        rows += [(row.dataset, row, COLOURS[0], "o") for row in own.itertuples()]
        rows.append((f"{pooled.a[:35]} minus {pooled.b[:35]}", pooled, INK, "D"))
    figure = Figure((8, 0.9 + 0.26 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color=GREY, linewidth=0.8)
    for place, (_, row, colour, marker) in enumerate(rows):
        axes.plot([scale(metric) * row.ci_low, scale(metric) * row.ci_high], [place, place], color=colour)
        axes.plot(scale(metric) * row.mean_difference, place, marker, color=colour, markersize=5)
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set(
        ylim=(len(rows) - 0.5, -0.5), xlabel=f"Difference in {label(metric)}" + unit(metric, " (points)")
    )
    return figure


def _ranks(ranked: Ranking) -> Figure:
    ranks, count = ranked.ranks.to_numpy(), len(ranked.ranks)
    last = np.searchsorted(ranks, ranks + ranked.critical) - 1
    bars = [(i, j) for i, j in enumerate(last) if j > i and (i == 0 or j > last[i - 1])]
    figure = Figure((7, 1.0 + 0.25 * (count + len(bars))), layout="constrained")
    axes = figure.subplots()
    for place, (i, j) in enumerate(bars, 1):
        axes.plot([ranks[i] - 0.03, ranks[j] + 0.03], [place, place], color=INK, linewidth=3)
    for place, (name, rank) in enumerate(ranked.ranks.items(), len(bars) + 1):
        axes.plot([rank, rank, 0.9], [0, place, place], color=GREY, linewidth=0.8)
        axes.text(0.88, place, name[:45], ha="right", va="center")
    axes.set(
        xlim=(0.9, count + 0.1), ylim=(count + len(bars) + 0.5, 0), yticks=[], xticks=range(1, count + 1)
    )
    axes.set_title("Mean rank (1 is best)")
    axes.xaxis.tick_top()
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set_visible(True)
    return figure
