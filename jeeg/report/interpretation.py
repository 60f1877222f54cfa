"""The report's sections on what a network has learnt, and the object that `interpret` returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.explain.explanation import Explanation
from jeeg.explain.kernels import Kernels, rank_one_by_chance
from jeeg.report.interpretation_figures import MAX_EDGES, most_frequent_patterns, plot_explanation
from jeeg.report.page import Section
from jeeg.report.stem_figures import STEM_SIGNAL_CAPTION, STEM_SIGNAL_TITLE
from jeeg.report.style import to_svg

_MAX_FILTERS_IN_REPORT = 8


class Interpretation(Explanation):
    """What `TrainedModel.interpret` returns: the arrays of an `Explanation`, and their figures."""

    def figures(self, filters: int | None = None) -> dict[str, Figure]:
        """Plot each part that the model has.

        Args:
            filters: Plot only this many of the first layer's filters, those that separate the classes best.
                By default all are plotted.

        Returns:
            Matplotlib figures under some of the names `kernels`, `rank_one`, `stem_signal`, `saliency`,
            `graph` and `patterns`.
        """
        return plot_explanation(self, max_filters=filters)


def interpretation_sections(interpretation: Interpretation) -> list[Section]:
    """Return a section for each part that the model has."""
    # Rendered here, so that a figure that cannot be drawn fails before the report is written.
    svgs = {name: to_svg(figure) for name, figure in interpretation.figures(_MAX_FILTERS_IN_REPORT).items()}
    run = f"Seed {interpretation.seed}"
    if interpretation.fold != "all":
        run += f", fold {interpretation.fold}"
    run_and_trials = f"{run}, on {interpretation.n_trials} of its test trials."

    sections = []
    if interpretation.kernels is not None:
        sections.append(
            _filters_section(interpretation.kernels, interpretation.ch_names, run_and_trials, svgs)
        )
    if interpretation.stem_signal is not None:
        text = f"{run_and_trials} {STEM_SIGNAL_CAPTION}"
        sections.append(Section(STEM_SIGNAL_TITLE, text, figures={"stem_signal": svgs["stem_signal"]}))
    if interpretation.saliency is not None:
        text = (
            f"{run_and_trials} Gradient times input, averaged over each class's trials: by channel, by "
            "channel and frequency, and over time. A stronger signal is evidence for the class where the "
            "colour is red, and against it where it is blue. So a rhythm that weakens in a class is blue "
            "there. This shows what the model uses, which can include an artifact, or a channel that only "
            "cancels noise."
        )
        sections.append(Section("Saliency", text, figures={"saliency": svgs["saliency"]}))
    if interpretation.graph is not None:
        text = (
            f"{run}. The strongest edges, {MAX_EDGES} at most, and the full adjacency matrix. An edge is a "
            "way of mixing channels that helped this model. It is not a measure of connectivity in the brain."
        )
        sections.append(Section("The learnt graph", text, figures={"graph": svgs["graph"]}))
    if interpretation.patterns is not None:
        n_shown = len(most_frequent_patterns(interpretation.patterns))
        text = (
            f"{run_and_trials} The {n_shown} most frequent of the {len(interpretation.patterns)} patterns "
            "that occur, over all channels, and how each class differs from the mean. Digits are the ranks "
            "of a window's values, from 1 for the lowest; U and D are steps up and down."
        )
        sections.append(Section("Patterns in each class", text, figures={"patterns": svgs["patterns"]}))
    return sections


def _filters_section(
    kernels: Kernels, ch_names: tuple[str, ...], introduction: str, svgs: Mapping[str, str]
) -> Section:
    best = kernels.best_filters(_MAX_FILTERS_IN_REPORT)
    n_filters, n_channels, n_taps = kernels.weights.shape
    text = (
        f"{introduction} The {len(best)} of the first layer's {n_filters} filters whose output separates the "
        "classes best. Each topomap is the filter's spatial pattern: where on the scalp its output comes "
        "from (Haufe et al., 2014). Each curve is its frequency response. Separation is the fraction of the "
        "output's variance, in log power or in waveform, that the class explains. A filter with a flat "
        "response has learnt little, and its topomap only shows the strongest activity."
    )
    figures = {"kernels": svgs["kernels"]}
    if "rank_one" in svgs:
        figures["rank_one"] = svgs["rank_one"]
        text += (
            "\n\nA kernel of rank one is one spatial filter times one temporal filter. The median kernel has "
            f"{np.median(kernels.rank_one):.0%} of its energy in such a product; random weights of this "
            f"shape have {rank_one_by_chance(n_channels, n_taps):.0%}."
        )
    table = pd.DataFrame(
        {
            "Filter": best,
            "Peak channel": [ch_names[i] for i in kernels.patterns[best].argmax(axis=1)],
            "Peak frequency (Hz)": [f"{value:.1f}" for value in kernels.peaks[best]],
            "Separation": [f"{value:.2f}" for value in kernels.separation[best]],
            "Rank one": [f"{value:.2f}" for value in kernels.rank_one[best]],
        }
    )
    return Section("Learnt filters", text, figures, tables={"kernels": table})
