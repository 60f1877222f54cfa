"""Read `ModelScores` from work folders, study folders, and tables of scores or predictions."""

import dataclasses
import json
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jeeg import files
from jeeg.errors import DataError, WorkdirError
from jeeg.runs import layout
from jeeg.runs.imported_predictions import score_imported
from jeeg.runs.leaks import leak_warning
from jeeg.runs.prediction_tables import split_by_model
from jeeg.runs.score_tables import holds_predictions, normalise_scores, read_score_table
from jeeg.runs.scoring import repair_tables, score_stored_runs, stored_label_level, update_registered_scores
from jeeg.runs.stored_metrics import HOW_TO_REGISTER, StoredMetric
from jeeg.stats.aggregation import parent_predictions, score_parents
from jeeg.stats.custom_metrics import RegisteredMetric, check_can_score, registered_metrics
from jeeg.stats.levels import scoring_level
from jeeg.stats.metrics import METRICS, get_metric
from jeeg.stats.model_scores import KEYS, ModelScores
from jeeg.stats.predictions import predictions_from_table, seeds_redraw_test_trials
from jeeg.stats.results_table import score_predictions
from jeeg.stats.target_scoring import scoring_of_table
from jeeg.targets import Classification

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# (name, source). The name is None unless the user has given one.
NamedSource: TypeAlias = tuple[str | None, Source]

_MAX_FORMAT_VERSION = 1  # of config.json and study.json
_OTHER_TABLES = (
    layout.HISTORY,
    layout.PROBABILITIES,
    layout.AUDIT,
    layout.PERMUTATIONS,
    layout.AGGREGATED_RESULTS,
    layout.TIMING,
)


class _Found(NamedTuple):
    """A model, and the path of its source, which tells it from another model of the same name.

    With `by_parents`, it is to be scored on the trials or recordings that its windows were cut from.
    """

    model: ModelScores
    origin: Path
    by_parents: bool = False


class _Imported(NamedTuple):
    """Another tool's predictions, which cannot be scored until the work folders have been read."""

    table: pd.DataFrame
    origin: Path
    name: str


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


def _scored_by_parents(model: ModelScores) -> ModelScores:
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


def default_metric_of(sources: Sequence[NamedSource]) -> str:
    """Return the default metric for the first model's target type: `accuracy` or `r2`."""
    for name, source in sources:
        for found in _read_source(source, name, metric=None, position=1):
            if isinstance(found, _Found):
                return found.model.target_type.default_metric
    return Classification.default_metric


def work_folders(sources: Sequence[NamedSource]) -> list[Path]:
    """List the work folders that some sources name, with the finished cells of a study."""
    folders = []
    for _, source in sources:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            folder = path.parent if path.name in (layout.RESULTS, layout.AGGREGATED_RESULTS) else path
            if _is_workdir(folder):
                folders.append(folder)
            elif (folder / layout.STUDY_MANIFEST).is_file():
                folders += [folder / cell["folder"] for cell in _finished_cells(folder)]
    return folders


def _finished_cells(study: Path) -> list[dict[str, Any]]:
    return [cell for cell in read_json(study / layout.STUDY_MANIFEST, "cells")["cells"] if not cell["error"]]


def read_models(sources: Sequence[NamedSource], metric: str) -> list[ModelScores]:
    """Read every model in some sources, and give each a distinct name.

    Args:
        sources: Work folders, study folders, and CSV files or DataFrames of scores or of predictions, each
            with an optional name.
        metric: The metric that every model must have scores for.

    Raises:
        DataError: If a source cannot be read, lacks the metric, or is given twice.
    """
    read: list[_Found | _Imported] = []
    for position, (name, source) in enumerate(sources, start=1):
        read += _read_source(source, name, metric, position)
    folders = [each for each in read if isinstance(each, _Found) and each.model.manifest]
    found = [each if isinstance(each, _Found) else _score_beside(each, folders) for each in read]
    found = [
        each._replace(model=_scored_by_parents(each.model)) if each.by_parents else each for each in found
    ]
    for each in found:
        _check_has_metric(each.model, metric)
    return _with_distinct_names(found)


def _score_beside(imported: _Imported, folders: Sequence[_Found]) -> _Found:
    """Score predictions with the labels of a work folder that they fit. One with more seeds is preferred."""
    candidates = [each for each in folders if not each.model.table(layout.PROBABILITIES).empty]
    if not candidates:
        raise DataError(
            f"{imported.origin.name} holds predictions, whose labels and groups come from a work folder. "
            "Name one with the same data and split beside it: jeeg compare WORKDIR FILE.csv."
        )
    errors = []
    for folder in sorted(candidates, key=lambda each: -each.model.results.seed.nunique()):
        try:
            model = score_imported(imported.table, imported.origin.name, imported.name, folder.model)
        except DataError as error:
            errors.append(error)
        else:
            return _Found(model, imported.origin, folder.by_parents)
    raise errors[0]


