"""Score another tool's predictions with the labels, groups and design of a work folder.

Its rows are matched with those of the folder's probabilities.csv, whose outputs they then replace. From there
on they are treated as the folder's own are.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jeeg.errors import DataError
from jeeg.runs import layout, prediction_tables
from jeeg.runs.prediction_tables import finite_numbers, match_names, probability_columns
from jeeg.runs.score_tables import number_column, text_column
from jeeg.runs.scoring import stored_label_level
from jeeg.stats.aggregation import score_parents
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.predictions import seeds_redraw_test_trials
from jeeg.stats.results_table import score_predictions
from jeeg.targets import Classification, Regression, Target
from jeeg.trials import listed

_KEYS = ["seed", "fold", "trial"]
_MAX_NAMED = 6
_USE_SPLITS = "'jeeg splits WORKDIR' lists each run's trials."
# The columns of results.csv that describe the data and the split, and not the model.
_SPLIT_COLUMNS = ("dataset", "protocol", "simulated", "data_fingerprint", "split_fingerprint", "n_train")
# Findings of the audit that are about the folder's own model.
_MODEL_CHECKS = ("chance", "leak", "artifact")
# Without a `part` column, further rows count as a run's training trials if there are this share of those.
_MIN_TRAINING_SHARE = 0.5
# How far a copy of the target may be from it, in standard deviations, after rounding.
_TARGET_TOLERANCE = 0.1
# Predictions that are off by more standard deviations than this, on average, may be in another unit.
_MAX_USUAL_BIAS = 2


def score_imported(table: pd.DataFrame, origin: str, name: str, folder: ModelScores) -> ModelScores:
    """Score one model's predictions.

    Args:
        table: Its rows, from `prediction_tables.split_by_model`.
        origin: The table's name, for messages.
        name: The model's name.
        folder: The work folder whose test trials it has predicted.

    Raises:
        DataError: Unless the table has one valid prediction for each test trial of each of its seeds.
    """
    notes: list[str] = []
    table, predictions = _match_rows(table, origin, folder, notes)
    _check_subjects(table, predictions, origin)
    target = folder.target_type
    predictions = predictions.assign(**_READERS[type(target)](table, predictions, origin, target, notes))
    has_probabilities = isinstance(target, Regression) or bool(probability_columns(table))

    unscored = []
    if not has_probabilities:
        unscored = [key for key, metric in folder.context.metrics.items() if metric.needs_probabilities]
        votes = " Where trials are averaged, the most frequent class counts."
        is_averaged = folder.level == "person" or "whole" in predictions
        notes.append(
            f"{origin} has classes and no probabilities, so it gets no {', '.join(unscored)}."
            + (votes if is_averaged else "")
        )

    results = score_predictions(predictions, folder.context, folder.level).astype({"seed": str})
    of_runs = folder.results.drop_duplicates(["seed", "fold"]).filter(["seed", "fold", *_SPLIT_COLUMNS])
    results = results.merge(of_runs, on=["seed", "fold"], how="left").assign(
        model=name, status="ok", aligned=False, redrawn=seeds_redraw_test_trials(predictions)
    )
    audit = folder.table(layout.AUDIT)
    parents = score_parents(predictions, folder.context, stored_label_level(folder.manifest))
    tables = {
        layout.PROBABILITIES: predictions,
        layout.AGGREGATED_RESULTS: parents.drop(columns=unscored, errors="ignore"),
        layout.AUDIT: audit[~audit.check.isin(_MODEL_CHECKS)] if len(audit) else audit,
    }
    config, method = folder.manifest["config"], folder.manifest.get("method", {})
    manifest = {
        "data": folder.manifest["data"],
        "config": {key: config[key] for key in ("data", "split", "score") if key in config},
        "method": {key: method[key] for key in ("split", "design") if key in method},
    }
    return ModelScores(
        name, results.drop(columns=unscored), manifest, tables, tuple(notes), has_probabilities
    )


def _match_rows(
    table: pd.DataFrame, origin: str, folder: ModelScores, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table's test rows and the folder's, for the seeds that both have and in the same order."""
    expected = folder.table(layout.PROBABILITIES)
    table = _test_part(table, origin, notes)
    table = table.assign(trial=_whole_numbers(table, "trial", origin))
    table = _with_shared_seeds(table, origin, folder, notes)
    expected = expected[expected.seed.isin(table.seed)].reset_index(drop=True)
    table = table.assign(fold=_fold_names(table, expected, origin, notes))

    repeats = table[table.duplicated(_KEYS)]
    if len(repeats):
        raise DataError(
            f"{origin} has {len(repeats)} repeated row(s), such as {_first_row(repeats)}. Give one for each "
            "test trial, and tell models apart with a 'model' column."
        )
    given, wanted = (pd.MultiIndex.from_frame(rows[_KEYS]) for rows in (table, expected))
    _check_trials(_Mismatch(table, expected, table[~given.isin(wanted)], origin, folder), notes)
    return table.iloc[given.get_indexer(wanted)].reset_index(drop=True), expected


