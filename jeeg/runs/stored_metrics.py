"""registered_metrics.json: what a work folder keeps of a user's metrics, to test them without their code.

For each test set it holds the score and each trial's influence on it. They are used only for a metric that is
not registered. No code is stored, and none is run.
"""

import contextlib
import dataclasses
import functools
import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.errors import ConfigError, WorkdirError
from jeeg.stats.custom_metrics import RegisteredMetric, is_valid_name, registered_metrics
from jeeg.stats.jackknife import influence_by_set
from jeeg.stats.levels import ScoringLevel, at_level, is_pooled
from jeeg.stats.mean_influence import scored_sets
from jeeg.stats.metrics import METRICS, Metric, ScoringContext
from jeeg.stats.predictions import Predictions, predictions_from_table
from jeeg.targets import Classification, Regression

log = logging.getLogger("jeeg")

FILE_NAME = "registered_metrics.json"
HOW_TO_REGISTER = "give the file that registers it as --config, or call jeeg.register_metric first"


@dataclasses.dataclass(frozen=True)
class StoredMetric(Metric):
    """Stands in for a user's metric that is not registered. It knows only the stored test sets."""


def write_metrics(folder: Path, table: pd.DataFrame, context: ScoringContext, level: ScoringLevel) -> None:
    """Write the file for a folder's predictions. `table` must be read from its probabilities.csv."""
    predictions = predictions_from_table(table)
    failed_seeds = predictions.seed[~np.isfinite(predictions.outputs).all(axis=1)]
    is_usable = ~np.isin(predictions.seed, failed_seeds)
    predictions = Predictions(*(column[is_usable] for column in predictions))
    records = {}
    for name, metric in registered_metrics(context).items():
        records[name] = {**_definition(metric), "scale": 0.0, "test_sets": {}}
        if is_usable.any():
            records[name] |= _test_sets(metric, at_level(predictions, level), level)
    files.write_text(folder / FILE_NAME, json.dumps({"format_version": 1, "metrics": records}) + "\n")


def _definition(metric: RegisteredMetric) -> dict[str, Any]:
    return {
        "is_regression": metric.target_type is Regression,
        "greater_is_better": metric.greater_is_better,
        "is_mean": metric.suits_any_subset,
        "example_scores": metric.example_scores,
    }


def _test_sets(metric: Metric, predictions: Predictions, level: ScoringLevel) -> dict[str, Any]:
    test_sets = {}

    def record(key: str, y: np.ndarray, outputs: np.ndarray) -> tuple[float, np.ndarray]:
        (score,), values = metric.influence(y, outputs, np.zeros(len(y), int))
        test_sets[key] = {"score": None if np.isnan(score) else float(score), "influence": values.tolist()}
        return score, values

    test_set = scored_sets(predictions, pooled=is_pooled(metric, level) or level == "person")
    influence_by_set(record, predictions.y, predictions.outputs, test_set)
    return {"scale": metric.scale(predictions.y, predictions.outputs), "test_sets": test_sets}


def has_current_definitions(folder: Path, context: ScoringContext) -> bool:
    """Tell whether registered_metrics.json describes the registered metrics as they are now."""
    try:
        stored = _read_metrics(folder)
    except WorkdirError:
        return False
    return all(
        _definition(metric).items() <= stored.get(name, {}).items()
        for name, metric in registered_metrics(context).items()
    )


def _read_metrics(folder: Path) -> dict[str, dict[str, Any]]:
    path = folder / FILE_NAME
    if not path.is_file():
        return {}
    try:
        content = json.loads(path.read_bytes())
        records = {name: record for name, record in content["metrics"].items() if is_valid_name(name)}
        for name, record in records.items():
            _stand_in(name, [record])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise WorkdirError(
            f"{path} is damaged. Delete it, or run the training command again, which trains nothing."
        ) from None
    return records


@contextlib.contextmanager
def using_stored_metrics(folders: Iterable[Path], wanted: str | None = None) -> Iterator[list[str]]:
    """Within the block, add to `METRICS` those of the work folders' own metrics that are not registered.

    Args:
        folders: Work folders.
        wanted: The metric that is to be tested.

    Yields:
        The names that were added.

    Raises:
        ConfigError: If the folders were scored with different versions of the `wanted` metric.
    """
    records: dict[str, list[dict[str, Any]]] = {}
    for folder in folders:
        for name, record in _read_metrics(folder).items():
            if name not in METRICS:
                records.setdefault(name, []).append(record)

    stand_ins = {}
    for name, of_name in records.items():
        versions = {str([record["example_scores"], record["greater_is_better"]]) for record in of_name}
        if len(versions) == 1:
            stand_ins[name] = _stand_in(name, of_name)
        elif name == wanted:
            raise ConfigError(
                f"The work folders were scored with different versions of {name}. To score them again, "
                f"{HOW_TO_REGISTER}."
            )
    if stand_ins:
        log.log(
            logging.WARNING if wanted in stand_ins else logging.INFO,
            f"Not registered, so the stored scores are used: {', '.join(stand_ins)}. If a metric's code has "
            f"changed since, {HOW_TO_REGISTER}.",
        )
    METRICS.update(stand_ins)
    try:
        yield list(stand_ins)
    finally:
        for name in stand_ins:
            del METRICS[name]


def _stand_in(name: str, records: list[dict[str, Any]]) -> StoredMetric:
    test_sets = {
        key: (float("nan" if entry["score"] is None else entry["score"]), np.array(entry["influence"], float))
        for record in records
        for key, entry in record["test_sets"].items()
    }
    first = records[0]
    scale = float(first["scale"])
    return StoredMetric(
        name,
        name,
        Regression if first["is_regression"] else Classification,
        score=lambda y, outputs: np.nan,
        bounds=(-np.inf, np.inf),
        display_scale=1.0,
        greater_is_better=bool(first["greater_is_better"]),
        influence_function=functools.partial(influence_by_set, functools.partial(_look_up, name, test_sets)),
        suits_any_subset=bool(first["is_mean"]),
        weights_classes_equally=not first["is_mean"],
        for_context=lambda context: None,  # nothing new can be scored
        score_range=lambda y, outputs: scale,
    )


def _look_up(
    name: str, test_sets: Mapping[str, tuple[float, np.ndarray]], key: str, y: np.ndarray, outputs: np.ndarray
) -> tuple[float, np.ndarray]:
    if key not in test_sets:
        raise ConfigError(f"The stored scores of {name} do not cover these predictions: {HOW_TO_REGISTER}.")
    return test_sets[key]
