"""Score finished runs, and write a work folder's results.csv, history.csv and probabilities.csv."""

import dataclasses
import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config.settings import Config, ScoreSettings
from jeeg.errors import WorkdirError, is_system_error
from jeeg.learners.base import Fit
from jeeg.runs import layout, stored_metrics
from jeeg.runs.score_tables import read_score_table
from jeeg.runs.store import Store, StoredRun
from jeeg.splits.design import make_design
from jeeg.stats.aggregation import score_parents
from jeeg.stats.custom_metrics import registered_metrics, warn_of_unsuited_metrics
from jeeg.stats.levels import scoring_level
from jeeg.stats.metrics import ScoringContext
from jeeg.stats.predictions import predictions_from_table
from jeeg.stats.results_table import score_predictions
from jeeg.stats.target_scoring import get_scoring
from jeeg.targets import from_output_names
from jeeg.training.task import HISTORY_COLUMNS, Outcome
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

TABLES = (layout.RESULTS, layout.HISTORY, layout.PROBABILITIES)

# The columns that results.csv has always had keep their places. Any others follow them.
_FIRST_COLUMNS = [
    "model", "dataset", "seed", "fold", "subject", "n_test",
    "accuracy", "balanced_accuracy", "kappa", "f1_weighted", "roc_auc", "r2", "mae", "pearson_r",
    "mae_baseline", "n_train", "status", "note",
    "protocol", "simulated", "aligned", "data_fingerprint", "split_fingerprint",
]  # fmt: skip
_ORIGIN_COLUMNS = ("group", "whole", "recording", "onset", "event")


class GroundTruth(NamedTuple):
    """All that scoring needs to know about the trials, without their signals.

    Attributes:
        table: A row for each trial: `subject`, `session`, `label`, `group` (the design's independent unit),
            either `y` (the class index) or `target`, where the trial comes from, and for windows `whole`.
        context: The target and the `score.*` keys.
        label_level: That of the design, or None for a work folder that has stored none.
    """

    table: pd.DataFrame
    context: ScoringContext
    label_level: str | None


class _FinishedRun(NamedTuple):
    """What scoring needs of a run. `test` holds the indices of its test trials."""

    seed: int
    fold: str
    test: np.ndarray
    outcome: Outcome


def ground_truth(trials: Trials, config: Config) -> GroundTruth:
    """Describe the trials for scoring, under a config's `split.*` and `score.*` keys."""
    design = make_design(trials, config.split)
    columns = {
        "subject": trials.subject,
        "session": trials.session,
        "label": trials.labels,
        "group": design.unit_ids,
        get_scoring(trials.target_type).y_name: trials.outcome,
        "recording": trials.recording,
        "onset": trials.onset,
        "event": trials.event,
    }
    if trials.are_windows:
        columns["whole"] = trials.whole
    context = ScoringContext(trials.target_type, **dataclasses.asdict(config.score))
    return GroundTruth(pd.DataFrame(columns).rename_axis("trial"), context, design.label_level)


def score_fits(truth: GroundTruth, fits: Iterable[Fit]) -> pd.DataFrame:
    """Score runs that are not stored. Returns a row for each run and subject."""
    runs = [_FinishedRun(fit.run.seed, fit.run.fold.name, fit.run.fold.test, fit.outcome) for fit in fits]
    return _score_runs(truth, runs)


def _score_runs(truth: GroundTruth, runs: Sequence[_FinishedRun]) -> pd.DataFrame:
    """Return a row for each run and test subject. The scores of several tested epochs are averaged."""
    n_epochs = max(len(run.outcome.probabilities) for run in runs)
    tables = [_prediction_table(truth, runs, epoch) for epoch in range(-n_epochs, 0)]
    scoring = get_scoring(truth.context.target)
    level = scoring_level(predictions_from_table(tables[-1]), scoring, truth.label_level)
    by_epoch = [score_predictions(table, truth.context, level) for table in tables]

    rows = by_epoch[-1]
    if n_epochs > 1:
        scores = rows.select_dtypes(float).columns
        rows[scores] = np.mean([epoch[scores] for epoch in by_epoch], axis=0)
    outcome_of = {(run.seed, run.fold): run.outcome for run in runs}
    outcomes = [outcome_of[key] for key in zip(rows.seed, rows.fold, strict=True)]
    return rows.assign(
        n_train=[outcome.n_train for outcome in outcomes],
        status=["failed" if outcome.failure else "ok" for outcome in outcomes],
        note=[_note(outcome, note) for outcome, note in zip(outcomes, rows.note, strict=True)],
    )


def _note(outcome: Outcome, note_on_scores: str) -> str:
    notes = [outcome.failure or note_on_scores, outcome.caveat]
    if len(outcome.probabilities) > 1:
        notes.append(f"mean of the last {len(outcome.probabilities)} epochs")
    return "; ".join(note for note in notes if note)


