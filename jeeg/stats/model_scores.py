"""The scores and predictions of one model, which the statistical tests and the reports take as input."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jeeg.stats.influence import trials_of_each_set
from jeeg.stats.levels import ScoringLevel, at_level, is_pooled
from jeeg.stats.metrics import CLASS_F1_PREFIX, METRICS, Metric, ScoringContext, get_metric, metrics_for
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.stats.summary import drop_failed_seeds
from jeeg.targets import Classification, Regression, Target

KEYS = ("seed", "fold", "subject")  # the columns that identify a row of results.csv


@dataclasses.dataclass(frozen=True)
class ModelScores:
    """The scores of one model, from a work folder or from a plain table.

    Attributes:
        name: The model's name, which is unique within a comparison.
        results: Rows as in results.csv, with seed, fold and subject as text ('' where the table has none).
        manifest: The work folder's config.json. It is empty for a table of scores. Another tool's
            predictions have the parts that describe the data and the split.
        tables: The work folder's other tables, by file name.
        notes: What was assumed in reading the scores.
        has_probabilities: False if a classifier gave only its predicted classes, which are stored as 0 and 1.
    """

    name: str
    results: pd.DataFrame
    manifest: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    has_probabilities: bool = True

    @property
    def was_trained_by_jeeg(self) -> bool:
        """Whether the manifest records the model and its training."""
        return "model" in self.manifest.get("config", {})

    @property
    def simulated(self) -> bool:
        """Whether the scores come from simulated signals."""
        return bool(self.results.simulated.any())

    @property
    def target_type(self) -> Target:
        """What the model predicts, judged by its score columns. A plain table has no class names."""
        names = tuple(self.manifest.get("data", {}).get("classes", ()))
        regression_only = metrics_for(Regression).keys() - metrics_for(Classification).keys()
        has_regression_score = any(name in self.results for name in regression_only)
        if has_regression_score and Classification.default_metric not in self.results:
            return Regression(names)
        return Classification(names)

    @property
    def findings(self) -> list[str]:
        """The messages of the audit. The test against chance is reported elsewhere."""
        messages = []
        for row in self.table("audit.csv").itertuples():
            # An artifact's message quotes this model's score, so beside a verdict it needs the name.
            of_model = f" of {self.name}" if row.check == "artifact" else ""
            if row.check != "chance":
                messages.append(f"Audit{of_model}, {row.check}: {row.message}")
        return messages

    def table(self, name: str) -> pd.DataFrame:
        """Return a table of the work folder by its file name, or an empty table if there is none."""
        return self.tables.get(name, pd.DataFrame())

    def usable_rows(self, name: str) -> pd.DataFrame:
        """Return `table(name)` without the seeds that failed."""
        table = self.table(name)
        if "seed" not in table:
            return table[:0]
        return table[table.seed.astype(str).isin(drop_failed_seeds(self.results).seed)]

    @functools.cached_property
    def context(self) -> ScoringContext:
        """The target, and the `score.*` keys that the work folder was scored with."""
        return ScoringContext(self.target_type, **self.manifest.get("config", {}).get("score", {}))

    @property
    def metric_names(self) -> list[str]:
        """The metrics that the results have a column for."""
        of_classes = [name for name in self.results if name.startswith(CLASS_F1_PREFIX)]
        return [name for name in METRICS if name in self.results] + of_classes

    def metric(self, name: str) -> Metric:
        """Return a metric as it is computed for this model."""
        return self.context.metrics.get(name) or get_metric(name)

    @property
    def positive_class(self) -> str | None:
        """The class that sensitivity, specificity and average precision are about, if there is one."""
        positive = self.context.positive if self.target_type.names else None
        return None if positive is None else self.target_type.names[positive]

    @property
    def level(self) -> ScoringLevel:
        """The level at which the results were scored. Another tool's table is taken as by subject."""
        levels = set(self.results.get("level", ()))
        if "person" in levels:
            return "person"
        return "pooled" if "pooled" in levels else "subject"

    @property
    def unit(self) -> str:
        """What the design counts as independent, such as "trial" or "block"."""
        if self.level == "person":
            return "person"
        return str(self.manifest.get("method", {}).get("design", {}).get("unit", "trial"))

    def is_pooled(self, metric: str) -> bool:
        """Tell whether the rows of a seed all repeat one score of this metric, over all its subjects."""
        return is_pooled(get_metric(metric), self.level)

    def predictions(self) -> Predictions | None:
        """Return the predictions that were scored, without failed seeds. None for a plain table."""
        return self._predictions

    @functools.cached_property
    def _predictions(self) -> Predictions | None:
        table = self.usable_rows("probabilities.csv")
        return None if table.empty else at_level(predictions_from_table(table), self.level)

    def chance(self, metric: str) -> float | None:
        """Return a metric's chance level, averaged as its scores are. None if that is unknown."""
        predictions = self.predictions()
        if predictions is None:
            return None
        test_set = (
            predictions.seed if self.is_pooled(metric) or self.level == "person" else predictions.subject
        )
        levels = [
            self.metric(metric).chance_level(predictions.y[index], predictions.outputs[index])
            for index in trials_of_each_set(test_set)
        ]
        mean = float(pd.Series(levels, dtype=float).mean())
        return None if pd.isna(mean) else mean
