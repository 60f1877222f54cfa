"""Read what `jeeg compare` is given: work folders, studies, and tables of scores or predictions."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jeeg.errors import DataError
from jeeg.runs import layout
from jeeg.runs.imported_predictions import score_imported
from jeeg.runs.prediction_tables import split_by_model
from jeeg.runs.results import read_json, read_workdir, scored_by_parents
from jeeg.runs.score_tables import holds_predictions, normalise_scores, read_score_table
from jeeg.runs.stored_metrics import HOW_TO_REGISTER, StoredMetric
from jeeg.stats.custom_metrics import RegisteredMetric, check_can_score
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.targets import Classification

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# (name, source). The name is None unless the user has given one.
NamedSource: TypeAlias = tuple[str | None, Source]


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
        each._replace(model=scored_by_parents(each.model)) if each.by_parents else each for each in found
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