def write_tables(
    folder: Path, manifest: Mapping[str, Any], truth: GroundTruth, records: Iterable[tuple[int, StoredRun]]
) -> None:
    """Write the tables of a work folder. results.csv comes last, so that it marks a finished folder.

    Args:
        folder: The work folder.
        manifest: Its config.json.
        truth: From `ground_truth`.
        records: The seed and the stored record of each run.
    """
    config, data = manifest["config"], manifest["data"]
    job_columns = {
        "model": config["model"]["name"],
        "dataset": data["name"],
        "protocol": config["split"]["protocol"],
        "simulated": data["simulated"],
        "aligned": data["aligned"],
        "data_fingerprint": data["fingerprint"],
        "split_fingerprint": manifest["method"]["split_fingerprint"],
    }

    def write_results(name: str, rows: pd.DataFrame) -> None:
        rows = rows.assign(**job_columns)
        first = [column for column in _FIRST_COLUMNS if column in rows]
        files.write_csv(folder / name, rows[first + [column for column in rows if column not in first]])

    records = list(records)
    runs = [_FinishedRun(seed, record.fold, record.test, record.outcome) for seed, record in records]
    predictions = _prediction_table(truth, runs)
    files.write_csv(folder / layout.HISTORY, _history_table(records))
    if any(len(record.outcome.pretraining_loss) for _, record in records):
        files.write_csv(folder / layout.PRETRAINING, _pretraining_table(records))
    files.write_csv(folder / layout.PROBABILITIES, predictions)
    parent_results = score_parents(predictions, truth.context, truth.label_level)
    if len(parent_results):
        write_results(layout.AGGREGATED_RESULTS, parent_results)
    results = _score_runs(truth, runs)
    warn_of_unsuited_metrics(truth.context.target)
    if registered_metrics(truth.context):
        _warn_of_failed_metrics(results, truth.context)
        as_stored = files.read_csv(folder / layout.PROBABILITIES)
        stored_metrics.write_metrics(folder, as_stored, truth.context, results.level.iloc[0])
    else:
        (folder / stored_metrics.FILE_NAME).unlink(missing_ok=True)
    write_results(layout.RESULTS, results)


def _warn_of_failed_metrics(results: pd.DataFrame, context: ScoringContext) -> None:
    for name, metric in registered_metrics(context).items():
        n_missing = results[name][results.status == "ok"].isna().sum()
        if n_missing:
            cause = next(reversed(metric.user_score.errors), "it returned NaN or infinity")
            log.warning(f"{n_missing} of {len(results)} rows of results have no {name}: {cause}.")


def _history_table(records: Sequence[tuple[int, StoredRun]]) -> pd.DataFrame:
    rows = [
        (seed, record.fold, epoch, *values)
        for seed, record in records
        for epoch, values in enumerate(record.outcome.history, start=1)
    ]
    table = pd.DataFrame(rows, columns=["seed", "fold", "epoch", *HISTORY_COLUMNS])
    outcomes = [record.outcome for _, record in records]
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.terms):
        by_run = [outcome.terms.get(name, np.full(len(outcome.history), np.nan)) for outcome in outcomes]
        table[name] = np.concatenate(by_run)
    return table


def _pretraining_table(records: Sequence[tuple[int, StoredRun]]) -> pd.DataFrame:
    rows = [
        (seed, record.fold, epoch, loss)
        for seed, record in records
        for epoch, loss in enumerate(record.outcome.pretraining_loss, start=1)
    ]
    return pd.DataFrame(rows, columns=["seed", "fold", "epoch", "loss"])


def _prediction_table(truth: GroundTruth, runs: Sequence[_FinishedRun], epoch: int = -1) -> pd.DataFrame:
    """Return probabilities.csv, with the outputs of a tested epoch that is counted back from the last."""
    scoring = get_scoring(truth.context.target)
    tested = truth.table.loc[np.concatenate([run.test for run in runs])].reset_index()
    outputs = []
    for run in runs:
        by_epoch = run.outcome.probabilities  # a failed run has one, however many the others have
        outputs.append(scoring.outputs(by_epoch[max(epoch, -len(by_epoch))], run.outcome.baseline))
    sizes = [len(run.test) for run in runs]
    y = tested[scoring.y_name].to_numpy()
    return pd.DataFrame(
        {
            "seed": np.repeat([run.seed for run in runs], sizes),
            "fold": np.repeat([run.fold for run in runs], sizes),
            **{name: tested[name].to_numpy() for name in ("trial", "subject", "session", "label")},
            **scoring.to_columns(y, np.concatenate(outputs), truth.context.target.names),
            **{name: tested[name].to_numpy() for name in _ORIGIN_COLUMNS if name in tested},
        }
    )


