"""The scores and predictions of one model, as the tests and the reports take them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jeeg.stats.regression import NUMBER_METRICS
from jeeg.stats.summary import chance_levels, usable
from jeeg.targets import Classification, Regression, Target

KEYS = ("seed", "fold", "subject")


@dataclasses.dataclass(frozen=True)
class Entry:
    """The scores of one model.

    Attributes:
        results: Rows as in results.csv, with seed, fold and subject as text ('' where the table has none).
        about: The work folder's config.json; empty for a plain table.
        tables: The work folder's other tables, by file name.
        notes: What was assumed in reading it.
    """

    name: str
    results: pd.DataFrame
    about: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()

    @property
    def simulated(self) -> bool:
        """Whether the scores come from simulated signals."""
        return bool(self.results.simulated.any())

    @property
    def has_target(self) -> bool:
        """Whether these are scores of a predicted number."""
        return "accuracy" not in self.results and any(name in self.results for name in NUMBER_METRICS)

    @property
    def target_type(self) -> Target:
        """What the model predicts. A plain table of scores does not tell the names."""
        names = tuple(self.about.get("data", {}).get("classes", ()))
        return Regression(names) if self.has_target else Classification(names)

    @property
    def findings(self) -> list[str]:
        """What the audit of the split has found, a sentence or two each."""
        rows = self.table("audit.csv").itertuples()
        return [f"Audit, {row.check}: {row.message}" for row in rows if row.check != "chance"]

    def table(self, name: str) -> pd.DataFrame:
        """Return another table of the work folder, or an empty table if there is none."""
        return self.tables.get(name, pd.DataFrame())

    def usable_rows(self, name: str) -> pd.DataFrame:
        """Return `table(name)` without the seeds that failed."""
        table = self.table(name)
        return table[table.seed.astype(str).isin(usable(self.results).seed)] if "seed" in table else table[:0]

    def chance(self, metric: str) -> float | None:
        """Return the score to expect without EEG, averaged over subjects as scores are, if it is known."""
        if (scored := self.usable_rows("probabilities.csv")).empty:
            return None
        if self.has_target:
            errors = (scored.target - scored.baseline).abs()
            return float(errors.groupby(scored.subject).mean().mean()) if metric == "mae" else 0.0
        labels = pd.Series(pd.factorize(scored.label)[0], scored.subject)
        return float(labels.groupby(level=0).agg(lambda own: chance_levels(own)[metric]).mean())
