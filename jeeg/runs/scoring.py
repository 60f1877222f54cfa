"""Score finished runs, and write a work folder's results.csv, history.csv and probabilities.csv."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config
from jeeg.errors import WorkdirError
from jeeg.learners.base import Fit
from jeeg.runs import layout
from jeeg.runs.score_tables import read_score_table
from jeeg.runs.store import Store, StoredRun
from jeeg.splits.design import make_design
from jeeg.stats.aggregation import score_parents
from jeeg.stats.metrics import score_test_set
from jeeg.stats.regression import subject_contributions
from jeeg.stats.target_scoring import get_scoring, scoring_of_table
from jeeg.training.task import HISTORY_COLUMNS, Outcome
from jeeg.trials import Trials, natural_order

log = logging.getLogger("jeeg")

TABLES = (layout.RESULTS, layout.HISTORY, layout.PROBABILITIES)

_ACROSS_SUBJECTS_NOTE = (
    "each subject has one value, so r2 and Pearson's r are this subject's share of those over all subjects"
)

_Row: TypeAlias = dict[str, Any]


class _FinishedRun(NamedTuple):
    """What scoring needs of a run. `test` holds the indices of its test trials."""

    seed: int
    test: np.ndarray
    outcome: Outcome


def ground_truth(trials: Trials, config: Config) -> pd.DataFrame:
    """Return all that scoring needs to know about the trials, without their signals.

    Returns:
        A row for each trial: `subject`, `session`, `label`, `group` (the trials that are resampled as one),
        either `y` (the class index) or `target`, and for windows `whole` (what they were cut from).
    """
    columns = {
        "subject": trials.subject,
        "session": trials.session,
        "label": trials.labels,
        "group": make_design(trials, config.split).unit_ids,
        get_scoring(trials.target_type).y_name: trials.outcome,
    }
    if trials.are_windows:
        columns["whole"] = trials.whole
    return pd.DataFrame(columns).rename_axis("trial")


def score_fits(truth: pd.DataFrame, fits: Iterable[Fit]) -> pd.DataFrame:
    """Score runs that are not stored, given the `ground_truth`. Returns a row for each run and subject."""
    runs = [_FinishedRun(fit.run.seed, fit.run.fold.test, fit.outcome) for fit in fits]
    return pd.DataFrame([row for rows in _score_runs(truth, runs) for row in rows])


def _score_runs(truth: pd.DataFrame, runs: Sequence[_FinishedRun]) -> list[list[_Row]]:
    """Return a list for each run, with a row of scores for each of its test subjects."""
    rows_by_run = [_score_run(truth.loc[run.test], run.outcome) for run in runs]
    for seed in {run.seed for run in runs}:
        of_seed = [i for i, run in enumerate(runs) if run.seed == seed]
        contributions = _score_across_subjects(truth, [runs[i] for i in of_seed])
        if contributions is not None:
            for row in itertools.chain.from_iterable(rows_by_run[i] for i in of_seed):
                row.update(contributions.loc[row["subject"]], note=_ACROSS_SUBJECTS_NOTE)
    return rows_by_run


def _score_run(test_truth: pd.DataFrame, outcome: Outcome) -> list[_Row]:
    """Score each test subject of a run. If several epochs were tested, their scores are averaged."""
    scoring = scoring_of_table(test_truth)
    subjects = test_truth.subject.to_numpy(str)
    y = test_truth[scoring.y_name].to_numpy()
    outputs_by_epoch = [scoring.outputs(outputs, outcome.baseline) for outputs in outcome.probabilities]

    rows = []
    for subject in natural_order(np.unique(subjects)):
        mask = subjects == subject
        epochs = [score_test_set(scoring.target_type, y[mask], outputs[mask]) for outputs in outputs_by_epoch]
        columns = [column for column in epochs[0] if column != "note"]
        notes = [outcome.failure or epochs[-1]["note"]]
        if len(epochs) > 1:
            notes.append(f"mean of the last {len(epochs)} epochs")
        rows.append(
            {
                "subject": subject,
                "n_test": int(mask.sum()),
                **{column: float(np.mean([scores[column] for scores in epochs])) for column in columns},
                "n_train": outcome.n_train,
                "status": "failed" if outcome.failure else "ok",
                "note": "; ".join(note for note in notes if note),
            }
        )
    return rows


def _score_across_subjects(truth: pd.DataFrame, runs: Sequence[_FinishedRun]) -> pd.DataFrame | None:
    """Return `subject_contributions` over one seed's runs for a target such as an age, and else None."""
    if any(run.outcome.failure for run in runs):
        return None
    scoring = scoring_of_table(truth)
    test_truth = truth.loc[np.concatenate([run.test for run in runs])]
    subject = test_truth.subject.to_numpy(str)
    y = test_truth[scoring.y_name].to_numpy()
    if not scoring.scores_across_subjects(subject, y):
        return None
    outputs = [scoring.outputs(run.outcome.probabilities[-1], run.outcome.baseline) for run in runs]
    return subject_contributions(subject, y, np.concatenate(outputs))