def is_up_to_date(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Tell whether a folder's tables are whole, and were scored as the `current` manifest asks."""
    if stored["config"].get("score", dataclasses.asdict(ScoreSettings())) != current["config"]["score"]:
        return False
    # A folder from before designs were stored took its labels to vary from trial to trial.
    if (stored_label_level(stored) or "trial") != stored_label_level(current):
        return False
    return not truncated_tables(folder, stored) and not _has_outdated_metrics(folder, stored)


def _has_outdated_metrics(folder: Path, manifest: Mapping[str, Any]) -> bool:
    """Tell whether the registered metrics now give other scores than those in results.csv.

    The scores themselves are compared, since a change can be anywhere in the code that a function calls.
    """
    context = _stored_context(manifest)
    names = list(registered_metrics(context))
    rows = score_stored_runs(folder, manifest) if names else None
    if rows is None:
        return False
    stored = read_score_table(folder / layout.RESULTS).reindex(columns=names)
    scores = stored.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    is_same = len(scores) == len(rows) and np.allclose(scores, rows[names], 1e-9, atol=0, equal_nan=True)
    return not (is_same and stored_metrics.has_current_definitions(folder, context))


def score_stored_runs(folder: Path, manifest: Mapping[str, Any]) -> pd.DataFrame | None:
    """Score a work folder's runs again, with every tested epoch. Return None if a run is missing."""
    records = _load_records(folder, manifest)
    if not records:
        return None
    runs = [_FinishedRun(seed, record.fold, record.test, record.outcome) for seed, record in records]
    return _score_runs(_stored_truth(folder, manifest), runs)


def update_registered_scores(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Rewrite a finished work folder's tables if a registered metric is new or has changed."""
    if _has_outdated_metrics(folder, manifest):
        write_tables(folder, manifest, _stored_truth(folder, manifest), _load_records(folder, manifest))


def stored_label_level(manifest: Mapping[str, Any]) -> str | None:
    """Return the level at which a work folder's labels vary, or None if it has stored no design."""
    return manifest.get("method", {}).get("design", {}).get("label_level")


def truncated_tables(folder: Path, manifest: Mapping[str, Any]) -> list[str]:
    """List the tables that are missing or have too few rows for the stored runs.

    The list is empty if any run is missing, since there is then nothing to check the tables against.
    """
    records = _load_records(folder, manifest)
    if not records:
        return []
    n_test_trials = sum(len(record.test) for _, record in records)
    n_epochs = sum(len(record.outcome.history) for _, record in records)

    truncated = []
    results = _read_unless_truncated(folder / layout.RESULTS)
    if results is None or _count_test_trials(results) < n_test_trials:
        truncated.append(layout.RESULTS)
    for name, n_rows in ((layout.HISTORY, n_epochs), (layout.PROBABILITIES, n_test_trials)):
        table = _read_unless_truncated(folder / name)
        if table is None or len(table) < n_rows:
            truncated.append(name)
    return truncated


def repair_tables(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Rewrite truncated tables from the stored runs, with the labels in probabilities.csv.

    Raises:
        WorkdirError: If probabilities.csv itself is truncated, so that the data must be read again.
    """
    truncated = truncated_tables(folder, manifest)
    if not truncated:
        return
    if layout.PROBABILITIES in truncated:
        raise WorkdirError(
            f"{folder / layout.PROBABILITIES} is missing or cut off. Run the training command again: it "
            "trains nothing, and writes the tables from the finished runs."
        )
    log.warning(f"{folder / truncated[0]} was cut off, and is written again from the runs.")
    write_tables(folder, manifest, _stored_truth(folder, manifest), _load_records(folder, manifest))


def _stored_truth(folder: Path, manifest: Mapping[str, Any]) -> GroundTruth:
    """Rebuild the `ground_truth` of the test trials from probabilities.csv."""
    truth = files.read_csv(folder / layout.PROBABILITIES).drop_duplicates("trial").set_index("trial")
    truth["y"] = pd.Index(manifest["data"]["classes"]).get_indexer(truth.label)
    if "group" not in truth:  # an older folder
        truth["group"] = truth.index
    return GroundTruth(truth, _stored_context(manifest), stored_label_level(manifest))


def _stored_context(manifest: Mapping[str, Any]) -> ScoringContext:
    target = from_output_names(manifest["data"]["classes"])
    return ScoringContext(target, **manifest["config"].get("score", {}))


def _load_records(folder: Path, manifest: Mapping[str, Any]) -> list[tuple[int, StoredRun]]:
    """Return the seed and the record of every run, or nothing if any run is missing."""
    store = Store(folder / layout.CHECKPOINTS)
    n_folds = len(manifest.get("method", {}).get("folds", ()))
    runs = list(itertools.product(range(manifest["config"]["seeds"]), range(n_folds)))
    if not all(store.is_finished(seed, fold) for seed, fold in runs):
        return []
    return [(seed, store.load(seed, fold)) for seed, fold in runs]


def _read_unless_truncated(path: Path) -> pd.DataFrame | None:
    """Read a table, or return None if it cannot be read or ends within a line."""
    try:
        if not path.read_bytes().rstrip(b"\0").endswith((b"\n", b"\r")):  # UTF-16 pads a newline with a zero
            return None
        # A spreadsheet may have saved results.csv again, in another encoding or with another separator.
        return read_score_table(path) if path.name == layout.RESULTS else files.read_csv(path)
    except (OSError, ValueError) as error:
        if is_system_error(error):  # the table may be whole
            raise
        return None


def _count_test_trials(results: pd.DataFrame) -> float:
    return float(pd.to_numeric(results.n_test, errors="coerce").sum()) if "n_test" in results else 0.0
