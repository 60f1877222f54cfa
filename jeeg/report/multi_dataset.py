"""The forest plot and the critical-difference diagram of a study over several datasets."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.report.page import Section
from jeeg.report.plot_helpers import difference_label
from jeeg.report.style import BLUE, GREY, TEXT_COLOUR
from jeeg.stats.meta_analysis import Ranking
from jeeg.stats.metrics import get_metric

_MAX_PAIRS_PLOTTED = 12


def datasets_section(effects: pd.DataFrame, pooled: pd.DataFrame, ranking: Ranking, metric: str) -> Section:
    """Show a meta-analysis over datasets. Call it inside `report_style()`.

    Args:
        effects: The overall test of each pair of models on each dataset.
        pooled: The rows of datasets.csv: each pair's random-effects mean.
        ranking: The models' mean ranks over the datasets.
        metric: The name of the score.
    """
    caption = (
        "Forest plot: each dataset's overall difference with its 95% confidence interval, and their "
        "random-effects mean in black. Critical-difference diagram: mean ranks over the "
        f"{ranking.n_datasets} datasets that every model finished. A bar joins models that are within the "
        f"critical difference of {ranking.critical_difference:.2f}, corrected for the number of pairs."
    )
    figures = {"forest": _plot_forest(effects, pooled[:_MAX_PAIRS_PLOTTED], metric)}
    if ranking.n_datasets:
        figures["ranks"] = _plot_critical_difference(ranking)
    mean_ranks = [f"{rank:.2f}" for rank in ranking.ranks]
    table = pd.DataFrame({"Model": ranking.ranks.index, "Mean rank": mean_ranks})
    text = "\n\n".join([*pooled.sentence, caption])
    return Section("Across datasets", text, figures, tables={"ranks": table})


def _plot_forest(effects: pd.DataFrame, pooled: pd.DataFrame, metric: str) -> Figure:
    rows = []  # label, test, colour, marker
    for pair in pooled.itertuples():
        pair_effects = effects[(effects.a == pair.a) & (effects.b == pair.b)]
        rows += [(effect.dataset, effect, BLUE, "o") for effect in pair_effects.itertuples()]
        rows.append((f"{pair.a[:35]} minus {pair.b[:35]}", pair, TEXT_COLOUR, "D"))

    figure = Figure(figsize=(8, 0.9 + 0.26 * len(rows)), layout="constrained")
    ax = figure.subplots()
    ax.axvline(0, color=GREY, linewidth=0.8)
    factor = get_metric(metric).display_scale
    for y, (_, test, colour, marker) in enumerate(rows):
        ax.plot([factor * test.ci_low, factor * test.ci_high], [y, y], color=colour)
        ax.plot(factor * test.mean_difference, y, marker, color=colour, markersize=5)
    ax.set_yticks(range(len(rows)), [label for label, *_ in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=difference_label(metric))
    return figure


def _tied_groups(ranks: np.ndarray, critical_difference: float) -> list[tuple[int, int]]:
    """Return the (first, last) index of each maximal run of sorted ranks within the critical difference."""
    last_within_reach = np.searchsorted(ranks, ranks + critical_difference) - 1
    groups = []
    for first, last in enumerate(last_within_reach):
        is_inside_previous = first > 0 and last <= last_within_reach[first - 1]
        if last > first and not is_inside_previous:
            groups.append((first, last))
    return groups


def _plot_critical_difference(ranking: Ranking) -> Figure:
    ranks = ranking.ranks.to_numpy()
    n_models = len(ranks)
    groups = _tied_groups(ranks, ranking.critical_difference)
    n_rows = len(groups) + n_models
    left_edge = 0.9

    figure = Figure(figsize=(7, 1.0 + 0.25 * n_rows), layout="constrained")
    ax = figure.subplots()
    for y, (first, last) in enumerate(groups, start=1):
        ax.plot([ranks[first] - 0.03, ranks[last] + 0.03], [y, y], color=TEXT_COLOUR, linewidth=3)
    for y, (name, rank) in enumerate(ranking.ranks.items(), start=len(groups) + 1):
        ax.plot([rank, rank, left_edge], [0, y, y], color=GREY, linewidth=0.8)
        ax.text(left_edge - 0.02, y, name[:45], ha="right", va="center")
    ax.set(xlim=(left_edge, n_models + 0.1), ylim=(n_rows + 0.5, 0), yticks=[], xticks=range(1, n_models + 1))
    ax.set_title("Mean rank (1 is best)")
    ax.xaxis.tick_top()
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.spines["top"].set_visible(True)
    return figure
