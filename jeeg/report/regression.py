"""The parts of a report that only regression has: its headline, and predicted against true values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import levels, plots
from jeeg.report.aggregated_scores import aggregated_scores_text
from jeeg.report.page import Finding, Section
from jeeg.report.tables import interval_sentence
from jeeg.stats.chance import chance_text
from jeeg.stats.formatting import format_score
from jeeg.stats.intervals import score_interval
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import scores_by


def headline(model: ModelScores, metric: str) -> Finding:
    """State one model's test score and error, and whether it beats predicting the training mean."""

    def mean_over_seeds(name: str) -> float:
        return scores_by(model.results, name, "seed").mean()

    error = format_score(mean_over_seeds("mae"), metric="mae")
    baseline_error = format_score(model.chance("mae") or 0.0, metric="mae")
    sentences = [
        interval_sentence(score_interval(model, metric), lambda end: f"{end:.3f}"),
        f"The mean absolute error is {error}, against {baseline_error} for the training mean.",
    ]
    pearson_r = mean_over_seeds("pearson_r")
    if np.isfinite(pearson_r):
        sentences.append(f"Pearson's r is {pearson_r:.3f}.")
    sentences += [chance_text(model, metric), aggregated_scores_text(model), *model.findings]

    target_name = model.target_type.names[0]
    heading = (
        f"{get_metric(metric).label} {mean_over_seeds(metric):.3f} for {target_name} {levels.scope([model])}"
    )
    return Finding(heading, " ".join(sentences))


def prediction_sections(models: Sequence[ModelScores]) -> list[Section]:
    """Return a scatter plot of the first seed's predictions, for the models that have stored them."""
    first_seed = {}
    for model in models:
        rows = model.predictions()
        if rows is not None:
            is_first = rows.seed == 0
            prediction, baseline = rows.outputs[is_first].T
            columns = {"target": rows.y[is_first], "prediction": prediction, "baseline": baseline}
            first_seed[model.name] = pd.DataFrame(columns).assign(label=model.target_type.names[0])
    if not first_seed:
        return []
    text = (
        f"Predicted against true values, for the first seed's {levels.scored_units(models)}. The dashed line "
        "is a perfect model, and the dotted line is the training mean."
    )
    return [Section("Predictions", text, figures={"predictions": plots.plot_predicted_vs_true(first_seed)})]
