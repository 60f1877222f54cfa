"""The report's table of artifact controls."""

from collections.abc import Sequence

import pandas as pd

from jeeg.report.page import Section
from jeeg.report.tables import metric_heading
from jeeg.stats.formatting import format_p, format_score
from jeeg.stats.model_scores import ModelScores

_TEXT = (
    "Each control is a linear decoder that sees only what is named, on the folds of seed 0. Scores are over "
    "all test trials together, and p is one-sided, with Holm's correction. With one label for each person "
    "and one fold, p also counts the training people, by cross-validation. A control that predicts the "
    "label shows what the model may use, not that it does."
)


def controls_sections(models: Sequence[ModelScores]) -> list[Section]:
    """Tabulate one model's controls, or for several models those that gave a warning."""
    rows = []
    for model in models:
        for row in model.table("controls.csv").itertuples():
            if len(models) > 1 and row.verdict != "warning":
                continue
            score, model_score, chance = (
                format_score(float(value), metric=row.metric)
                for value in (row.score, row.model_score, row.chance)
            )
            rows.append(
                ({"Model": model.name} if len(models) > 1 else {})
                | {"The control sees": row.control, metric_heading(row.metric): score}
                | {"The model's": model_score, "Chance": chance}
                | {"p": format_p(pd.to_numeric(row.p_holm, errors="coerce")), "Verdict": row.verdict}
            )
    return [Section("Artifact controls", _TEXT, tables={"controls": pd.DataFrame(rows)})] if rows else []
