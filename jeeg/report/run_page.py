"""report.html for one work folder."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import sections
from jeeg.report.page import Finding, Page, Section, style
from jeeg.report.regression import number_finding, wholes_text
from jeeg.stats.chance import chance_text
from jeeg.stats.metrics import label
from jeeg.stats.model_scores import Entry
from jeeg.stats.summary import failed_seeds, interval, scores_by
from jeeg.stats.verdict import count, points
from jeeg.trials import listed


def run_page(entry: Entry, extra: Sequence[Section] = ()) -> Page:
    """Return the report of one model. `extra` sections go before the method."""
    metric = _headline_metric(entry)
    with style():
        parts = [sections.scores([entry], metric), *sections.details([entry], metric)]
    return Page(
        f"{entry.name} on {entry.about['data']['name']}",
        subtitle([entry]),
        entry.simulated,
        [_finding(entry, metric)],
        run_notes(entry),
        [*parts, *extra, sections.method([entry])],
    )


def subtitle(entries: Sequence[Entry]) -> str:
    """Say in a line how much was run."""
    rows = pd.concat([entry.results for entry in entries])
    subjects = rows[rows.subject != ""].groupby("dataset").subject.nunique()
    parts = [
        count(len(entries), "model") * (len(entries) > 1),
        listed(set(rows.dataset) - {""}, 3),
        count(seeds, "seed") if (seeds := len(set(rows.seed) - {""})) else "",
        count(subjects.iloc[0], "test subject") if subjects.nunique() == 1 else "",
        listed(set(rows.protocol) - {""}).replace("_", "-") + " protocol" * bool(rows.protocol.any()),
    ]
    return " · ".join(filter(None, parts))


def run_notes(entry: Entry) -> list[str]:
    """List what limits the trust in one model's scores."""
    rows, notes = entry.results, []
    if failed := failed_seeds(rows):
        notes.append(f"Left out, because a run of {entry.name} failed: seed {listed(failed)}.")
    for note, noted in rows[rows.note != ""].groupby("note", sort=False):
        notes.append(f"{entry.name}, {count(len(noted), 'row')} of {len(rows)}: {note.rstrip('.')}.")
    notes += [f"{entry.name}: {remark}" for remark in entry.about.get("method", {}).get("remarks", ())]
    if rows.aligned.any():
        notes.append("Alignment used each test session's signals, without their labels.")
    if entry.about and entry.about["config"]["data"].get("outliers") == "paper":
        notes.append("Outliers were dropped from the digit classes alone, which can give the label away.")
    return notes


def _headline_metric(entry: Entry) -> str:
    """Plain accuracy flatters a model where one class is much the commonest."""
    if entry.has_target:
        return "r2"
    scored = entry.usable_rows("probabilities.csv")
    shares = scored.label.value_counts() if len(scored) else pd.Series([1])
    return "balanced_accuracy" if shares.max() > 2 * shares.min() else "accuracy"


def _finding(entry: Entry, metric: str) -> Finding:
    seeds, subjects = (scores_by(entry.results, metric, unit) for unit in ("seed", "subject"))
    if seeds.empty:
        return Finding("No score", "Every seed has a failed run.")
    if entry.has_target:
        return number_finding(entry)
    level = entry.chance(metric)
    said = []
    for unit, scores in (("seed", seeds), ("subject", subjects)):
        _, low, high = interval(scores)
        if np.isnan(low):
            said.append(f"One {unit} gives no interval over {unit}s.")
        else:
            ends = f"{points(max(low, 0))}% to {points(min(high, 1))}%"
            said.append(f"Over {count(len(scores), unit)} the 95% interval is {ends}.")
    if level is not None:
        beaten = f", which {(subjects > level).sum()} of {count(len(subjects), 'subject')} exceed"
        said.append(f"Chance is {points(level)}%{beaten * (len(subjects) > 1)}.")
    said += [chance_text(entry, metric), wholes_text(entry), *entry.findings]
    tested = "windows" if "wholes" in entry.about["data"] else "trials"
    return Finding(f"{points(seeds.mean())}% {label(metric)} on test {tested}", " ".join(said))
