"""The sections that every report has, for one model or several. One with nothing to show is left out."""

from collections.abc import Sequence

import pandas as pd

from jeeg.report import plots, regression, tables
from jeeg.report.methods import method_paragraph, method_tables
from jeeg.report.page import COLOURS, Section
from jeeg.stats.chance import predictions
from jeeg.stats.metrics import calibration, confusion, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import usable
from jeeg.stats.verdict import points
from jeeg.trials import natural_order

# Beyond this many models a figure has no colours left.
MOST_DRAWN = len(COLOURS)


def scores(entries: Sequence[Entry], metric: str) -> Section:
    """The table of means."""
    text = (
        "Test scores, averaged over subjects within each seed. ± is half the 95% interval over seeds: how "
        "much the mean would move if you trained again, and not how much people differ."
    )
    table = tables.scores_table(entries, metric)
    if tables.ENSEMBLE in table:
        text += f" The ensemble's {label(metric)} is that of the seeds' mean probabilities."
    return Section("Scores", text, tables={"scores": table})


def details(entries: Sequence[Entry], metric: str) -> list[Section]:
    """Scores by subject, learning curves, confusion matrices and calibration."""
    wholes = regression.wholes_section(entries, metric)
    if len(entries) > MOST_DRAWN:
        return wholes
    common = wholes + _subjects(entries, metric) + _learning(entries)
    if entries[0].has_target:
        return common + regression.predicted_section(entries)
    return common + _confusions(entries) + _calibration(entries)


def _subjects(entries: Sequence[Entry], metric: str) -> list[Section]:
    lines = {}
    for entry in entries:
        rows = usable(entry.results).dropna(subset=metric)
        if rows.dataset.nunique() > 1:
            rows = rows.assign(subject=rows.dataset + "/" + rows.subject)
        if len(means := rows[rows.subject != ""].groupby(["subject", "seed"])[metric].mean()):
            lines[entry.name] = {subject: seeds.to_numpy() for subject, seeds in means.groupby("subject")}
    subjects = natural_order(subject for by_subject in lines.values() for subject in by_subject)
    if len(subjects) < 2:
        return []
    table = pd.DataFrame(
        [[s, *(tables.mean_text(line.get(s, []), metric) for line in lines.values())] for s in subjects],
        columns=["Subject", *lines],
    )
    levels = {entry.chance(metric) for entry in entries} - {None}
    figure = plots.by_subject(lines, metric, levels.pop() if len(levels) == 1 else None)
    text = f"{tables.heading(metric)} for each test subject: the mean over seeds, with its 95% interval."
    return [Section("Subjects", text, {"subjects": figure}, {"subjects": table})]


def _learning(entries: Sequence[Entry]) -> list[Section]:
    histories = {entry.name: entry.usable_rows("history.csv") for entry in entries}
    if not (histories := {name: history for name, history in histories.items() if len(history)}):
        return []
    text = (
        "Validation trials (solid) and training trials (dotted): the mean of the runs that reached an epoch."
    )
    return [Section("Learning curves", text, {"learning_curves": plots.learning_curves(histories)})]


def _confusions(entries: Sequence[Entry]) -> list[Section]:
    counts = {}
    for entry in entries:
        if len(scored := entry.usable_rows("probabilities.csv")):
            classes = pd.Index([column[2:] for column in scored if column.startswith("p_")])
            predicted = scored["p_" + classes].to_numpy().argmax(axis=1)
            matrix = confusion(classes.get_indexer(scored.label), predicted, len(classes))
            counts[entry.name] = pd.DataFrame(matrix, classes, classes)
    if not counts:
        return []
    text = "Percent of each true class, over the test trials of every seed."
    return [Section("Confusion matrices", text, {"confusion": plots.confusions(counts)})]


def _calibration(entries: Sequence[Entry]) -> list[Section]:
    scored = {entry.name: entry.usable_rows("probabilities.csv") for entry in entries}
    rows = {name: predictions(table) for name, table in scored.items() if len(table)}
    if not (found := {name: calibration(each.y, each.probabilities) for name, each in rows.items()}):
        return []
    table = pd.DataFrame(
        [(name, f"{loss:.3f}", points(gap)) for name, (loss, gap, _, _) in found.items()],
        columns=["Model", "Log loss", "Calibration error (points)"],
    )
    text = "Can the probabilities be taken at their word? Below the diagonal, a model is too sure of itself."
    figure = plots.reliability({name: each[2:] for name, each in found.items()})
    return [Section("Calibration", text, {"reliability": figure}, {"calibration": table})]


def method(entries: Sequence[Entry], statistics: str = "") -> Section:
    """How the scores were made: a paragraph for a paper, and every setting."""
    return Section(
        "Method", f"{method_paragraph(entries)} {statistics}".strip(), tables=method_tables(entries)
    )
