"""One config, one work folder."""

import dataclasses
import hashlib
import json
import logging
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files, splits
from jeeg.config import default_config, flatten
from jeeg.config.settings import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.data.preprocessing.merging import RatesDifferError
from jeeg.errors import ConfigError, DataError, suggest
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import trial_hashes
from jeeg.report.progress import notebook_bar
from jeeg.runs import permutations, scoring, stages
from jeeg.runs import workdir as folders
from jeeg.runs.provenance import check_data
from jeeg.runs.results import read_workdir
from jeeg.runs.store import Store
from jeeg.runs.timing import timed
from jeeg.stats.audit import WARNING, Finding, audit
from jeeg.stats.chance import chance_doubt
from jeeg.stats.metrics import METRICS
from jeeg.training import distributed
from jeeg.training.task import Progress
from jeeg.trials import Trials

log = logging.getLogger("jeeg")


def run(
    config: Any,
    workdir: str | Path | None = None,
    *,
    trials: Trials | None = None,
    progress: Progress | None = None,
    report: bool = True,
) -> pd.DataFrame:
    """Train and score every seed and fold of a config, and return the rows of results.csv.

    A folder that holds the same job is resumed, extended to more seeds, or, if it is finished, only read.

    Args:
        config: A ConfigDict, or a config's name or path.
        workdir: Where to keep the results; by default a folder under `runs/` that is named after the config.
        trials: Prepared trials, to use in place of `data.source`.
        progress: Called now and then with the share of the work that is done and a few words. Without
            it, a notebook shows a bar.
        report: Whether to write report.html.
    """
    config = resolve(config)
    folder = Path(workdir).expanduser() if workdir else default_workdir(config, trials)
    with nullcontext(progress) if progress else notebook_bar(config.model) as listener:
        return run_on(config, Dataset(config.data, trials), folder, listener, report)


@distributed.together()
def run_on(
    config: Config, data: Dataset, folder: Path, progress: Progress | None = None, report: bool = True
) -> pd.DataFrame:
    """Do what `run` does, on a dataset that other configs may share."""
    config, data = _at_one_rate(folders.as_begun(folder, config), data)
    folders.check_config(folder, config)  # before the data, which may take long to read
    check_trainable(data.trials)
    _check_task(config, data.trials)
    runs = splits.make_runs(data.trials, config.split, range(config.seeds))
    manifest = folders.manifest(config, data, _method(config, data.trials, runs))
    store = Store(folder / "checkpoints")

    _check(folder, config, manifest, data)
    permuted = len(permutations.done(folder)) >= config.split.permutations
    if distributed.all_agree(permuted and _is_finished(folder, store, runs, report)):
        log.info(f"{folder} is finished, so nothing is trained.")
    else:
        with folders.hold(folder):
            seeds = _check(folder, config, manifest, data)  # again: another job may have ended
            if distributed.is_leader() and not (folder / "results.csv").exists():
                folders.write_manifest(folder, manifest)
            distributed.wait()  # checkpoints without a config.json would look like another's work
            if distributed.is_leader():
                _audit(folder, data.trials, runs)
            with timed(folder, store, runs, progress) as watched:
                stages.fit_and_store(config, data, runs, store, watched)
            if distributed.is_leader():
                permutations.permute(config, data, folder, progress)
                manifest["config"]["seeds"] = seeds
                more = splits.make_runs(data.trials, config.split, range(config.seeds, seeds))
                _publish(folder, manifest, data, store, runs + more, report)
            distributed.all_agree(True)
    results = files.read_csv(folder / "results.csv")
    return results[results.seed < config.seeds].reset_index(drop=True)


