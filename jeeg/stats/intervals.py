"""One model's scores with their confidence intervals, and the scores of its seeds' ensemble."""

from typing import NamedTuple

import numpy as np

from jeeg.stats.mean_influence import mean_influence
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import MIN_SUBJECTS, overall_test
from jeeg.stats.results_table import score_predictions
from jeeg.stats.summary import drop_failed_seeds, scores_by
from jeeg.stats.trial_variance import cluster_variance, train_test_overlap, variance_inflation
from jeeg.targets import Classification


class Interval(NamedTuple):
    """A mean score, the ends of its 95% confidence interval (NaN if there is none), and what that is over."""

    mean: float
    low: float
    high: float
    over: str


def score_interval(model: ModelScores, metric: str) -> Interval:
    """Return a model's mean score, with the interval of the overall test: see `overall.py`."""
    seed_scores = scores_by(model.results, metric, "seed")
    if seed_scores.empty:
        return Interval(np.nan, np.nan, np.nan, "")
    rows = drop_failed_seeds(model.results)
    scores = rows.groupby(["seed", "subject"])[metric].mean().unstack().to_numpy(float)

    trial_variance = None
    predictions = model.predictions()
    if predictions is not None:
        pooled = model.is_pooled(metric) or model.level == "person"
        influence = mean_influence(predictions, None, model.metric(metric), pooled=pooled)
        trial_variance = cluster_variance(predictions, influence, model.metric(metric))
        if model.is_pooled(metric):
            scores = influence.scores
    elif model.is_pooled(metric):  # the rows repeat one score, and show nothing of its variance
        return Interval(float(seed_scores.mean()), np.nan, np.nan, "")

    inflation = variance_inflation(train_test_overlap(model.results), trial_variance, above_chance=True)
    test = overall_test(scores, trial_variance, inflation, margin=0.0)
    mean, half_width = float(seed_scores.mean()), (test.ci_high - test.ci_low) / 2
    low, high = np.clip([mean - half_width, mean + half_width], *get_metric(metric).bounds)

    sources = ["seeds"] if len(seed_scores) > 1 else []
    if model.level == "person":
        sources.append("people")
    else:
        if predictions is not None:
            sources.append(f"{model.unit}s")
        if test.n_subjects >= MIN_SUBJECTS:
            sources.append("subjects")
    over = " and ".join(filter(None, [", ".join(sources[:-1]), *sources[-1:]]))
    return Interval(mean, float(low), float(high), over)


def ensemble_scores(model: ModelScores) -> dict[str, float]:
    """Score the mean of the seeds' class probabilities, as `jeeg predict` gives it.

    Returns:
        Each metric's score. It is empty unless several seeds gave probabilities for the same test trials.
    """
    table = model.usable_rows("probabilities.csv")
    if table.empty or not model.has_probabilities or not isinstance(model.target_type, Classification):
        return {}
    by_trial = table.fillna({"subject": ""}).groupby(["subject", "fold", "trial", "label"], sort=False)
    n_seeds = table.seed.nunique()
    if n_seeds < 2 or by_trial.size().min() != n_seeds:
        return {}
    # The copy joins the columns, which pandas would warn of as fragmented if there are many classes.
    means = by_trial[list(table.filter(regex="^p_"))].mean().copy().reset_index().assign(seed=0)
    rows = score_predictions(means, model.context, model.level)
    return dict(rows.groupby("subject")[list(model.context.metrics)].mean().mean())
