"""Permutation importance: how far a test score falls when one part of the signal is altered."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError
from jeeg.explain.importance_parts import Alteration, MappedDataset, list_parts, subset
from jeeg.learners.base import Decoder
from jeeg.stats.levels import at_level
from jeeg.stats.mean_influence import MeanInfluence, mean_influence
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import overall_test
from jeeg.stats.paired_tests import TOLERANCE
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.stats.trial_variance import cluster_variance, train_test_overlap, variance_inflation
from jeeg.training.task import Progress

METHODS = ("permute", "remove")
COLUMNS = ["kind", "name", "start", "stop", "drop", "ci_low", "ci_high"]


class RunsOnTestTrials:
    """Some decoders, each with its own test trials.

    Args:
        model: The scores of their work folder.
        rows: The rows of its probabilities.csv that are used.
        decoders: By seed and fold name.
        data: All trials of the work folder.

    Attributes:
        stored: The predictions in `rows`.
        unaltered: The same, computed again.
    """

    def __init__(
        self,
        model: ModelScores,
        rows: pd.DataFrame,
        decoders: Mapping[tuple[int, str], Decoder],
        data: Dataset,
    ) -> None:
        self._model = model
        index, self._trial_of_row = np.unique(rows.trial.to_numpy(int), return_inverse=True)
        self._data = subset(data, index)
        rows_by_run = rows.groupby(["seed", "fold"]).indices
        self._runs = [(decoder, rows_by_run[run]) for run, decoder in decoders.items()]
        self.stored = predictions_from_table(rows)
        self.unaltered = self._predict(self._data)

    def measure(self, metric: str, method: str, n_permutations: int, progress: Progress) -> pd.DataFrame:
        """Return the drop of the score for every part, with `COLUMNS`. It is NaN where a decoder fails."""
        rng = np.random.default_rng(0)
        # All parts share the permutations, so that their drops differ less by chance.
        all_donors: list[np.ndarray | None] = [None]
        if method == "permute":
            all_donors = [self._draw_donors(rng) for _ in range(n_permutations)]
        parts = list_parts(self._data.trials, self._data.highest_sfreq)
        rows = []
        for done, part in enumerate(parts):
            progress(done / len(parts), part.name)
            altered = [self._try_predict(Alteration(part, donors)) for donors in all_donors]
            rows.append((part.kind, part.name, part.start, part.stop, *self._drop(altered, metric)))
        progress(1.0, "done")
        return pd.DataFrame(rows, columns=COLUMNS)

    def _draw_donors(self, rng: np.random.Generator) -> np.ndarray:
        """Permute the trials: within each subject, unless that would leave the labels as they are."""
        trials = self._data.trials
        n_outcomes = pd.Series(trials.outcome).groupby(trials.subject).nunique()
        is_within_subject = self._model.level == "subject" and n_outcomes.min() > 1
        blocks = trials.subject if is_within_subject else np.zeros(len(trials))
        donors = np.arange(len(trials))
        for block in np.unique(blocks):
            shuffled = rng.permutation(np.flatnonzero(blocks == block))
            donors[shuffled] = np.roll(shuffled, 1)  # so that no trial is its own donor
        return donors

    def _predict(self, data: Dataset) -> Predictions:
        outputs = self.stored.outputs.copy()  # for a number, the last column is the baseline, which stays
        for decoder, rows in self._runs:
            predicted = decoder.predict(data, self._trial_of_row[rows])
            outputs[rows, : predicted.shape[1]] = predicted
        return self.stored._replace(outputs=outputs)

    def _try_predict(self, alteration: Alteration) -> Predictions:
        try:
            with np.errstate(all="ignore"):
                return self._predict(MappedDataset(self._data, alteration))
        except JeegError:
            raise
        except (ValueError, ArithmeticError):  # such as the singular covariance of a flat channel
            return self.stored._replace(outputs=np.full_like(self.stored.outputs, np.nan))

    def _drop(self, altered: list[Predictions], metric_name: str) -> tuple[float, float, float]:
        """Return the mean drop over the permutations, with its paired 95% interval."""
        if not all(np.isfinite(predictions.outputs).all() for predictions in altered):
            return np.nan, np.nan, np.nan
        model, metric = self._model, self._model.metric(metric_name)
        pooled = model.is_pooled(metric_name) or model.level == "person"
        unaltered = at_level(self.unaltered, model.level)
        each = [mean_influence(unaltered, at_level(b, model.level), metric, pooled=pooled) for b in altered]
        influence = MeanInfluence(
            scores=metric.sign * np.mean([one.scores for one in each], axis=0),
            values=metric.sign * np.mean([one.values for one in each], axis=0),
            test_set=each[0].test_set,
        )
        drop = float(np.nanmean(np.nanmean(influence.scores, axis=1)))
        # `cluster_variance` adds a unit that differs by the metric's whole range, which would give a wide
        # interval even to a band that was filtered out. Here that unit is one in which nothing drops.
        narrowed = dataclasses.replace(metric, display_scale=1.0, score_range=lambda y, outputs: abs(drop))
        variance = cluster_variance(unaltered, influence, narrowed)
        if variance.has_enough_units and variance.total.value < TOLERANCE**2:
            return 0.0, 0.0, 0.0
        inflation = variance_inflation(train_test_overlap(model.results), variance, above_chance=True)
        test = overall_test(influence.scores, variance, inflation, margin=0.0)
        return drop, test.ci_low, test.ci_high
