"""The scores and predictions of one model, which the statistical tests and the reports take as input."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jeeg.stats.metrics import get_metric, metrics_for
from jeeg.stats.summary import drop_failed_seeds
from jeeg.stats.target_scoring import scoring_of_table
from jeeg.targets import Classification, Regression, Target

KEYS = ("seed", "fold", "subject")  # the columns that identify a row of results.csv


@dataclasses.dataclass(frozen=True)
class ModelScores:
    """The scores of one model, from a work folder or from a plain table.

    Attributes:
        name: The model's name, which is unique within a comparison.
        results: Rows as in results.csv, with seed, fold and subject as text ('' where the table has none).
        manifest: The work folder's config.json. It is empty for a plain table.
        tables: The work folder's other tables, by file name.
        notes: What was assumed in reading the scores.
    """

    name: str
    results: pd.DataFrame
    manifest: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()

    @property
    def simulated(self) -> bool:
        """Whether the scores come from simulated signals."""
        return bool(self.results.simulated.any())

    @property
    def target_type(self) -> Target:
        """What the model predicts, judged by its score columns. A plain table has no class names."""
        names = tuple(self.manifest.get("data", {}).get("classes", ()))
        has_regression_score = any(name in self.results for name in metrics_for(Regression))
        if has_regression_score and Classification.default_metric not in self.results:
            return Regression(names)
        return Classification(names)

    @property
    def findings(self) -> list[str]:
        """The messages of the audit of the split. The test against chance is reported elsewhere."""
        rows = self.table("audit.csv").itertuples()
        return [f"Audit, {row.check}: {row.message}" for row in rows if row.check != "chance"]

    def table(self, name: str) -> pd.DataFrame:
        """Return a table of the work folder by its file name, or an empty table if there is none."""
        return self.tables.get(name, pd.DataFrame())

    def usable_rows(self, name: str) -> pd.DataFrame:
        """Return `table(name)` without the seeds that failed."""
        table = self.table(name)
        if "seed" not in table:
            return table[:0]
        return table[table.seed.astype(str).isin(drop_failed_seeds(self.results).seed)]

    def chance(self, metric: str) -> float | None:
        """Return a metric's chance level, averaged over subjects as scores are. None without predictions."""
        predictions = self.usable_rows("probabilities.csv")
        if predictions.empty:
            return None
        y, outputs = scoring_of_table(predictions).from_table(predictions)
        trials_by_subject = predictions.groupby("subject").indices.values()
        levels = [get_metric(metric).chance_level(y[index], outputs[index]) for index in trials_by_subject]
        return float(pd.Series(levels, dtype=float).mean())
