"""Turn finished runs into the tables of a work folder."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.errors import WorkdirError
from jeeg.learners.base import Fit
from jeeg.runs.score_tables import read_table
from jeeg.runs.store import Record, Store
from jeeg.splits.groups import timeline
from jeeg.stats.aggregation import score_wholes
from jeeg.stats.metrics import score
from jeeg.stats.regression import POOLED, is_personal, score_numbers, shares_of_subjects
from jeeg.training.task import HISTORY, Outcome
from jeeg.trials import Trials, natural_order

log = logging.getLogger("jeeg")

_ABOUT = ["trial", "subject", "session", "label"]
TABLES = ("results.csv", "history.csv", "probabilities.csv")


def truth_of(trials: Trials) -> pd.DataFrame:
    """Return all that scoring needs of the trials: a row for each, with no signal."""
    about = {"subject": trials.subject, "session": trials.session, "label": trials.labels, "y": trials.y}
    about["group"] = timeline(trials).resampling_units
    about |= {"target": trials.target} if trials.has_target else {}
    about |= {"whole": trials.whole} if trials.are_windows else {}
    return pd.DataFrame(about).rename_axis("trial")


def score_run(tested: pd.DataFrame, outcome: Outcome) -> list[dict[str, Any]]:
    """Return a row of scores for each subject among a run's test trials, which are rows of `truth_of`."""
    rows, owners, y = [], tested.subject.to_numpy(str), tested.get("target", tested.y).to_numpy()
    numeric = "target" in tested
    for subject in natural_order(np.unique(owners)):
        own = owners == subject
        epochs = [
            score_numbers(y[own], _outputs(outcome, epoch)[own]) if numeric else score(y[own], each[own])
            for epoch, each in enumerate(outcome.probabilities)
        ]
        notes = [outcome.failure or epochs[-1]["note"]]
        if len(epochs) > 1:
            notes.append(f"mean of the last {len(epochs)} epochs")
        rows.append(
            {
                "subject": subject,
                "n_test": int(own.sum()),
                **{
                    metric: float(np.mean([epoch[metric] for epoch in epochs]))
                    for metric in epochs[0]
                    if metric != "note"
                },
                "n_train": outcome.n_train,
                "status": "failed" if outcome.failure else "ok",
                "note": "; ".join(filter(None, notes)),
            }
        )
    return rows


def _outputs(outcome: Outcome, epoch: int = -1) -> np.ndarray:
    predicted = outcome.probabilities[epoch, :, 0]
    return np.c_[predicted, np.full(len(predicted), outcome.baseline)]


def score_runs(
    truth: pd.DataFrame, runs: Sequence[tuple[int, np.ndarray, Outcome]]
) -> list[list[dict[str, Any]]]:
    """Return the rows of each (seed, test trials, outcome). An age, say, is scored over a whole seed."""
    rows = [score_run(truth.loc[test], outcome) for _, test, outcome in runs]
    for seed in {run[0] for run in runs} if "target" in truth else ():
        own = [k for k, run in enumerate(runs) if run[0] == seed]
        tested, outputs = (
            truth.loc[np.concatenate([runs[k][1] for k in own])],
            [_outputs(runs[k][2]) for k in own],
        )
        subject, y = tested.subject.to_numpy(str), tested.target.to_numpy()
        if is_personal(subject, y) and not any(runs[k][2].failure for k in own):
            shares = shares_of_subjects(subject, y, np.concatenate(outputs))
            for row in (row for k in own for row in rows[k]):
                row |= {**shares.loc[row["subject"]], "note": POOLED}
    return rows


def score_fits(truth: pd.DataFrame, fits: Iterable[Fit]) -> pd.DataFrame:
    """Return the rows of runs that are not stored."""
    runs = [(fit.run.seed, fit.run.fold.test, fit.outcome) for fit in fits]
    return pd.DataFrame([row for rows in score_runs(truth, runs) for row in rows])


