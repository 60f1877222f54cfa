"""The level at which a model is scored, which follows from the design and from the test labels.

subject   Scores are computed within each subject, and then averaged.
pooled    Some subjects lack some classes, as in sleep. A metric that needs every class is computed over
          all subjects' predictions together, and subjects are resampled.
person    Each person has one label, as in a diagnosis. A person's outputs are averaged over their
          trials, and every metric is computed over people.
"""

from typing import Literal, TypeAlias

import numpy as np

from jeeg.splits.groups import first_of_each, group_ids
from jeeg.stats.metrics import Metric
from jeeg.stats.predictions import Predictions
from jeeg.stats.target_scoring import TargetScoring

ScoringLevel: TypeAlias = Literal["subject", "pooled", "person"]


def scoring_level(predictions: Predictions, scoring: TargetScoring, label_level: str | None) -> ScoringLevel:
    """Return the level at which these predictions are scored.

    Args:
        predictions: The test predictions of all seeds.
        scoring: That of their target type.
        label_level: That of the `Design`, or None for a work folder that has stored none.
    """
    subject, y = predictions.subject, predictions.y
    n_subjects = len(np.unique(subject))
    if n_subjects < 2:
        return "subject"
    has_one_label_each = len(np.unique(group_ids(subject, y))) == n_subjects
    if has_one_label_each and label_level in ("person", None):
        return "person"
    for seed in np.unique(predictions.seed):
        of_seed = predictions.seed == seed
        if not scoring.can_score_within(subject[of_seed], y[of_seed]):
            return "pooled"
    return "subject"


def is_pooled(metric: Metric, level: ScoringLevel) -> bool:
    """Tell whether a metric is computed over all subjects together, so that no subject has a score."""
    return level != "subject" and not metric.suits_any_subset


def at_level(predictions: Predictions, level: ScoringLevel) -> Predictions:
    """Return the rows that are scored. At the level `person`, that is one for each seed and person."""
    if level != "person":
        return predictions
    row = group_ids(predictions.seed, predictions.subject)
    sums = np.column_stack([np.bincount(row, column) for column in predictions.outputs.T])
    first = first_of_each(row)
    person = predictions.subject[first]
    means = sums / np.bincount(row)[:, None]
    return Predictions(predictions.seed[first], person, person, predictions.y[first], means)