def _test_part(table: pd.DataFrame, origin: str, notes: list[str]) -> pd.DataFrame:
    if "part" not in table:
        return table
    is_test = text_column(table, "part").str.lower() == "test"
    if not is_test.any():
        raise DataError(f"No row of {origin} has 'test' under 'part'. Give the test trials' predictions.")
    if not is_test.all():
        notes.append(f"Left out of {origin}: {(~is_test).sum()} row(s) whose part is not 'test'.")
    return table[is_test]


def _whole_numbers(table: pd.DataFrame, name: str, origin: str) -> np.ndarray:
    values = finite_numbers(table, name, origin)
    is_wrong = (values != values.round()) | (abs(values) > 2**53)
    if is_wrong.any():
        raise DataError(f"{origin} has {values[is_wrong][0]:g} under '{name}', which takes whole numbers.")
    return values.astype(np.int64)


def _with_shared_seeds(
    table: pd.DataFrame, origin: str, folder: ModelScores, notes: list[str]
) -> pd.DataFrame:
    if "seed" not in table:
        notes.append(f"{origin} has no 'seed' column, so it is read as seed 0.")
        return table.assign(seed=0)
    table = table.assign(seed=_whole_numbers(table, "seed", origin))
    seeds = folder.table(layout.PROBABILITIES).seed.unique()
    is_shared = table.seed.isin(seeds)
    others = listed(table.seed[~is_shared].unique(), _MAX_NAMED)
    if not is_shared.any():
        raise DataError(
            f"{origin} has seed {others}, and {folder.name} has {listed(seeds, _MAX_NAMED)}. The seed says "
            f"which split was used. {_USE_SPLITS}"
        )
    if others:
        notes.append(f"Left out of {origin}, because {folder.name} has no such seed: {others}.")
    return table[is_shared]


def _fold_names(table: pd.DataFrame, expected: pd.DataFrame, origin: str, notes: list[str]) -> pd.Series:
    """Return each row's fold as the work folder names it. A wrong guess fails the check of the trials."""
    folds = list(expected.fold.unique())
    column = text_column(table, "fold")
    given = list(column.unique())
    if len(folds) == 1 and len(given) == 1:  # tools differ in what they call a single fold
        return pd.Series(folds[0], index=table.index)
    if "fold" not in table:
        raise DataError(f"{origin} needs a 'fold' column: the folds are {listed(folds, _MAX_NAMED)}.")
    by_name = match_names(given, folds)
    if len(by_name) == len(given):
        return column.map(by_name)
    for first in (0, 1):
        by_position = match_names(given, [str(first + k) for k in range(len(folds))])
        if len(by_position) == len(given) == len(folds):
            notes.append(
                f"The folds of {origin} are read as positions: {first} is fold {folds[0]}, and so on."
            )
            return column.map({name: folds[int(k) - first] for name, k in by_position.items()})
    unknown = listed([name or "an empty cell" for name in given if name not in by_name], _MAX_NAMED)
    raise DataError(
        f"Unknown fold in {origin}: {unknown}. The folds are {listed(folds, _MAX_NAMED)}. {_USE_SPLITS}"
    )


@dataclasses.dataclass(frozen=True)
class _Mismatch:
    """A table's rows, the folder's test rows for the same seeds, and the table's rows beyond those."""

    table: pd.DataFrame
    expected: pd.DataFrame
    extra: pd.DataFrame
    origin: str
    folder: ModelScores

    def missing(self, first_trial: int = 0) -> pd.DataFrame:
        """Return the test rows that the table lacks, if it counts its trials from `first_trial`."""
        given = pd.MultiIndex.from_frame(self.table[_KEYS].assign(trial=self.table.trial - first_trial))
        return self.expected[~pd.MultiIndex.from_frame(self.expected[_KEYS]).isin(given)]


def _check_trials(rows: _Mismatch, notes: list[str]) -> None:
    """Refuse anything but all test trials, with or without the training trials of every run."""
    origin, extra, missing = rows.origin, rows.extra, rows.missing()
    if extra.empty and missing.empty:
        return
    if len(extra) and rows.table.trial.min() > 0 and rows.missing(first_trial=1).empty:
        raise DataError(
            f"The trials of {origin} seem to be counted from 1, and jeeg counts from 0: subtract 1. If they "
            "are not, give the rows of the test trials alone."
        )
    n_trials = rows.folder.manifest["data"]["n_trials"]
    unknown = extra[~extra.trial.between(0, n_trials - 1)]
    if len(unknown):
        raise DataError(
            f"{origin} has trial {unknown.trial.iloc[0]}, but those of {rows.folder.name} are 0 to "
            f"{n_trials - 1}. Use the same data and windows. {_USE_SPLITS}"
        )
    if len(extra) and (len(missing) or not _are_training_trials(rows)):
        problem = ". Leave such rows out"
        if len(missing):
            problem = f", and lacks {len(missing)} that it does. Use its folds, and its numbers of the trials"
        raise DataError(
            f"{origin} has {len(extra)} trial(s) that {rows.folder.name} does not test in that run, such as "
            f"{_first_row(extra)}{problem}. {_USE_SPLITS}"
        )
    if len(missing):
        raise DataError(
            f"{origin} lacks {len(missing)} of {len(rows.expected)} test trials, such as "
            f"{_first_row(missing)}. A seed needs every test trial of every fold. {_USE_SPLITS}"
        )
    notes.append(f"Left out of {origin}: {len(extra)} row(s) of trials that their run does not test.")


