"""The report of one model: the report.html of a work folder."""

from collections.abc import Sequence

import pandas as pd

from jeeg.report.controls import controls_sections
from jeeg.report.levels import design_text
from jeeg.report.methods import methods_section
from jeeg.report.page import Finding, Page, Section
from jeeg.report.sections import detail_sections, scores_section
from jeeg.report.style import report_style
from jeeg.report.target_reports import target_report
from jeeg.stats.formatting import format_count
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import failed_seeds, scores_by
from jeeg.trials import listed

_MAX_DATASETS_NAMED = 3


def run_page(model: ModelScores, extra_sections: Sequence[Section] = ()) -> Page:
    """Build the report of one model.

    Args:
        model: The scores, predictions and config of a work folder.
        extra_sections: Sections to put before the methods, such as those on what the model has learnt.

    Returns:
        The page, for `write_page`.
    """
    reporting = target_report(model.target_type)
    metric = reporting.headline_metric(model)
    with report_style():
        sections = [
            scores_section([model], metric),
            *controls_sections([model]),
            *detail_sections([model], metric),
        ]
    if scores_by(model.results, metric, "seed").empty:
        headline = Finding("No score", "Every seed has a failed run.")
    else:
        headline = reporting.headline(model, metric)
    return Page(
        title=f"{model.name} on {model.manifest['data']['name']}",
        subtitle=subtitle([model]),
        simulated=model.simulated,
        findings=[headline],
        notes=caveats(model),
        sections=[*sections, *extra_sections, methods_section([model])],
        design=design_text([model]),
    )


def subtitle(models: Sequence[ModelScores]) -> str:
    """Return a line such as "2 models · my_data · 4 seeds · 9 test subjects · pooled protocol"."""
    rows = pd.concat([model.results for model in models])
    datasets = set(rows.dataset) - {""}
    seeds = set(rows.seed) - {""}
    protocols = set(rows.protocol) - {""}
    subjects_per_dataset = rows[rows.subject != ""].groupby("dataset").subject.nunique()

    parts = []
    if len(models) > 1:
        parts.append(format_count(len(models), "model"))
    if datasets:
        parts.append(listed(datasets, _MAX_DATASETS_NAMED))
    if seeds:
        parts.append(format_count(len(seeds), "seed"))
    if subjects_per_dataset.nunique() == 1:
        parts.append(format_count(subjects_per_dataset.iloc[0], "test subject"))
    if protocols:
        parts.append(f"{listed(protocols).replace('_', '-')} protocol")
    return " · ".join(parts)


def caveats(model: ModelScores) -> list[str]:
    """List what a reader should know before trusting one model's scores."""
    rows = model.results
    notes = []
    failed = failed_seeds(rows)
    if failed:
        notes.append(f"Left out, because a run of {model.name} failed: seed {listed(failed)}.")
    for note, rows_with_note in rows[rows.note != ""].groupby("note", sort=False):
        share = f", {format_count(len(rows_with_note), 'row')} of {len(rows)}"
        notes.append(f"{model.name}{share if len(rows_with_note) < len(rows) else ''}: {note.rstrip('.')}.")
    for remark in model.manifest.get("method", {}).get("remarks", ()):
        notes.append(f"{model.name}: {remark}")
    if rows.aligned.any():
        notes.append("Alignment used each test session's signals, without their labels.")
    if model.manifest and model.manifest["config"]["data"].get("outliers") == "paper":
        notes.append("Outliers were dropped from the digit classes only, which can leak the label.")
    return notes
