"""What a network has learnt, as figures and as sections of a report."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jeeg.explain.explanation import Explanation
from jeeg.explain.kernels import Kernels, rank_one_by_chance
from jeeg.report.interpretation_figures import EDGES, commonest, draw
from jeeg.report.page import Section, svg
from jeeg.report.stem_figures import STEM_SIGNAL

_FILTERS = 8


class Interpretation(Explanation):
    """An `Explanation` that can draw itself."""

    def figures(self, filters: int | None = None) -> dict[str, Figure]:
        """Draw each part. `filters` keeps only so many kernels, those that separate the classes best."""
        return draw(self, filters)


def sections(found: Interpretation) -> list[Section]:
    """Return a section for each part that the model has."""
    # Drawn here, so that a figure that fails does so before the report is begun.
    figures, parts = {name: svg(figure) for name, figure in found.figures(_FILTERS).items()}, []
    run = f"Seed {found.seed}" + (f", fold {found.fold}" if found.fold != "all" else "")
    origin = f"{run}, on {found.n_trials} of its test trials."
    if found.kernels is not None:
        parts.append(_filters(found.kernels, found.ch_names, origin, figures))
    if found.stem_signal is not None:
        shown = {"stem_signal": figures["stem_signal"]}
        parts.append(Section("The signal after the stem", f"{origin} {STEM_SIGNAL}", shown))
    if found.saliency is not None:
        text = (
            f"{origin} Gradient times input, averaged over each class's trials: by channel, by channel and "
            "frequency, and over time. A stronger signal speaks for the class where the colour is red, and "
            "against it where it is blue. So a rhythm that weakens in a class is blue there. This shows what "
            "the model uses, which can include an artifact, or a channel that only cancels noise."
        )
        parts.append(Section("What the model looks at", text, {"saliency": figures["saliency"]}))
    if found.graph is not None:
        text = (
            f"{run}. The strongest edges, {EDGES} at most, and all the weights. An edge is a way of mixing "
            "channels that helped this model. It is no measure of connectivity in the brain."
        )
        parts.append(Section("The learnt graph", text, {"graph": figures["graph"]}))
    if found.patterns is not None:
        text = (
            f"{origin} The {len(commonest(found.patterns))} commonest of the {len(found.patterns)} patterns "
            "that occur, over all channels, and how each class differs from the mean. Digits are the ranks "
            "of a window's values, from 1 for the lowest; U and D are steps up and down."
        )
        parts.append(Section("Patterns in each class", text, {"patterns": figures["patterns"]}))
    return parts


def _filters(kernels: Kernels, ch_names: tuple[str, ...], origin: str, figures: dict[str, str]) -> Section:
    order, count = np.argsort(-kernels.separation)[:_FILTERS], len(kernels.weights)
    text = (
        f"{origin} The {len(order)} of the first layer's {count} filters whose output separates the classes "
        "best. Each map shows where on the scalp the output comes from (Haufe et al., 2014), and each curve "
        "the filter's gain. Separation is the share of the output's variance, in log power or in waveform, "
        "that the class explains. A filter with a flat curve has learnt little, and its map only shows the "
        "strongest activity."
    )
    if "rank_one" in figures:
        text += (
            "\n\nA kernel of rank one is one spatial filter times one temporal filter. The median kernel has "
            f"{np.median(kernels.rank_one):.0%} of its energy in such a product; random weights of this "
            f"shape have {rank_one_by_chance(*kernels.weights.shape[1:]):.0%}."
        )
    table = {
        "Filter": order,
        "Peak channel": [ch_names[i] for i in kernels.patterns[order].argmax(1)],
        "Peak gain (Hz)": [f"{value:.1f}" for value in kernels.peaks[order]],
        "Separation": [f"{value:.2f}" for value in kernels.separation[order]],
        "Rank one": [f"{value:.2f}" for value in kernels.rank_one[order]],
    }
    drawn: dict[str, str] = {name: figures[name] for name in ("kernels", "rank_one") if name in figures}
    return Section("Learnt filters", text, drawn, {"kernels": pd.DataFrame(table)})
