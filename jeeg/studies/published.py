"""A paper's figures beside the measured ones."""

from collections.abc import Mapping

import pandas as pd

from jeeg.report import tables
from jeeg.report.page import Section
from jeeg.report.training_table import tested_epochs
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import scores_by
from jeeg.stats.verdict import points
from jeeg.studies.design import Question

_FROM_HISTORY = {"train_accuracy": "Training accuracy (%)", "valid_accuracy": "Validation accuracy (%)"}


def beside_paper(question: Question, entries: Mapping[str, Entry], flags: Mapping[str, str]) -> list[Section]:
    """Return the section, for a study that names a paper. `flags` are what the command line changed."""
    paper = question.paper
    if paper is None:
        return []
    rows: dict[str, dict[str, str]] = {}
    for measure, scores in ({paper.metric or question.metric: paper.scores} | paper.others).items():
        heading = _FROM_HISTORY.get(measure) or tables.heading(measure)
        for name in (name for name in entries if name in scores):
            rows.setdefault(name, {"Model": name}).update(
                {
                    f"{heading}, measured here": tables.mean_text(_measured(entries[name], measure), measure),
                    f"{heading}, as published": points(scores[name], metric=measure),
                }
            )
    changed = ", ".join(f"{key}={value}" for key, value in flags.items() if key != "seeds")
    text = [
        f"What is 'as published' is copied from {paper.source}. It was not measured here, and enters no test."
        if rows
        else f"This study has no cell for which {paper.source} gives a score.",
        paper.note,
        f"This run departs from the study file's settings: {changed}." * bool(changed),
    ]
    shown = {"paper": pd.DataFrame(rows.values()).fillna("")} if rows else {}
    return [Section("Beside the paper", "\n\n".join(text), tables=shown)]


def _measured(entry: Entry, measure: str) -> pd.Series:
    """Return a score for each seed."""
    if measure in _FROM_HISTORY:
        return tested_epochs(entry).groupby("seed")[measure].mean().dropna()
    return scores_by(entry.results, measure, "seed") if measure in entry.results else pd.Series(dtype=float)
