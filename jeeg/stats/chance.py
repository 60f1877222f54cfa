"""Test whether a model is above chance: from its test trials, and from permuted labels if those were run."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jeeg.stats.formatting import format_named_p, format_score
from jeeg.stats.mean_influence import mean_influence
from jeeg.stats.metrics import Metric, get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.predictions import Predictions
from jeeg.stats.summary import ALPHA, scores_by
from jeeg.stats.target_scoring import get_scoring
from jeeg.stats.trial_variance import Overlap, cluster_variance, train_test_overlap, variance_inflation

_TIE_TOLERANCE = 1e-12


class ChanceTest(NamedTuple):
    """A one-sided test that a score is above its chance level.

    Attributes:
        metric: The name of the metric that was tested.
        score: The score over all test trials together, averaged over the seeds.
        level: The chance level.
        p: The p-value, or NaN if all test trials have the same label, or if there are too few units.
        too_few_units: In that last case, the number of independent units; else 0.
    """

    metric: str
    score: float
    level: float
    p: float
    too_few_units: int = 0

    @property
    def passed(self) -> bool:
        """Whether the score's two-sided 95% confidence interval lies above chance."""
        return self.p < ALPHA / 2


def chance_test(predictions: Predictions, metric: Metric, overlap: Overlap) -> ChanceTest:
    """Test a model's pooled test trials against chance, with t = (score - level) / standard error.

    Args:
        predictions: The model's test predictions.
        metric: The metric of interest. Predicting the majority class can raise most metrics, so unless it
            is one of the target type's `chance_metrics`, balanced accuracy or R² is tested in its place.
        overlap: Where the model's test trials are training trials of its other runs.
    """
    scoring = get_scoring(metric.target_type)
    if metric.name not in scoring.chance_metrics:
        metric = get_metric(scoring.chance_metrics[0])
    y, outputs = predictions.y, predictions.outputs
    if len(np.unique(y)) < 2:
        return ChanceTest(metric.name, np.nan, np.nan, np.nan)

    influence = mean_influence(predictions, None, metric, pooled=True)
    trial_variance = cluster_variance(predictions, influence, metric)
    # Under the null hypothesis every seed's model is at chance, so there is no variance between seeds to add.
    variance = trial_variance.total.value * variance_inflation(overlap, trial_variance, above_chance=False)

    seed_scores = pd.DataFrame(influence.scores).mean(axis=1)
    score = float(seed_scores.mean())
    level = metric.chance_level(y, outputs)
    if not trial_variance.has_enough_units:
        return ChanceTest(metric.name, score, level, np.nan, int(trial_variance.n_units))
    p = float(special.stdtr(trial_variance.total.df, (level - score) / variance**0.5))
    return ChanceTest(metric.name, score, level, p)


def model_chance_test(model: ModelScores, metric: str) -> ChanceTest | None:
    """Apply `chance_test` to a model's stored predictions. Return None for a table of scores alone."""
    predictions = model.predictions()
    if predictions is None:
        return None
    return chance_test(predictions, model.metric(metric), train_test_overlap(model.results))


def permutation_test(model: ModelScores, metric: str) -> tuple[int, float] | None:
    """Compare the score of seed 0 with the scores after training on permuted labels.

    Returns:
        The number of permutations n, and p = (1 + the number that score at least as high) / (1 + n). None if
        no permutations were run.
    """
    permutations = model.table("permutations.csv")
    observed = scores_by(model.results, metric, "seed").get("0")
    if permutations.empty or observed is None:
        return None
    null_scores = permutations[metric][permutations.status == "ok"].dropna()
    n_as_high = np.count_nonzero(null_scores >= observed - _TIE_TOLERANCE)
    return len(null_scores), (1 + n_as_high) / (1 + len(null_scores))


def chance_text(model: ModelScores, metric: str) -> str:
    """State whether a model is above chance, or return '' if that cannot be tested."""
    test = model_chance_test(model, metric)
    if test is not None and test.too_few_units:
        return (
            f"The test trials form too few independent units ({test.too_few_units}) to tell a score from "
            "chance, for one of the classes at least. Test on more trials, blocks, recordings or people."
        )
    if test is None or np.isnan(test.p):
        return ""
    scoring = get_scoring(model.target_type)
    claim = scoring.above_chance if test.passed else f"not clearly {scoring.above_chance}"
    evidence = scoring.chance_evidence.format(
        label=get_metric(test.metric).label,
        score=test.score,
        score_percent=format_score(test.score),
        level_percent=format_score(test.level),
    )
    if model.level == "person":
        evidence = evidence.replace("test trials", "test people")
    sentences = [f"{claim.capitalize()}{evidence} (one-sided {format_named_p(test.p)})."]

    if not test.passed:
        for name in scoring.chance_metrics[1:]:
            other = model_chance_test(model, name)
            if other is not None and other.passed:
                label = get_metric(name).label
                sentences.append(f"Its {label}, {format_score(other.score)}%, is above chance, however.")

    permuted = permutation_test(model, test.metric)
    if permuted is not None:
        n_permutations, p = permuted
        sentences.append(f"Against {n_permutations} trainings on permuted labels, {format_named_p(p)}.")
    return " ".join(sentences)


def chance_warning(model: ModelScores) -> str:
    """Return the audit's message for a model that no metric shows to be above chance, and else ''."""
    metrics = get_scoring(model.target_type).chance_metrics
    for metric in metrics:
        test = model_chance_test(model, metric)
        if test is None or test.passed:
            return ""
    return chance_text(model, metrics[0])
