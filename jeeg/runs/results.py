"""Read a work folder as `ModelScores`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import pandas as pd

from jeeg import files
from jeeg.errors import WorkdirError
from jeeg.runs import layout
from jeeg.runs.leaks import leak_warning
from jeeg.runs.score_tables import normalise_scores, read_score_table
from jeeg.runs.scoring import repair_tables, score_stored_runs, stored_label_level, update_registered_scores
from jeeg.stats.aggregation import parent_predictions, score_parents
from jeeg.stats.custom_metrics import RegisteredMetric, registered_metrics
from jeeg.stats.levels import scoring_level
from jeeg.stats.metrics import METRICS
from jeeg.stats.model_scores import KEYS, ModelScores
from jeeg.stats.predictions import predictions_from_table, seeds_redraw_test_trials
from jeeg.stats.results_table import score_predictions
from jeeg.stats.target_scoring import scoring_of_table

_MAX_FORMAT_VERSION = 1  # of config.json and study.json
_OTHER_TABLES = (
    layout.HISTORY,
    layout.PROBABILITIES,
    layout.AUDIT,
    layout.CONTROLS,
    layout.PERMUTATIONS,
    layout.AGGREGATED_RESULTS,
    layout.TIMING,
)


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Read a config.json or a study.json.

    Raises:
        WorkdirError: If the file is damaged, is of a newer format, or lacks one of the `required` keys.
    """
    try:
        content = json.loads(path.read_bytes())
        is_too_new = content["format_version"] > _MAX_FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise WorkdirError(f"{path} is damaged, or was not written by jeeg.") from None
    if is_too_new:
        raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade to read it.")
    for key in required:
        if key not in content:
            raise WorkdirError(f"{path} is damaged: it has no '{key}'.")
    return dict(content)


def read_workdir(folder: Path, name: str | None = None) -> ModelScores:
    """Read a work folder that has finished at least one seed, after rewriting any truncated table.

    Args:
        folder: The work folder.
        name: A name for the model, in place of the stored one.

    Returns:
        Its scores, with an extra column `redrawn` that tells whether each seed drew its own test trials.
    """
    manifest = read_json(folder / layout.MANIFEST, "config", "data")
    path = folder / layout.RESULTS
    if not path.is_file():
        raise WorkdirError(f"{folder} has no results.csv yet. Run its command again to finish it.")
    repair_tables(folder, manifest)
    results, notes = normalise_scores(read_score_table(path), str(path))
    if warning := leak_warning(folder):
        notes = (*notes, f"{folder.name}: {warning}")
    tables = _read_other_tables(folder)
    results = results.assign(redrawn=seeds_redraw_test_trials(tables.get(layout.PROBABILITIES)))
    model = ModelScores(name or results.model.iloc[0] or folder.name, results, manifest, tables, notes)
    return _with_current_scores(_with_registered_scores(model, folder))


def update_workdir(folder: Path) -> None:
    """Rewrite a finished work folder's tables if a registered metric is new or has changed."""
    if (folder / layout.RESULTS).is_file() and (folder / layout.PROBABILITIES).is_file():
        manifest = read_json(folder / layout.MANIFEST, "config", "data")
        repair_tables(folder, manifest)
        update_registered_scores(folder, manifest)


def _with_registered_scores(model: ModelScores, folder: Path) -> ModelScores:
    """Score the registered metrics anew, since the stored columns may come from other code."""
    names = list(registered_metrics(model.context)) if model.target_type.names else []
    stale = [name for name, entry in METRICS.items() if isinstance(entry, RegisteredMetric)]
    if not stale:
        return model
    results = model.results.drop(columns=stale, errors="ignore")
    tables = dict(model.tables)
    predictions = model.table(layout.PROBABILITIES)
    if names and not predictions.empty:
        rows = score_stored_runs(folder, model.manifest)
        rows = _score_again(model, predictions) if rows is None else rows.astype({"seed": str})
        results = results.merge(rows[[*KEYS, *names]], on=list(KEYS), how="left")
    if layout.AGGREGATED_RESULTS in tables:
        label_level = stored_label_level(model.manifest)
        tables[layout.AGGREGATED_RESULTS] = score_parents(predictions, model.context, label_level)
    return dataclasses.replace(model, results=results, tables=tables)


def _with_current_scores(model: ModelScores) -> ModelScores:
    """Score an earlier release's predictions again: for the newer metrics, and at the level of the design."""
    predictions = model.table(layout.PROBABILITIES)
    missing = [name for name in model.context.metrics if name not in model.results]
    is_current = (model.results.level != "").all() and not missing
    if is_current or predictions.empty or not model.target_type.names:
        return model
    rows = _score_again(model, predictions)
    if (rows.level == "subject").all():  # its own scores stand, and may be means over several epochs
        rows = rows[[*KEYS, *missing, "level"]]
    kept = model.results.drop(columns=[name for name in rows if name not in KEYS], errors="ignore")
    return dataclasses.replace(model, results=kept.merge(rows, on=list(KEYS), how="left"))


def _score_again(model: ModelScores, predictions: pd.DataFrame) -> pd.DataFrame:
    scoring = scoring_of_table(predictions)
    level = scoring_level(predictions_from_table(predictions), scoring, stored_label_level(model.manifest))
    return score_predictions(predictions, model.context, level).astype({"seed": str})


def scored_by_parents(model: ModelScores) -> ModelScores:
    """Score a model as if the trials or recordings that its windows were cut from had been predicted."""
    parents = parent_predictions(model.table(layout.PROBABILITIES))
    if model.level == "person" or parents.empty:
        return model
    rows = _score_again(model, parents)
    of_windows = [column for column in (*rows, *model.metric_names) if column != "seed"]
    rows = rows.drop(columns=[name for name in METRICS if name not in model.results], errors="ignore")
    of_seed = model.results.drop(columns=of_windows, errors="ignore")
    of_seed = of_seed.sort_values("status").drop_duplicates("seed")  # "failed" sorts before "ok"
    tables = {**model.tables, layout.PROBABILITIES: parents, layout.AGGREGATED_RESULTS: pd.DataFrame()}
    return dataclasses.replace(model, results=rows.merge(of_seed, on="seed"), tables=tables)


def _read_other_tables(folder: Path) -> dict[str, pd.DataFrame]:
    tables = {}
    for name in _OTHER_TABLES:
        path = folder / name
        if path.is_file():
            try:
                tables[name] = files.read_csv(path)
            except ValueError as error:
                raise WorkdirError(f"{path} is damaged: {error}") from None
    return tables
