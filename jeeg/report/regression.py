"""The parts of reports and summaries for a predicted number, and for whole trials or recordings."""

from collections.abc import Sequence

import numpy as np

from jeeg.report import plots, tables
from jeeg.report.page import Finding, Section
from jeeg.stats.chance import chance_text
from jeeg.stats.metrics import bounds, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import failed_seeds, scores_by, summarise, usable
from jeeg.stats.verdict import count, points

WHOLES = "whole_results.csv"


def number_finding(entry: Entry) -> Finding:
    """State how well one model predicts its target."""
    r2, mae, r = (scores_by(entry.results, name, "seed").mean() for name in ("r2", "mae", "pearson_r"))
    errors = (points(value or 0.0, metric="mae") for value in (mae, entry.chance("mae")))
    said = ["It errs by {} on average, and the training mean by {}.".format(*errors)]
    said += [f"Pearson's r is {r:.3f}."] * bool(np.isfinite(r))
    heading = f"R² {r2:.3f} for {entry.about['data']['classes'][0]} on test trials"
    return Finding(heading, " ".join([*said, chance_text(entry, "r2"), wholes_text(entry), *entry.findings]))


def number_text(entry: Entry) -> str:
    """Word a finished folder's scores for the terminal."""
    data, method = entry.about["data"], entry.about["method"]
    lines = [
        f"\n{entry.name} on {data['name']}, predicting {data['classes'][0]}, "
        + count(entry.results.seed.nunique(), "seed"),
        f"Split: {method['split']}",
        f"Tested: {method['selection']}",
        f"\n{'':20}{'mean':>9}   {'95% interval over seeds':25}training mean",
    ]
    for metric, row in summarise(entry.results).iterrows():
        ends = max(row.ci_low, bounds(metric)[0]), min(row.ci_high, bounds(metric)[1])
        mean, low, high, level = (
            _figure(value, metric) for value in (row["mean"], *ends, entry.chance(metric))
        )
        interval = "n/a" if np.isnan(row.ci_low) else f"{low} to {high}"
        lines.append(f"{label(metric):20}{mean:>9}   {interval:25}{level:>13}")
    lines += ["", *method.get("remarks", ())]
    lines += [f"{note[0].upper()}{note[1:]}." for note in dict.fromkeys(usable(entry.results).note) if note]
    if failed := failed_seeds(entry.results):
        why = entry.results.note[entry.results.status == "failed"].iloc[0]
        lines.append(f"FAILED, and left out of the means: seed {', '.join(failed)} ({why}).")
    lines += ["These data are simulated."] * entry.simulated
    lines += ["Euclidean alignment read the test subjects' unlabelled signals."] * data["aligned"]
    return "\n".join(lines)


def _figure(value: float | None, metric: str) -> str:
    if value is None or np.isnan(value):
        return "n/a"
    return points(value, metric=metric) if metric == "mae" else f"{value:.3f}"


def predicted_section(entries: Sequence[Entry]) -> list[Section]:
    """Plot the first seed's predictions against the truth."""
    scored = {entry.name: entry.usable_rows("probabilities.csv") for entry in entries if entry.has_target}
    if not (
        first := {name: rows[rows.seed == rows.seed.min()] for name, rows in scored.items() if len(rows)}
    ):
        return []
    text = "The first seed's test trials. Dashed is a perfect model, and dotted the training mean."
    return [Section("Predictions", text, {"predictions": plots.predicted(first)})]


def _wholes(entry: Entry) -> Entry | None:
    rows = entry.table(WHOLES)
    return Entry(entry.name, rows.assign(seed=rows.seed.astype(str))) if len(rows) else None


def wholes_text(entry: Entry) -> str:
    """Give the scores of whole trials or recordings in a sentence, where the others are of windows."""
    if (whole := _wholes(entry)) is None or usable(whole.results).empty:
        return ""
    means, each = summarise(whole.results)["mean"].dropna(), whole.results.groupby("seed").n_test.sum().mean()
    shown = means.drop(["kappa", "f1_weighted"], errors="ignore")
    scores = ", ".join(f"{label(name)} {_figure(value, name)}" for name, value in shown.items())
    return (
        f"Those scores are of windows. Of {each:.0f} {entry.about['data']['wholes']}, each by the mean of "
        f"its windows: {scores}."
    )


def wholes_section(entries: Sequence[Entry], metric: str) -> list[Section]:
    """Return the table of scores again, for whole trials or recordings."""
    if not (wholes := {entry.about["data"]["wholes"]: 0 for entry in entries if _wholes(entry)}):
        return []
    text = (
        f"Every other score here is of single windows. Below, each of the {' or '.join(wholes)} that were "
        "tested counts once, by the mean of what was predicted for its windows."
    )
    table = tables.scores_table([whole for whole in map(_wholes, entries) if whole], metric)
    return [Section("Whole trials and recordings", text, tables={"whole_scores": table})]
