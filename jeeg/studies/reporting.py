"""Write a study's results.csv, comparison.csv and report.html from its study.json and its cells' folders."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from jeeg import files
from jeeg.report import plots
from jeeg.report.comparison_page import write_comparison_report
from jeeg.report.learning_curves import CURVE_TYPES, curve_section
from jeeg.report.multi_dataset import datasets_section
from jeeg.report.page import Section
from jeeg.report.stem_figures import stems_section
from jeeg.report.style import report_style
from jeeg.report.training_table import training_section
from jeeg.runs.results import read_json, read_workdir, update_workdir
from jeeg.runs.sources import work_folders
from jeeg.runs.stored_metrics import using_stored_metrics
from jeeg.stats.comparison import Comparison, compare_models
from jeeg.stats.intervals import Interval, score_interval
from jeeg.stats.meta_analysis import pool_datasets, rank_models
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.pairing import same_test_trials
from jeeg.stats.summary import scores_by
from jeeg.studies.cells import Point, cell_name, choose_pairs, format_point, labels_by_axis, without_axis
from jeeg.studies.design import MODEL_AXIS, Analysis
from jeeg.studies.published import published_scores_section
from jeeg.trials import listed

_META_ANALYSIS_FILE = "datasets.csv"
_MAX_SWEEP_PANELS = 24
_MAX_SKIPPED_PAIRS_NAMED = 4


class _FinishedCell(NamedTuple):
    point: Point
    model: ModelScores


def write_study_report(folder: Path) -> Comparison:
    """Test a study's pairs of cells, and write its tables and its report.

    Args:
        folder: The study's folder, with study.json and the cells' work folders.

    Returns:
        The results of the cells that finished, and the tests between them.
    """
    manifest = read_json(folder / "study.json", "cells")
    cell_folders = work_folders([(None, folder)])
    for cell_folder in cell_folders:  # a later cell's config may have registered a metric
        update_workdir(cell_folder)
    with using_stored_metrics(cell_folders, manifest.get("metric")):
        return _write_report(folder, manifest)


def _write_report(folder: Path, manifest: Mapping[str, Any]) -> Comparison:
    analysis = Analysis.from_dict(manifest)
    notes = []
    folders = {}
    finished = []
    for cell in manifest["cells"]:
        name = cell["name"]
        if cell["error"]:
            notes.append(f"{name} failed, and is left out: {cell['error']}")
        else:
            folders[name] = folder / cell["folder"]
            finished.append(_FinishedCell(cell["point"], read_workdir(folders[name], name)))
    models = {cell.model.name: cell.model for cell in finished}

    pairs, skipped = _comparable_pairs(manifest["cells"], models, analysis)
    if skipped:
        names = listed(skipped, _MAX_SKIPPED_PAIRS_NAMED)
        notes.append(f"Not compared, because their test trials differ: {names}.")
    comparison = compare_models(list(models.values()), analysis.metric, analysis.margin, pairs)

    results = [files.read_csv(path / "results.csv").assign(model=name) for name, path in folders.items()]
    files.write_csv(folder / "results.csv", pd.concat(results))

    with report_style():
        sections = published_scores_section(analysis, models, manifest.get("flags", {}))
        sections += _write_meta_analysis(finished, comparison, folder)
        sections += _curve_sections(finished, analysis.metric) or _sweep_section(finished, analysis.metric)
        sections += training_section(list(models.values()))
        sections += stems_section(pairs, folders)
    write_comparison_report(comparison, folder, title=analysis.title, notes=notes, extra_sections=sections)
    return comparison


def _comparable_pairs(
    cells: Sequence[Mapping[str, Any]], models: Mapping[str, ModelScores], analysis: Analysis
) -> tuple[list[tuple[ModelScores, ModelScores]], list[str]]:
    """Return the study's pairs that have the same test trials, and the names of those that do not."""
    pairs = []
    skipped = []
    for i, j in choose_pairs([cell["point"] for cell in cells], analysis):
        a = models.get(cells[i]["name"])
        b = models.get(cells[j]["name"])
        if a is None or b is None:  # a cell failed
            continue
        if _have_same_recordings(a, b) and same_test_trials(a, b):
            pairs.append((a, b))
        else:
            skipped.append(f"{a.name} and {b.name}")
    return pairs, skipped


def _have_same_recordings(a: ModelScores, b: ModelScores) -> bool:
    # Either suffices: one source may be preprocessed in two ways, and the same files may have been moved.
    same_source = a.manifest["config"]["data"]["source"] == b.manifest["config"]["data"]["source"]
    same_fingerprint = a.manifest["data"]["fingerprint"] == b.manifest["data"]["fingerprint"]
    return same_source or same_fingerprint