def write_tables(
    folder: Path, manifest: Mapping[str, Any], truth: pd.DataFrame, records: Iterable[tuple[int, StoredRun]]
) -> None:
    """Write the tables of a work folder. results.csv comes last, so that it marks a finished folder.

    Args:
        folder: The work folder.
        manifest: Its config.json.
        truth: From `ground_truth`.
        records: The seed and the stored record of each run.
    """
    config, data = manifest["config"], manifest["data"]
    leading_columns = {"model": config["model"]["name"], "dataset": data["name"]}
    trailing_columns = {
        "protocol": config["split"]["protocol"],
        "simulated": data["simulated"],
        "aligned": data["aligned"],
        "data_fingerprint": data["fingerprint"],
        "split_fingerprint": manifest["method"]["split_fingerprint"],
    }

    def write_results(name: str, rows: Iterable[_Row]) -> None:
        files.write_csv(
            folder / name, pd.DataFrame([leading_columns | row | trailing_columns for row in rows])
        )

    records = list(records)
    runs = [_FinishedRun(seed, record.test, record.outcome) for seed, record in records]
    results = []
    for (seed, record), rows in zip(records, _score_runs(truth, runs), strict=True):
        results += [{"seed": seed, "fold": record.fold, **row} for row in rows]
    predictions = pd.concat(
        [_prediction_table(truth, seed, record, data["classes"]) for seed, record in records],
        ignore_index=True,
    )

    files.write_csv(folder / layout.HISTORY, _history_table(records))
    files.write_csv(folder / layout.PROBABILITIES, predictions)
    parent_results = score_parents(predictions)
    if len(parent_results):
        write_results(layout.AGGREGATED_RESULTS, parent_results.to_dict("records"))
    write_results(layout.RESULTS, results)


def _history_table(records: Sequence[tuple[int, StoredRun]]) -> pd.DataFrame:
    rows = [
        (seed, record.fold, epoch, *values)
        for seed, record in records
        for epoch, values in enumerate(record.outcome.history, start=1)
    ]
    return pd.DataFrame(rows, columns=["seed", "fold", "epoch", *HISTORY_COLUMNS])


def _prediction_table(
    truth: pd.DataFrame, seed: int, record: StoredRun, classes: Sequence[str]
) -> pd.DataFrame:
    """Return one run's rows of probabilities.csv, with the outputs of its last tested epoch."""
    scoring = scoring_of_table(truth)
    test_truth = truth.loc[record.test].reset_index()
    outputs = scoring.outputs(record.outcome.probabilities[-1], record.outcome.baseline)
    return pd.DataFrame(
        {
            "seed": seed,
            "fold": record.fold,
            **{name: test_truth[name].to_numpy() for name in ("trial", "subject", "session", "label")},
            **scoring.to_columns(test_truth[scoring.y_name].to_numpy(), outputs, classes),
            **{name: test_truth[name].to_numpy() for name in ("group", "whole") if name in test_truth},
        }
    )


def is_up_to_date(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Tell whether a folder's tables are whole, and were scored as the `current` manifest asks."""
    same_keys = stored["config"].get("score") == current["config"]["score"]
    same_design = stored["method"].get("design") == current["method"]["design"]
    return same_keys and same_design and not truncated_tables(folder, stored)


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
    # Rebuild the `ground_truth` of the test trials.
    truth = files.read_csv(folder / layout.PROBABILITIES).drop_duplicates("trial").set_index("trial")
    truth["y"] = pd.Index(manifest["data"]["classes"]).get_indexer(truth.label)
    if "group" not in truth:  # an older folder
        truth["group"] = truth.index
    write_tables(folder, manifest, truth, _load_records(folder, manifest))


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
    except (OSError, ValueError):
        return None


def _count_test_trials(results: pd.DataFrame) -> float:
    return float(pd.to_numeric(results.n_test, errors="coerce").sum()) if "n_test" in results else 0.0