def _check_has_metric(model: ModelScores, metric: str) -> None:
    if metric in model.results:
        entry = get_metric(metric)
        is_never_scored = model.results[metric].isna().all() and (model.results.status == "ok").any()
        if is_never_scored and isinstance(entry, RegisteredMetric | StoredMetric):
            raise DataError(f"{metric} failed or gave NaN for every test set of {model.name}.")
        return
    available = ", ".join(model.metric_names)
    entry = get_metric(metric)
    check_can_score(metric, model.target_type)
    if isinstance(entry, StoredMetric):
        raise DataError(f"{model.name} has no stored {metric}. To score it, {HOW_TO_REGISTER}.")
    if entry.needs_probabilities and not model.has_probabilities:
        raise DataError(
            f"{metric} needs probabilities, and {model.name} has only the predicted classes. Give a p_CLASS "
            f"column for each class, or choose a metric from: {available}."
        )
    if entry.target_type is type(model.target_type):
        raise DataError(
            f"{model.name} has no {metric}. If that takes a score.* key, set it and run the training command "
            f"again, which trains nothing. Or choose a metric from: {available}."
        )
    raise DataError(
        f"{model.name} predicts {model.target_type.noun}, so has no {metric}. "
        f"Choose a metric from: {available}."
    )


def _with_distinct_names(found: Sequence[_Found]) -> list[ModelScores]:
    """Add to each repeated name the shortest end of its source's path that makes it distinct."""
    names = [each.model.name for each in found]
    max_depth = max((len(each.origin.parts) for each in found), default=0)
    for depth in range(1, max_depth + 1):
        counts = Counter(names)
        for i, (model, origin, _) in enumerate(found):
            if counts[names[i]] > 1:
                names[i] = f"{model.name} ({Path(*origin.parts[-depth:])})"
    if len(set(names)) < len(names):
        raise DataError("The same result is given twice. Give each one once.")
    return [dataclasses.replace(each.model, name=name) for each, name in zip(found, names, strict=True)]


def _read_source(
    source: Source, name: str | None, metric: str | None, position: int
) -> Sequence[_Found | _Imported]:
    """Read the models in one source. A DataFrame is named after its `position` among the sources."""
    if isinstance(source, pd.DataFrame):
        return _models_in_table(source, Path(f"table {position}"), name, metric)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Cannot compare a {type(source).__name__}: give a path or a pandas DataFrame.")

    path = Path(source).expanduser()
    if path.is_dir():
        path = path / layout.RESULTS
    origin = path.resolve()
    if path.name == layout.RESULTS:
        folder, origin = path.parent, origin.parent
        if _is_workdir(folder):
            return [_Found(read_workdir(folder, name), origin)]
        if (folder / layout.STUDY_MANIFEST).is_file():
            finished = _finished_cells(folder)
            return [_Found(read_workdir(folder / cell["folder"], cell["name"]), origin) for cell in finished]
    if path.name == layout.AGGREGATED_RESULTS and path.is_file() and _is_workdir(path.parent):
        return [_Found(read_workdir(path.parent, name), origin.parent, by_parents=True)]
    if not path.is_file():
        raise DataError(f"There is no {path}. Name a work folder or a CSV file of scores or predictions.")
    return _models_in_table(read_score_table(path), origin, name, metric)


def _models_in_table(
    table: pd.DataFrame, origin: Path, given_name: str | None, metric: str | None
) -> Sequence[_Found | _Imported]:
    def name_of(stored_name: str, n_models: int) -> str:
        if given_name is None:
            return stored_name or origin.stem
        return str(given_name) if n_models == 1 else f"{given_name}: {stored_name or origin.stem}"

    if holds_predictions(table):
        parts = split_by_model(table, origin.name)
        return [_Imported(rows, origin, name_of(name, len(parts))) for name, rows in parts.items()]
    results, notes = normalise_scores(table, origin.name, metric)
    by_model = results.groupby("model", sort=False)
    return [
        _Found(ModelScores(name_of(name, by_model.ngroups), rows, notes=notes), origin)
        for name, rows in by_model
    ]


def _is_workdir(folder: Path) -> bool:
    """Tell whether jeeg wrote this folder. Other tools leave a config.json beside their results, too."""
    config = folder / layout.MANIFEST
    return config.is_file() and b'"format_version"' in config.read_bytes()