def write_tables(
    folder: Path, manifest: Mapping[str, Any], truth: pd.DataFrame, records: Iterable[tuple[int, Record]]
) -> None:
    """Write the tables, results.csv last, from each (seed, record)."""
    config, data = manifest["config"], manifest["data"]
    first = {"model": config["model"]["name"], "dataset": data["name"]}
    last = {
        "protocol": config["split"]["protocol"],
        "simulated": data["simulated"],
        "aligned": data["aligned"],
        "data_fingerprint": data["fingerprint"],
        "split_fingerprint": manifest["method"]["split_fingerprint"],
    }
    results, history, predictions = [], [], []
    records = list(records)
    scores = score_runs(truth, [(seed, record.test, record.outcome) for seed, record in records])
    for (seed, record), rows in zip(records, scores, strict=True):
        run, outcome, tested = {"seed": seed, "fold": record.fold}, record.outcome, truth.loc[record.test]
        results += [first | run | row | last for row in rows]
        history += [(*run.values(), epoch, *row) for epoch, row in enumerate(outcome.history, 1)]
        about = {name: column.to_numpy() for name, column in tested.reset_index()[_ABOUT].items()}
        columns = {f"p_{name}": outcome.probabilities[-1, :, k] for k, name in enumerate(data["classes"])}
        if "target" in tested:
            columns = dict(
                zip(
                    ("target", "prediction", "baseline"),
                    (tested.target.to_numpy(), *_outputs(outcome).T),
                    strict=True,
                )
            )
        after = {name: tested[name].to_numpy() for name in ("group", "whole") if name in tested}
        predictions.append(pd.DataFrame(run | about | columns | after))
    files.write_csv(
        folder / "history.csv", pd.DataFrame(history, columns=["seed", "fold", "epoch", *HISTORY])
    )
    files.write_csv(folder / "probabilities.csv", scored := pd.concat(predictions, ignore_index=True))
    if len(wholes := score_wholes(scored)):
        files.write_csv(
            folder / "whole_results.csv",
            pd.DataFrame([first | row | last for row in wholes.to_dict("records")]),
        )
    files.write_csv(folder / "results.csv", pd.DataFrame(results))


def cut_off(folder: Path, manifest: Mapping[str, Any]) -> list[str]:
    """Name the tables that hold less than the folder's runs. Without its runs, a folder is taken as it is."""
    if not (records := _records(folder, manifest)):
        return []
    tested = sum(len(record.test) for _, record in records)
    epochs = sum(len(record.outcome.history) for _, record in records)
    results, history, scored = (_whole_lines(folder / name) for name in TABLES)
    whole = (
        results is not None
        and "n_test" in results
        and pd.to_numeric(results.n_test, "coerce").sum() >= tested,
        history is not None and len(history) >= epochs,
        scored is not None and len(scored) >= tested,
    )
    return [name for name, is_whole in zip(TABLES, whole, strict=True) if not is_whole]


def mend_tables(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Write cut-off tables again without the data, for which probabilities.csv must have kept the labels."""
    if not (damaged := cut_off(folder, manifest)):
        return
    if "probabilities.csv" in damaged:
        raise WorkdirError(
            f"{folder / 'probabilities.csv'} is missing or cut off. Run the training command again: it "
            "trains nothing, and writes the tables from the finished runs."
        )
    log.warning(f"{folder / damaged[0]} was cut off, and is written again from the runs.")
    truth = files.read_csv(folder / "probabilities.csv").drop_duplicates("trial").set_index("trial")
    y = pd.Index(manifest["data"]["classes"]).get_indexer(truth.label)
    write_tables(
        folder, manifest, truth.assign(y=y, group=truth.get("group", truth.index)), _records(folder, manifest)
    )


def _records(folder: Path, manifest: Mapping[str, Any]) -> list[tuple[int, Record]]:
    store, folds = Store(folder / "checkpoints"), manifest.get("method", {}).get("folds", ())
    runs = list(itertools.product(range(manifest["config"]["seeds"]), range(len(folds))))
    whole = all(store.is_finished(*run) for run in runs)
    return [(run[0], store.load(*run)) for run in runs] if whole else []


def _whole_lines(path: Path) -> pd.DataFrame | None:
    """Read a table as a spreadsheet may have saved it again, unless it ends within a line."""
    try:
        ended = path.read_bytes().rstrip(b"\0").endswith((b"\n", b"\r"))
        return (read_table(path) if path.name == "results.csv" else files.read_csv(path)) if ended else None
    except (OSError, ValueError):
        return None
