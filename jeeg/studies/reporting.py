"""Write a study's results.csv, comparison.csv and report.html from its study.json and its cells."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jeeg import files
from jeeg.report import plots
from jeeg.report.comparison_page import write_comparison_report
from jeeg.report.learning_curves import CURVES, curve_section
from jeeg.report.multi_dataset import datasets_section
from jeeg.report.page import Section, style
from jeeg.report.stem_figures import stems_section
from jeeg.report.training_table import training_section
from jeeg.runs.results import read_json, read_workdir
from jeeg.stats.comparison import Comparison, compare_entries
from jeeg.stats.meta_analysis import over_datasets, ranking
from jeeg.stats.metrics import direction
from jeeg.stats.model_scores import Entry
from jeeg.stats.pairing import same_test_trials
from jeeg.stats.summary import scores_by
from jeeg.studies.cells import Cell, choose_pairs, describe
from jeeg.studies.design import MODEL, Question
from jeeg.studies.published import beside_paper
from jeeg.trials import listed

DATASETS = "datasets.csv"
_MOST_PANELS = 24

Point = Mapping[str, str]


def write_study_report(folder: Path) -> Comparison:
    """Test the study's pairs and write its files."""
    index = read_json(folder / "study.json", "cells")
    question, cells = Question.of(index), index["cells"]
    done = [cell for cell in cells if not cell["error"]]
    entries = {cell["name"]: read_workdir(folder / cell["folder"], cell["name"]) for cell in done}
    notes = [f"{cell['name']} failed, and is left out: {cell['error']}" for cell in cells if cell["error"]]
    pairs, unpaired = [], []
    for i, j in choose_pairs([cell["point"] for cell in cells], question):
        a, b = cells[i]["name"], cells[j]["name"]
        if a in entries and b in entries:
            if _origins(entries[a]) & _origins(entries[b]) and same_test_trials(entries[a], entries[b]):
                pairs.append((entries[a], entries[b]))
            else:
                unpaired.append(f"{a} and {b}")
    if unpaired:
        notes.append(f"Not compared, because their test trials differ: {listed(unpaired, 4)}.")
    comparison = compare_entries(list(entries.values()), question.metric, question.margin, pairs)
    files.write_csv(
        folder / "results.csv",
        pd.concat(
            [files.read_csv(folder / c["folder"] / "results.csv").assign(model=c["name"]) for c in done]
        ),
    )
    placed = [(cell["point"], entries[cell["name"]]) for cell in done]
    with style():
        extra = (
            beside_paper(question, entries, index.get("flags", {}))
            + _over_datasets(placed, comparison, folder)
            + (_curves(placed, question.metric) or _sweeps(placed, question.metric))
            + training_section(list(entries.values()))
            + stems_section(pairs, {cell["name"]: folder / cell["folder"] for cell in done})
        )
    write_comparison_report(comparison, folder, title=question.title, notes=notes, extra_sections=extra)
    return comparison


def _origins(entry: Entry) -> set[str]:
    """One source may be prepared in two ways, and the same data may have moved."""
    return {entry.about["config"]["data"]["source"], entry.about["data"]["fingerprint"]}


def _over_datasets(
    placed: Sequence[tuple[Point, Entry]], comparison: Comparison, folder: Path
) -> list[Section]:
    """Where an axis gives each of its labels other data, sum up each pair over it, and write datasets.csv."""
    (folder / DATASETS).unlink(missing_ok=True)
    for axis in (
        axis for axis in placed[0][0] if axis != MODEL and all(axis in point for point, _ in placed)
    ):
        sources = {
            (point[axis], str([entry.about["config"]["data"][key] for key in ("source", "subjects")]))
            for point, entry in placed
        }
        if not 1 < len(sources) == len(dict(sources)) == len({source for _, source in sources}):
            continue
        rest = {entry.name: {k: v for k, v in point.items() if k != axis} for point, entry in placed}
        where = {entry.name: (Cell(rest[entry.name], "", {}).name, point[axis]) for point, entry in placed}
        effects, summary = over_datasets(comparison.table, where)
        if summary.empty:
            continue
        files.write_csv(folder / DATASETS, summary)
        means = {where[e.name]: scores_by(e.results, comparison.metric, "seed").mean() for _, e in placed}
        return [
            datasets_section(
                effects,
                summary,
                ranking(direction(comparison.metric) * pd.Series(means).unstack(0)),
                comparison.metric,
            )
        ]
    return []


def _curves(placed: Sequence[tuple[Point, Entry]], metric: str) -> list[Section]:
    """Where an axis is the amount of training data, join the cells that differ in that alone."""
    sections = []
    for key in CURVES:
        lines: dict[str, list[Entry]] = {}
        for point, entry in placed:
            if point.get(key, "none").lower() != "none":
                lines.setdefault(Cell({k: v for k, v in point.items() if k != key}, "", {}).name, []).append(
                    entry
                )
        if any(len(cells) > 1 for cells in lines.values()):
            sections.append(curve_section(key, lines, metric))
    return sections


def _sweeps(placed: Sequence[tuple[Point, Entry]], metric: str) -> list[Section]:
    """Draw a figure for each set of axes, since a model may have axes of its own."""
    groups: dict[tuple[str, ...], list[tuple[Point, Entry]]] = {}
    for point, entry in placed:
        groups.setdefault(tuple(point), []).append((point, entry))
    figures: dict[str, Any] = {}
    for axes, members in groups.items():
        labels = {axis: list(dict.fromkeys(point[axis] for point, _ in members)) for axis in axes}
        if not (varied := [axis for axis in axes if axis != MODEL and len(labels[axis]) > 1]):
            continue
        numeric = [a for a in varied if pd.to_numeric(pd.Series(labels[a]), errors="coerce").notna().all()]
        x = (numeric or varied)[0]
        rest = [axis for axis in varied if axis != x]
        line = rest.pop() if rest and len(labels[MODEL]) == 1 else MODEL
        panels: dict[str, dict[str, dict[str, Any]]] = {}
        for point, entry in members:
            lines = panels.setdefault(describe({axis: point[axis] for axis in rest}), {})
            name = point[MODEL] if line == MODEL else describe({line: point[line]})
            lines.setdefault(name, {})[point[x]] = scores_by(entry.results, metric, "seed").to_numpy()
        if len(panels) <= _MOST_PANELS:
            figures[f"sweep_{len(figures) + 1}"] = plots.sweep(panels, x, labels[x], metric)
    text = (
        "Test scores along the grid: the mean over seeds, with its 95% interval. The best of many test "
        "scores is too high, so choose settings with 'jeeg tune', which uses validation trials alone."
    )
    return [Section("Sweep", text, figures)] if figures else []