def _write_meta_analysis(
    cells: Sequence[_FinishedCell], comparison: Comparison, folder: Path
) -> list[Section]:
    """If an axis of the grid chooses the dataset, write datasets.csv and return its section."""
    (folder / _META_ANALYSIS_FILE).unlink(missing_ok=True)
    metric = comparison.metric
    for axis in cells[0].point:
        if not _is_dataset_axis(axis, cells):
            continue
        model_and_dataset = {
            model.name: (cell_name(without_axis(point, axis)), point[axis]) for point, model in cells
        }
        effects, pooled = pool_datasets(comparison.table, model_and_dataset)
        if pooled.empty:
            continue
        files.write_csv(folder / _META_ANALYSIS_FILE, pooled)
        means = {
            model_and_dataset[model.name]: scores_by(model.results, metric, "seed").mean()
            for _, model in cells
        }
        scores = pd.Series(means).unstack(level=0)  # (dataset, model)
        return [datasets_section(effects, pooled, rank_models(get_metric(metric).sign * scores), metric)]
    return []


def _is_dataset_axis(axis: str, cells: Sequence[_FinishedCell]) -> bool:
    """Tell whether all cells have the axis, and its labels correspond one to one to several datasets."""
    if axis == MODEL_AXIS or not all(axis in cell.point for cell in cells):
        return False
    combinations = set()
    for point, model in cells:
        data = model.manifest["config"]["data"]
        combinations.add((point[axis], str([data["source"], data["subjects"]])))
    labels = {label for label, _ in combinations}
    datasets = {dataset for _, dataset in combinations}
    is_one_to_one = len(labels) == len(combinations) and len(datasets) == len(combinations)
    return is_one_to_one and len(datasets) > 1


def _curve_sections(cells: Sequence[_FinishedCell], metric: str) -> list[Section]:
    """Return a learning curve for each axis that sets the amount of training or calibration data."""
    sections = []
    for key in CURVE_TYPES:
        models_by_curve: dict[str, list[ModelScores]] = {}
        for point, model in cells:
            if key in point and point[key].lower() != "none":
                models_by_curve.setdefault(cell_name(without_axis(point, key)), []).append(model)
        if any(len(models) > 1 for models in models_by_curve.values()):
            sections.append(curve_section(key, models_by_curve, metric))
    return sections


def _sweep_section(cells: Sequence[_FinishedCell], metric: str) -> list[Section]:
    """Plot the scores along the grid. Models with different axes get separate figures."""
    cells_by_axes: dict[tuple[str, ...], list[_FinishedCell]] = {}
    for cell in cells:
        cells_by_axes.setdefault(tuple(cell.point), []).append(cell)

    figures: dict[str, Figure] = {}
    for group in cells_by_axes.values():
        figure = _plot_sweep(group, metric)
        if figure is not None:
            figures[f"sweep_{len(figures) + 1}"] = figure
    if not figures:
        return []
    text = (
        "Test scores along the grid, with their overall 95% confidence intervals. The best of many "
        "test scores is optimistic, so choose settings with 'jeeg tune', which uses only validation trials."
    )
    return [Section("Sweep", text, figures)]


def _plot_sweep(cells: Sequence[_FinishedCell], metric: str) -> Figure | None:
    """Plot cells that have the same axes. Return None if no axis varies, or there are too many panels.

    The first numeric axis goes along x. Each model is a line or, if there is one model, each label of the
    last axis is. Every combination of the remaining axes gets a panel.
    """
    labels = labels_by_axis([cell.point for cell in cells])
    varied_axes = [axis for axis in labels if axis != MODEL_AXIS and len(labels[axis]) > 1]
    if not varied_axes:
        return None
    numeric_axes = [axis for axis in varied_axes if _are_numbers(labels[axis])]
    x_axis = numeric_axes[0] if numeric_axes else varied_axes[0]
    panel_axes = [axis for axis in varied_axes if axis != x_axis]
    line_axis = MODEL_AXIS
    if panel_axes and len(labels[MODEL_AXIS]) == 1:
        line_axis = panel_axes.pop()

    panels: dict[str, dict[str, dict[str, Interval]]] = {}
    for point, model in cells:
        title = format_point({axis: point[axis] for axis in panel_axes})
        name = point[MODEL_AXIS] if line_axis == MODEL_AXIS else format_point({line_axis: point[line_axis]})
        line = panels.setdefault(title, {}).setdefault(name, {})
        line[point[x_axis]] = score_interval(model, metric)
    if len(panels) > _MAX_SWEEP_PANELS:
        return None
    return plots.plot_sweep(panels, x_axis, labels[x_axis], metric)


def _are_numbers(labels: Sequence[str]) -> bool:
    return bool(pd.to_numeric(pd.Series(labels), errors="coerce").notna().all())
