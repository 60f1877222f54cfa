"""Permutation importance: how far a test score falls when one part of the signal is altered."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jeeg.data.cleaning import CleanedData
from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError
from jeeg.explain.importance_parts import Alteration, MappedDataset, Part, list_parts, subset
from jeeg.learners.base import Decoder
from jeeg.learners.cleaning import CleaningDecoder
from jeeg.learners.temporal_context import TemporalContextDecoder
from jeeg.learners.threshold import ThresholdDecoder
from jeeg.stats.levels import ScoringLevel, at_level
from jeeg.stats.mean_influence import MeanInfluence, mean_influence
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import overall_test
from jeeg.stats.paired_tests import TOLERANCE
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.stats.trial_variance import cluster_variance, train_test_overlap, variance_inflation
from jeeg.training.task import Progress

METHODS = ("permute", "remove")
COLUMNS = ["kind", "name", "start", "stop", "drop", "ci_low", "ci_high"]

# In a smaller block, a trial's donor has another label much more often than by chance.
_MIN_BLOCK_SIZE = 8


def permutation_blocks(rows: pd.DataFrame, y: np.ndarray, level: ScoringLevel) -> list[np.ndarray]:
    """Group the rows of probabilities.csv by seed, and by subject and fold if labels vary within those."""
    rows = rows.assign(y=y)
    keys = ["seed"]
    if level == "subject" and rows.groupby(["seed", "subject"]).y.nunique().min() > 1:
        keys.append("subject")
    # Another fold's test trials are this run's training trials, which the model may have memorised.
    by_fold = rows.groupby([*keys, "fold"]).y
    if by_fold.nunique().min() > 1 and by_fold.size().median() >= _MIN_BLOCK_SIZE:
        keys.append("fold")
    return [np.asarray(block) for block in rows.groupby(keys).indices.values()]


def _split_off_cleaning(decoder: Decoder, data: Dataset) -> tuple[Decoder, Dataset]:
    """Return a decoder without its cleaning, and the data with it."""
    if isinstance(decoder, ThresholdDecoder | TemporalContextDecoder):
        inner, data = _split_off_cleaning(decoder.decoder, data)
        return dataclasses.replace(decoder, decoder=inner), data
    if isinstance(decoder, CleaningDecoder):
        return decoder.decoder, CleanedData(data, decoder.cleaning)
    return decoder, data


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
        self._rows = rows
        self._data = subset(data, rows.trial.to_numpy(int))  # a trial for each row
        rows_by_run = rows.groupby(["seed", "fold"]).indices
        self._runs = [(decoder, rows_by_run[run]) for run, decoder in decoders.items()]
        self.stored = predictions_from_table(rows)
        self.unaltered = self._predict(lambda decoder, rows: decoder.predict(self._data, rows))

    def measure(self, metric: str, method: str, n_permutations: int, progress: Progress) -> pd.DataFrame:
        """Return the drop of the score for every part, with `COLUMNS`. It is NaN where a decoder fails."""
        # All parts share the permutations, so that their drops differ less by chance.
        all_donors: list[np.ndarray | None] = [None]
        if method == "permute":
            all_donors = [self._draw_donors(number) for number in range(n_permutations)]
        first_decoder, _ = self._runs[0]
        _, cleaned = _split_off_cleaning(first_decoder, self._data)
        parts = list_parts(cleaned.trials, self._data.highest_sfreq)
        rows = []
        for done, part in enumerate(parts):
            progress(done / len(parts), part.name)
            altered = [self._try_predict(part, donors) for donors in all_donors]
            rows.append((part.kind, part.name, part.start, part.stop, *self._drop(altered, metric)))
        progress(1.0, "done")
        return pd.DataFrame(rows, columns=COLUMNS)

    def _draw_donors(self, number: int) -> np.ndarray:
        """Return the (row,) row from which each takes the permuted part."""
        donors = np.arange(len(self._rows))
        # Seeds that share their test trials get the same permutation, so that it adds no spread between them.
        rng_by_seed = {seed: np.random.default_rng(number) for seed in np.unique(self.stored.seed)}
        for block in permutation_blocks(self._rows, self.stored.y, self._model.level):
            shuffled = rng_by_seed[self.stored.seed[block[0]]].permutation(block)
            donors[shuffled] = np.roll(shuffled, 1)  # so that no trial is its own donor
        return donors

    def _predict(self, predict_run: Callable[[Decoder, np.ndarray], np.ndarray]) -> Predictions:
        outputs = self.stored.outputs.copy()  # for a number, the last column is the baseline, which stays
        for decoder, rows in self._runs:
            predicted = predict_run(decoder, rows)
            outputs[rows, : predicted.shape[1]] = predicted
        return self.stored._replace(outputs=outputs)

    def _predict_altered(
        self, part: Part, donors: np.ndarray | None, decoder: Decoder, rows: np.ndarray
    ) -> np.ndarray:
        """Alter one run's trials after its cleaning, or a donor's channel would bring its eye movements."""
        needed = rows if donors is None else np.union1d(rows, donors[rows])
        decoder, data = _split_off_cleaning(decoder, subset(self._data, needed))
        tested = np.searchsorted(needed, rows)
        donors_in_data = None
        if donors is not None:
            donors_in_data = np.arange(len(needed))
            donors_in_data[tested] = np.searchsorted(needed, donors[rows])
        return decoder.predict(MappedDataset(data, Alteration(part, donors_in_data)), tested)

    def _try_predict(self, part: Part, donors: np.ndarray | None) -> Predictions:
        try:
            with np.errstate(all="ignore"):
                return self._predict(functools.partial(self._predict_altered, part, donors))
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