def _at_one_rate(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """Datasets that are to be held out in turn are brought to the lowest of their rates."""
    if not splits.get_protocol(config.split.protocol).holds_out_datasets or config.data.resample:
        return config, data
    try:
        len(data.trials)
    except RatesDifferError as error:
        log.info(f"The datasets differ in rate, so are resampled to {error.lowest:g} Hz (data.resample).")
        config = dataclasses.replace(config, data=dataclasses.replace(config.data, resample=error.lowest))
        return config, Dataset(config.data)
    return config, data


def _check_task(config: Config, trials: Trials) -> None:
    numbers = pd.to_numeric(pd.Series(trials.classes), errors="coerce")
    if len(numbers) > max(20, len(trials) / 2) and numbers.notna().all():
        raise DataError(
            f"The {len(trials)} trials have {len(numbers)} different numbers as their classes. To predict a "
            "number, name its variable or column with data.target, as in data.target=y."
        )
    if config.data.target and not trials.has_target:
        raise ConfigError(
            "data.target is set, but the trials have none. Pass target= to jeeg.load or Trials."
        )
    if config.data.windows and not trials.are_windows:
        raise ConfigError("data.windows is set, but the trials are not cut so. Pass windows= to jeeg.load.")


def default_workdir(config: Config, trials: Trials | None = None) -> Path:
    """Name a folder after the model and the data, with a hash so that another config gets another folder."""
    defaults = flatten(resolve(default_config()))
    changed = {k: v for k, v in folders.identity(config).items() if k not in defaults or defaults[k] != v}
    source = config.data.source if trials is None else trials.fingerprint()
    digest = hashlib.sha256(json.dumps([changed, source], sort_keys=True).encode()).hexdigest()[:6]
    name = re.sub(r"[\W_]+", "_", Path(config.data.source).stem if trials is None else trials.name).strip("_")
    return Path("runs") / f"{config.model}-{name[:40] or 'data'}-{digest}"


def validation_score(config: Config, data: Dataset, metric: str = "accuracy") -> float:
    """Return a config's mean score on its validation trials, or NaN if a run fails. Nothing is stored."""
    if metric not in METRICS:
        raise ConfigError(f"Unknown metric '{metric}'. {suggest(metric, METRICS)}")
    if not config.split.validation:
        raise ConfigError("There are no validation trials to score: set split.validation above 0.")
    check_trainable(trials := data.trials)
    apart = make_learner(config).has_epochs
    runs = [
        dataclasses.replace(
            run, fold=splits.Fold(f.name, f.train, f.valid if apart else f.valid[:0], f.valid)
        )
        for run in splits.make_runs(trials, config.split, range(config.seeds))
        for f in [run.fold]
    ]
    rows = scoring.score_fits(scoring.truth_of(trials), stages.fit_in_memory(config, data, runs))
    if metric not in rows:
        raise ConfigError(
            f"These runs have no {metric}. Choose from: {', '.join(rows.columns.intersection(METRICS))}."
        )
    return np.nan if (rows.status == "failed").any() else float(rows[metric].mean())


def _method(config: Config, trials: Trials, runs: list[splits.Run]) -> dict[str, Any]:
    tests = {run.fold.name: run.fold.test.tolist() for run in runs if run.seed == 0}
    return {
        "split": splits.describe(trials, config.split),
        "selection": stages.describe(config),
        "split_fingerprint": hashlib.sha256(json.dumps(tests).encode()).hexdigest()[:16],
        "folds": list(tests),
    }


def _check(folder: Path, config: Config, manifest: dict[str, Any], data: Dataset) -> int:
    """Refuse a folder that was made for something else. Returns how many seeds its tables are to hold."""
    if stored := folders.check_config(folder, config):
        check_data(folder, stored, manifest, data)
        if (folder / "results.csv").exists():
            return int(max(config.seeds, stored["config"]["seeds"]))
    return config.seeds


def _audit(folder: Path, trials: Trials, runs: list[splits.Run]) -> None:
    findings = audit(trials, [run.fold for run in runs if run.seed == 0], trial_hashes(trials))
    files.write_csv(folder / "audit.csv", findings)
    for finding in findings.itertuples():
        log.log(
            logging.WARNING if finding.severity == WARNING else logging.INFO,
            f"Audit, {finding.check}: {finding.message}",
        )


def _is_finished(folder: Path, store: Store, runs: list[splits.Run], report: bool) -> bool:
    if not all((folder / name).exists() for name in [*scoring.TABLES, *["report.html"] * report]):
        return False
    stored = folders.read_manifest(folder)
    trained = stored["config"]["seeds"] > runs[-1].seed and all(
        store.is_finished(r.seed, r.number) for r in runs
    )
    return trained and not scoring.cut_off(folder, stored)


def _publish(
    folder: Path,
    manifest: dict[str, Any],
    data: Dataset,
    store: Store,
    runs: list[splits.Run],
    report: bool,
) -> None:
    (folder / "report.html").unlink(missing_ok=True)  # so that a kill never leaves one of fewer seeds
    scoring.write_tables(
        folder,
        manifest,
        scoring.truth_of(data.trials),
        ((r.seed, store.load(r.seed, r.number)) for r in runs),
    )
    folders.write_manifest(folder, manifest)
    entry = read_workdir(folder)
    if doubt := chance_doubt(entry):
        rows = [*entry.table("audit.csv").itertuples(index=False), Finding("chance", WARNING, doubt)]
        files.write_csv(folder / "audit.csv", pd.DataFrame(rows, columns=list(Finding._fields)))
    if report or (store.folder(runs[0].seed, runs[0].number) / "members.json").exists():
        from jeeg.runs.reporting import what_was_learnt, write_run_report

        learnt = what_was_learnt(folder, data, runs, pictures=report)
        if learnt.remarks:
            manifest["method"]["remarks"] = learnt.remarks
            folders.write_manifest(folder, manifest)
        if report:
            write_run_report(folder, learnt.sections)
