"""Read scores from work folders, from results.csv files and from tables: one `Entry` for each model."""

import dataclasses
import json
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jeeg import files
from jeeg.errors import DataError, WorkdirError
from jeeg.runs.score_tables import read_table, tidy
from jeeg.runs.scoring import mend_tables
from jeeg.stats.metrics import METRICS
from jeeg.stats.model_scores import Entry

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

# The newest config.json and study.json that can be read.
_NEWEST_FORMAT = 1
_OTHER_TABLES = (
    "history.csv",
    "probabilities.csv",
    "audit.csv",
    "permutations.csv",
    "whole_results.csv",
    "timing.csv",
)


def read_json(path: Path, *needed: str) -> dict[str, Any]:
    """Read a config.json or a study.json that has the `needed` fields."""
    try:
        value = json.loads(path.read_bytes())
        too_new = value["format_version"] > _NEWEST_FORMAT
    except (ValueError, KeyError, TypeError):
        raise WorkdirError(f"{path} is damaged, or was not written by jeeg.") from None
    if too_new:
        raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade to read it.")
    if missing := [field for field in needed if field not in value]:
        raise WorkdirError(f"{path} is damaged: it has no '{missing[0]}'.")
    return dict(value)


def read_workdir(folder: Path, name: str | None = None) -> Entry:
    """Read a work folder that has finished at least one seed."""
    about = read_json(folder / "config.json", "config", "data")
    path = folder / "results.csv"
    if not path.is_file():
        raise WorkdirError(f"{folder} has no results.csv yet. Run its command again to finish it.")
    mend_tables(folder, about)
    results, notes = tidy(read_table(path), str(path))
    entry = Entry(name or results.model.iloc[0] or folder.name, results, about, _tables(folder), notes)
    return dataclasses.replace(entry, results=results.assign(redrawn=_redrawn(entry)))


def _tables(folder: Path) -> dict[str, pd.DataFrame]:
    found = {}
    for path in filter(Path.is_file, (folder / name for name in _OTHER_TABLES)):
        try:
            found[path.name] = files.read_csv(path)
        except ValueError as error:
            raise WorkdirError(f"{path} is damaged: {error}") from None
    return found


def _redrawn(entry: Entry) -> bool:
    """Whether each seed drew test trials of its own."""
    scored = entry.table("probabilities.csv")
    if not {"seed", "fold", "trial"} <= set(scored):
        return False
    return bool(scored.groupby(["fold", "seed"]).trial.agg(frozenset).groupby("fold").nunique().max() > 1)


def usual_metric(sources: Sequence[tuple[str | None, Source]]) -> str:
    """Return `r2` for scores of a predicted number, and else `accuracy`."""
    found = [entry for name, source in sources[:1] for entry, _ in _read(source, name, None, 1)]
    return "r2" if found and found[0].has_target else "accuracy"


def read_entries(sources: Sequence[tuple[str | None, Source]], metric: str) -> list[Entry]:
    """Read each (name or None, source), and give every model in them a name of its own."""
    found = [pair for i, (name, source) in enumerate(sources) for pair in _read(source, name, metric, i + 1)]
    entries = [entry for entry, _ in found]
    for entry in (entry for entry in entries if metric not in entry.results):
        kind, has = "a number" if entry.has_target else "classes", entry.results.columns.intersection(METRICS)
        raise DataError(
            f"{entry.name} predicts {kind}, so has no {metric}. Choose a metric from: {', '.join(has)}."
        )
    # Models of one name are told apart by where they came from: by as little of the path as will do.
    for depth in range(1, 1 + max((len(origin.parts) for _, origin in found), default=0)):
        counts = Counter(entry.name for entry in entries)
        entries = [
            dataclasses.replace(entry, name=f"{first.name} ({Path(*origin.parts[-depth:])})")
            if counts[entry.name] > 1
            else entry
            for entry, (first, origin) in zip(entries, found, strict=True)
        ]
    if len({entry.name for entry in entries}) < len(entries):
        raise DataError("The same result is named twice. Name each once.")
    return entries


def _read(source: Source, name: str | None, metric: str | None, place: int) -> list[tuple[Entry, Path]]:
    if isinstance(source, pd.DataFrame):
        origin, table = Path(f"table {place}"), source
    elif not isinstance(source, str | os.PathLike):
        raise DataError(f"Cannot compare a {type(source).__name__}: give a path or a pandas DataFrame.")
    else:
        path = Path(source).expanduser()
        path = path / "results.csv" if path.is_dir() else path
        origin = path.resolve().parent if path.name == "results.csv" else path.resolve()
        if path.name == "results.csv" and _is_ours(path.with_name("config.json")):
            return [(read_workdir(path.parent, name), origin)]
        if path.name == "results.csv" and path.with_name("study.json").is_file():
            cells = read_json(path.with_name("study.json"), "cells")["cells"]
            done = [(path.parent / cell["folder"], cell["name"]) for cell in cells if not cell["error"]]
            return [(read_workdir(folder, cell), origin) for folder, cell in done]
        if not path.is_file():
            raise DataError(f"There is no {path}. Name a work folder or a CSV file of scores.")
        table = read_table(path)
    results, notes = tidy(table, origin.name, metric)
    models = dict(list(results.groupby("model", sort=False)))
    return [
        (Entry(_name(name, model or origin.stem, len(models)), rows, notes=notes), origin)
        for model, rows in models.items()
    ]


def _name(given: str | None, model: str, n_models: int) -> str:
    return model if given is None else str(given) if n_models == 1 else f"{given}: {model}"


def _is_ours(config: Path) -> bool:
    """Other tools leave a config.json beside their results, too."""
    return config.is_file() and b'"format_version"' in config.read_bytes()