def _are_training_trials(rows: _Mismatch) -> bool:
    """Tell whether every run has about as many further rows as it has training trials, or more."""
    results = rows.folder.results
    if "part" in rows.table or "n_train" not in results:
        return False
    n_train = results.n_train.groupby([results.seed.astype(int), results.fold]).first()
    n_train = n_train[n_train.index.get_level_values("seed").isin(rows.table.seed)]
    n_extra = rows.extra.groupby(["seed", "fold"]).size().reindex(n_train.index, fill_value=0)
    return bool((n_extra >= _MIN_TRAINING_SHARE * n_train).all())


def _first_row(rows: pd.DataFrame) -> str:
    return ", ".join(f"{key} {rows[key].iloc[0]}" for key in _KEYS)


def _other_trials_error(origin: str, column: str, rows: pd.DataFrame) -> DataError:
    return DataError(
        f"The column '{column}' of {origin} differs from the work folder's in {len(rows)} row(s), such as "
        f"{_first_row(rows)}, so these may be other trials. 'jeeg splits --save-trials' writes the same ones."
    )


def _check_subjects(table: pd.DataFrame, expected: pd.DataFrame, origin: str) -> None:
    """A `subject` column may spell the names otherwise, but must group the trials as the folder does."""
    if "subject" in table:
        usual = expected.subject.groupby(text_column(table, "subject")).transform("first")
        if (usual != expected.subject).any():
            raise _other_trials_error(origin, "subject", expected[usual != expected.subject])


def _class_outputs(
    table: pd.DataFrame, expected: pd.DataFrame, origin: str, target: Target, notes: list[str]
) -> dict[str, np.ndarray]:
    classes = target.names
    if probability_columns(table):
        outputs = prediction_tables.read_probabilities(table, origin, classes, notes)
        decisions = outputs.argmax(axis=1)
        if (
            "prediction" in table
            and _differs_from(text_column(table, "prediction"), decisions, classes).any()
        ):
            notes.append(f"The column 'prediction' of {origin} is not used: the most probable class counts.")
    else:
        outputs = prediction_tables.read_classes(table, origin, classes, notes)

    y = pd.Index(classes).get_indexer(expected.label)
    for column in table.columns.intersection(["label", "true_label"]):
        differs = _differs_from(text_column(table, column), y, classes)
        # `jeeg predict` writes the predicted class under `label`.
        is_predicted = not _differs_from(text_column(table, column), outputs.argmax(axis=1), classes).any()
        if differs.any() and not (column == "label" and is_predicted):
            raise _other_trials_error(origin, column, expected[differs])
    return target.output_columns(outputs)


def _differs_from(labels: pd.Series, y: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Return the (row,) mask of labels that are not class `y`, read as names or as indices."""
    masks = []
    for spellings in (list(classes), [str(k) for k in range(len(classes))]):
        spelt = labels.map(match_names(list(labels.unique()), spellings))
        masks.append(spelt.to_numpy(object) != np.array(spellings, object)[y])
    return min(masks, key=np.count_nonzero)


def _number_outputs(
    table: pd.DataFrame, expected: pd.DataFrame, origin: str, target: Target, notes: list[str]
) -> dict[str, np.ndarray]:
    if "prediction" not in table:
        raise DataError(f"The work folder predicts a number, so {origin} needs a 'prediction' column.")
    predicted = finite_numbers(table, "prediction", origin)
    true = expected.target.to_numpy(float)
    if "target" in table:
        differs = abs(number_column(table, "target", origin) - true) > _TARGET_TOLERANCE * true.std()
        if differs.any():
            raise _other_trials_error(origin, "target", expected[differs])
    if abs(predicted.mean() - true.mean()) > _MAX_USUAL_BIAS * true.std():
        notes.append(
            f"The predictions of {origin} average {predicted.mean():.3g}, and the targets {true.mean():.3g}. "
            "If the target was standardised for training, undo that."
        )
    return {"prediction": predicted}


# For each target type, the function that returns a table's outputs as columns of probabilities.csv.
_READERS: dict[type[Target], Callable[..., dict[str, np.ndarray]]] = {
    Classification: _class_outputs,
    Regression: _number_outputs,
}
