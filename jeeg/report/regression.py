"""The parts of a report that only regression has: its headline, and predicted against true values."""

from collections.abc import Sequence

import numpy as np

from jeeg.report import plots
from jeeg.report.aggregated_scores import aggregated_scores_text
from jeeg.report.page import Finding, Section
from jeeg.stats.chance import chance_text
from jeeg.stats.formatting import format_score
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import scores_by


def headline(model: ModelScores, metric: str) -> Finding:
    """State one model's test score and error, and whether it beats predicting the training mean."""

    def mean_over_seeds(name: str) -> float:
        return scores_by(model.results, name, "seed").mean()

    error = format_score(mean_over_seeds("mae"), metric="mae")
    baseline_error = format_score(model.chance("mae") or 0.0, metric="mae")
    sentences = [f"The mean absolute error is {error}, against {baseline_error} for the training mean."]
    pearson_r = mean_over_seeds("pearson_r")
    if np.isfinite(pearson_r):
        sentences.append(f"Pearson's r is {pearson_r:.3f}.")
    sentences += [chance_text(model, metric), aggregated_scores_text(model), *model.findings]

    target_name = model.target_type.names[0]
    heading = f"{get_metric(metric).label} {mean_over_seeds(metric):.3f} for {target_name} on test trials"
    return Finding(heading, " ".join(sentences))


def prediction_sections(models: Sequence[ModelScores]) -> list[Section]:
    """Return a scatter plot of the first seed's predictions, for the models that have stored them."""
    first_seed = {}
    for model in models:
        rows = model.usable_rows("probabilities.csv")
        if len(rows) and "prediction" in rows:
            first_seed[model.name] = rows[rows.seed == rows.seed.min()]
    if not first_seed:
        return []
    text = (
        "Predicted against true values, on the first seed's test trials. The dashed line is a perfect model, "
        "and the dotted line is the training mean."
    )
    return [Section("Predictions", text, figures={"predictions": plots.plot_predicted_vs_true(first_seed)})]
