"""Read `ModelScores` from work folders, study folders, CSV files and DataFrames."""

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
from jeeg.runs.leaks import leak_warning
from jeeg.runs.score_tables import normalise_scores, read_score_table
from jeeg.runs.scoring import repair_tables, stored_label_level
from jeeg.stats.aggregation import parent_predictions
from jeeg.stats.levels import scoring_level
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import KEYS, ModelScores
from jeeg.stats.predictions import predictions_from_table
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
    """A model, and the path of its source, which tells it from another model of the same name."""

    model: ModelScores
    origin: Path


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
    results = results.assign(redrawn=_seeds_redraw_test_trials(tables.get(layout.PROBABILITIES)))
    model = ModelScores(name or results.model.iloc[0] or folder.name, results, manifest, tables, notes)
    return _with_current_scores(model)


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


def _read_parents(folder: Path, name: str | None) -> ModelScores:
    """Read a work folder as if the trials or recordings that its windows were cut from had been predicted."""
    model = read_workdir(folder, name)
    parents = parent_predictions(model.table(layout.PROBABILITIES))
    if model.level == "person" or parents.empty:
        return model
    rows = _score_again(model, parents)
    of_seed = model.results.drop(columns=[column for column in rows if column != "seed"], errors="ignore")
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


def _seeds_redraw_test_trials(predictions: pd.DataFrame | None) -> bool:
    if predictions is None or not {"seed", "fold", "trial"}.issubset(predictions.columns):
        return False
    test_sets = predictions.groupby(["fold", "seed"]).trial.agg(frozenset)
    return bool(test_sets.groupby("fold").nunique().max() > 1)


def default_metric_of(sources: Sequence[NamedSource]) -> str:
    """Return the default metric for the first model's target type: `accuracy` or `r2`."""
    if not sources:
        return Classification.default_metric
    name, source = sources[0]
    found = _read_source(source, name, metric=None, position=1)
    return found[0].model.target_type.default_metric if found else Classification.default_metric


def read_models(sources: Sequence[NamedSource], metric: str) -> list[ModelScores]:
    """Read every model in some sources, and give each a distinct name.

    Args:
        sources: Work folders, study folders, CSV files or DataFrames, each with an optional name.
        metric: The metric that every model must have scores for.

    Raises:
        DataError: If a source cannot be read, lacks the metric, or is given twice.
    """
    found = []
    for position, (name, source) in enumerate(sources, start=1):
        found += _read_source(source, name, metric, position)
    for model, _ in found:
        _check_has_metric(model, metric)
    return _with_distinct_names(found)


def _check_has_metric(model: ModelScores, metric: str) -> None:
    if metric in model.results:
        return
    available = ", ".join(model.metric_names)
    if get_metric(metric).target_type is type(model.target_type):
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
    names = [model.name for model, _ in found]
    max_depth = max((len(origin.parts) for _, origin in found), default=0)
    for depth in range(1, max_depth + 1):
        counts = Counter(names)
        for i, (model, origin) in enumerate(found):
            if counts[names[i]] > 1:
                names[i] = f"{model.name} ({Path(*origin.parts[-depth:])})"
    if len(set(names)) < len(names):
        raise DataError("The same result is given twice. Give each one once.")
    return [dataclasses.replace(model, name=name) for (model, _), name in zip(found, names, strict=True)]


def _read_source(source: Source, name: str | None, metric: str | None, position: int) -> list[_Found]:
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
            cells = read_json(folder / layout.STUDY_MANIFEST, "cells")["cells"]
            finished = [cell for cell in cells if not cell["error"]]
            return [_Found(read_workdir(folder / cell["folder"], cell["name"]), origin) for cell in finished]
    if path.name == layout.AGGREGATED_RESULTS and path.is_file() and _is_workdir(path.parent):
        return [_Found(_read_parents(path.parent, name), origin.parent)]
    if not path.is_file():
        raise DataError(f"There is no {path}. Name a work folder or a CSV file of scores.")
    return _models_in_table(read_score_table(path), origin, name, metric)


def _models_in_table(
    table: pd.DataFrame, origin: Path, given_name: str | None, metric: str | None
) -> list[_Found]:
    results, notes = normalise_scores(table, origin.name, metric)
    by_model = results.groupby("model", sort=False)
    found = []
    for stored_name, rows in by_model:
        name = stored_name or origin.stem
        if given_name is not None:
            name = str(given_name) if by_model.ngroups == 1 else f"{given_name}: {name}"
        found.append(_Found(ModelScores(name, rows, notes=notes), origin))
    return found


def _is_workdir(folder: Path) -> bool:
    """Tell whether jeeg wrote this folder. Other tools leave a config.json beside their results, too."""
    config = folder / layout.MANIFEST
    return config.is_file() and b'"format_version"' in config.read_bytes()
