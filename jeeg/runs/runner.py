"""Train and score one config, and keep the results in one work folder.

`run_on` has the steps of a job in order, and the functions below it follow that order. A *run* is one seed on
one fold, so a job has seeds x folds runs. In a cluster every process executes this code and trains its share
of the runs, and the first process (the leader) writes the tables.
"""

import dataclasses
import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import pandas as pd

from jeeg import files, splits
from jeeg.config import Config
from jeeg.data.dataset import Dataset, check_trainable
from jeeg.data.preprocessing.merging import RatesDifferError
from jeeg.errors import ConfigError, DataError
from jeeg.learners import registry
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import trial_hashes
from jeeg.learners.unused_keys import warn_of_unused_keys
from jeeg.report.progress import notebook_bar
from jeeg.runs import earlier_auto, fitting, layout, permutations, provenance, scoring, user_inputs, workdir
from jeeg.runs.controls import audit_artifacts
from jeeg.runs.leaks import leak_warning
from jeeg.runs.line_noise import score_without_lines
from jeeg.runs.results import read_workdir
from jeeg.runs.store import Store
from jeeg.runs.timing import timed
from jeeg.runs.workdir import Manifest, default_workdir
from jeeg.splits import Run
from jeeg.splits.design import make_design
from jeeg.splits.groups import timeline
from jeeg.splits.protocols import ReleasedSplitSettings
from jeeg.stats.audit import WARNING, Finding, audit
from jeeg.stats.chance import chance_warning
from jeeg.targets import Classification, Regression
from jeeg.training import distributed
from jeeg.training.task import TEST_SIGNALS_CAVEAT, Progress
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# Numeric class names may be a regression target that was read as labels. Up to this many are always accepted.
_MAX_NUMERIC_CLASSES = 20


def run(
    config: Any,
    workdir: str | Path | None = None,
    *,
    trials: Trials | None = None,
    progress: Progress | None = None,
    report: bool = True,
) -> pd.DataFrame:
    """Train and score every seed and fold of a config, as `jeeg train` does.

    Scores, test predictions, trained models and a report are written to the work folder. Calling it again
    with the same folder resumes unfinished work, adds runs if `seeds` has grown, and otherwise only reads the
    results.

    Args:
        config: A `ConfigDict` from `load_config` or `default_config`, or a config's name or path.
        workdir: The work folder. By default it is `runs/MODEL-DATA-HASH`, where the hash follows the config.
        trials: `Trials` with (trial, channel, sample) signals, to use in place of `data.source`. They count
            as preprocessed already: keys such as `data.band` are not applied to them.
        progress: `progress(share, text)` is called now and then, with the share of the work that is done,
            from 0 to 1. Without it, a notebook shows a progress bar.
        report: Whether to write report.html.

    Returns:
        The contents of results.csv: a row for each seed, fold and test subject. The columns include `seed`,
        `fold`, `subject`, `n_test`, `status` and the scores: `accuracy`, `balanced_accuracy`, `kappa`,
        `f1_weighted` and `roc_auc` as fractions, or `r2`, `mae` and `pearson_r` for regression. A run that
        diverges has the `status` "failed", and does not stop the others.

    Raises:
        JeegError: If the config or the data cannot be used, or if the folder is in use or was made with
            another config, other data or other code.

    Example:
        results = jeeg.run(jeeg.load_config("eegnet", {"seeds": 8}), "runs/eegnet")
        results.groupby("subject").accuracy.mean()
    """
    config = resolve(config)
    folder = Path(workdir).expanduser() if workdir else default_workdir(config, trials)
    data = Dataset(config.data, trials)
    if progress:
        return run_on(config, data, folder, progress, report=report)
    with notebook_bar(config.model) as notebook_progress:
        return run_on(config, data, folder, notebook_progress, report=report)


@distributed.fail_together()
def run_on(
    config: Config, data: Dataset, folder: Path, progress: Progress | None = None, *, report: bool = True
) -> pd.DataFrame:
    """Do what `run` does, given a resolved config and a `Dataset`, which a study shares among its configs."""
    # 1. Adjust the config to an old folder or to mixed rates. Check it now, as the data may be slow to read.
    config = workdir.keep_legacy_split(folder, config)
    config, data = resample_datasets_to_one_rate(config, data)
    workdir.check_config(folder, config)
    inputs = user_inputs.describe(config)

    # 2. Read and preprocess the trials, which happens on the first use of `data.trials`.
    trials = data.trials
    check_trainable(trials)
    check_trials_match_config(trials, config)
    warn_of_unused_keys(config, trials.target_type)

    # 3. Split them: each run gets the indices of its training, validation and test trials.
    runs = splits.make_runs(trials, config.split, range(config.seeds))

    # 4. Describe the job, and refuse a folder that holds another.
    method = _describe_method(config, trials, runs) | ({user_inputs.KEY: inputs} if inputs else {})
    manifest = workdir.make_manifest(config, data, method)
    job = _Job(config, data, runs, folder, Store(folder / layout.CHECKPOINTS), manifest, report)
    _check_folder(job)

    # 5. Train, score and report, unless the folder has it all already.
    if distributed.all_agree(_is_finished(job)):
        log.info(f"{folder} is finished, so nothing is trained.")
    else:
        with workdir.lock(folder):
            _complete(job, progress)

    # 6. Return the scores. The folder may hold more seeds than were asked for.
    if warning := leak_warning(folder):
        log.warning(warning)
    results = files.read_csv(folder / layout.RESULTS)
    return results[results.seed < config.seeds].reset_index(drop=True)


@dataclasses.dataclass(frozen=True)
class _Job:
    """What is to be trained, and where the results go. `manifest` is the contents of config.json."""

    config: Config
    data: Dataset
    runs: list[Run]
    folder: Path
    store: Store
    manifest: Manifest
    report: bool


def _complete(job: _Job, progress: Progress | None) -> None:
    """Train the runs that the folder lacks, and write its tables and report. The caller holds the lock."""
    stored_seeds = _check_folder(job)  # again, since another job may have ended before the lock was taken

    if (job.folder / layout.CHECKPOINTS).exists():
        inputs = job.manifest["method"].get(user_inputs.KEY, {})
        user_inputs.warn_if_unknown(job.folder, workdir.read_manifest(job.folder), inputs)

    # config.json comes first: checkpoints without one would look like another program's files.
    if distributed.is_leader() and not (job.folder / layout.RESULTS).exists():
        workdir.write_manifest(job.folder, job.manifest)
    if distributed.is_leader():
        _drop_leaked_snapshots(job)
        if registry.entry(job.config.model).capabilities.uses_effort:
            earlier_auto.warn_if_mixed(job.store, job.runs)
    distributed.barrier()

    if distributed.is_leader():
        _audit_split(job)

    with timed(job.folder, job.store, job.runs, progress) as timed_progress:
        fitting.fit_and_store(job.config, job.data, job.runs, job.store, timed_progress)

    if distributed.is_leader():
        permutations.run_permutations(job.config, job.data, job.folder, progress)
        job = _include_stored_seeds(job, stored_seeds)
        _write_scores(job)
        _audit_results(job, progress)
        _write_report(job)
    distributed.barrier()


def resample_datasets_to_one_rate(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """For a protocol that holds out whole datasets, set `data.resample` to the lowest of differing rates."""
    if config.data.resample or not splits.get_protocol(config.split.protocol).holds_out_datasets:
        return config, data
    try:
        _ = data.trials  # reading them is the only way to learn their rates
    except RatesDifferError as error:
        log.info(f"The datasets differ in rate, so are resampled to {error.lowest:g} Hz (data.resample).")
        data_settings = dataclasses.replace(config.data, resample=error.lowest)
        return dataclasses.replace(config, data=data_settings), Dataset(data_settings)
    return config, data


def check_trials_match_config(trials: Trials, config: Config) -> None:
    """Refuse classes that look like a regression target, and given trials that lack what a key asks for."""
    n_classes = len(trials.classes)
    classes_are_numbers = pd.to_numeric(pd.Series(trials.classes), errors="coerce").notna().all()
    if classes_are_numbers and n_classes > max(_MAX_NUMERIC_CLASSES, len(trials) / 2):
        raise DataError(
            f"The {len(trials)} trials have {n_classes} different numbers as their classes. To predict a "
            "number, name its variable or column with data.target, as in data.target=y."
        )
    if config.data.target and not isinstance(trials.target_type, Regression):
        raise ConfigError(
            "data.target is set, but the trials have none. Pass target= to jeeg.load or Trials."
        )
    if config.data.windows and not trials.are_windows:
        raise ConfigError("data.windows is set, but the trials are not windows. Pass windows= to jeeg.load.")
    if isinstance(trials.target_type, Classification):
        trials.target_type.positive_index(config.score.positive_class)  # raises for an unknown class


def _describe_method(config: Config, trials: Trials, runs: list[Run]) -> dict[str, Any]:
    """Return the `method` part of config.json: how the trials are split and how the models are selected."""
    test_trials_by_fold = {run.fold.name: run.fold.test.tolist() for run in runs if run.seed == 0}
    # A search declares no use of validation trials, but fits the network that it has chosen with them.
    stages = (make_learner(config), registry.entry(config.model))
    uses_validation = any(stage.capabilities.uses_validation for stage in stages)
    return {
        "split": splits.describe(trials, config.split, uses_validation=uses_validation),
        "split_rules": config.split.rules,
        "design": make_design(trials, config.split).to_dict(),
        "selection": fitting.describe(config),
        "split_fingerprint": hashlib.sha256(json.dumps(test_trials_by_fold).encode()).hexdigest()[:16],
        "folds": list(test_trials_by_fold),
    }


def _check_folder(job: _Job) -> int:
    """Refuse a folder that was made with another config, other data or other code.

    Returns how many seeds the folder's tables hold, which is 0 if it has none yet.
    """
    stored = workdir.check_config(job.folder, job.config)
    if stored is None:
        return 0
    provenance.check_data(job.folder, stored, job.manifest, job.data)
    user_inputs.check_unchanged(job.folder, stored, job.manifest["method"].get(user_inputs.KEY, {}))
    if not (job.folder / layout.RESULTS).exists():
        return 0
    return int(stored["config"]["seeds"])


def _is_finished(job: _Job) -> bool:
    """Tell whether the folder has every run, permutation, table and report that the job asks for."""
    if len(permutations.read_permutations(job.folder)) < job.config.split.permutations:
        return False
    needed_files = list(scoring.TABLES)
    if job.report:
        needed_files.append(layout.REPORT)
    if not all((job.folder / name).exists() for name in needed_files):
        return False
    stored = workdir.read_manifest(job.folder)
    if stored["config"]["seeds"] < job.config.seeds:
        return False
    if stored["config"].get("audit") not in (None, job.manifest["config"]["audit"]):
        return False
    if not all(job.store.is_finished(run.seed, run.number) for run in job.runs):
        return False
    return scoring.is_up_to_date(job.folder, stored, job.manifest)


def _drop_leaked_snapshots(job: _Job) -> None:
    """Restart a release's unfinished pre-training, where it held out people and not the test windows."""
    split, trials = job.config.split, job.data.trials
    if not isinstance(split, ReleasedSplitSettings) or not job.config.finetunes_subjects:
        return
    if split.group == "trial" and timeline(trials).windows_labelled_by_subject:
        for parent in splits.pretraining_runs(trials, split, range(job.config.seeds)):
            job.store.pretraining().snapshots.drop(parent)


def _audit_split(job: _Job) -> None:
    """Look for leaks and confounds in the folds of seed 0, write audit.csv, and log each finding."""
    trials = job.data.trials
    folds = [run.fold for run in job.runs if run.seed == 0]
    findings = audit(trials, folds, trial_hashes(trials))
    files.write_csv(job.folder / layout.AUDIT, findings)
    for finding in findings.itertuples():
        level = logging.WARNING if finding.severity == WARNING else logging.INFO
        log.log(level, f"Audit, {finding.check}: {finding.message}")


def _include_stored_seeds(job: _Job, stored_seeds: int) -> _Job:
    """Add the runs of an earlier job with more seeds, so that rewriting the tables does not drop them."""
    if stored_seeds <= job.config.seeds:
        return job
    extra_runs = splits.make_runs(job.data.trials, job.config.split, range(job.config.seeds, stored_seeds))
    manifest = job.manifest | {"config": job.manifest["config"] | {"seeds": stored_seeds}}
    return dataclasses.replace(job, runs=job.runs + extra_runs, manifest=manifest)


def _write_scores(job: _Job) -> None:
    """Score the stored runs, write the CSV tables, and then record the number of seeds in config.json."""
    # If the job is killed here, a report of fewer seeds must not remain beside the new tables.
    (job.folder / layout.REPORT).unlink(missing_ok=True)
    records = ((run.seed, job.store.load(run.seed, run.number)) for run in job.runs)
    scoring.write_tables(job.folder, job.manifest, scoring.ground_truth(job.data.trials, job.config), records)
    workdir.write_manifest(job.folder, job.manifest)


def _audit_results(job: _Job, progress: Progress | None) -> None:
    """Add warnings to audit.csv if the scores may come from chance, a leak in training, or an artifact."""
    folder = job.folder
    scores = read_workdir(folder)
    messages = {"chance": chance_warning(scores), "leak": leak_warning(folder)}
    if scores.results.note.str.contains(TEST_SIGNALS_CAVEAT, regex=False).any():
        messages["leak"] = f"The models were {TEST_SIGNALS_CAVEAT}, so new data may score lower."
    warnings = [Finding(check, WARNING, message) for check, message in messages.items() if message]
    runs = [run for run in job.runs if run.seed == 0]
    artifacts = audit_artifacts(job.config, job.data, [run.fold for run in runs], scores, folder)
    if registry.entry(job.config.model).capabilities.rescores_without_line_noise:
        artifacts += score_without_lines(job.config, job.data, runs, job.store, folder, progress)
    for finding in artifacts:
        log.warning(f"Audit, {finding.check}: {finding.message}")
        warnings.append(finding)
    if warnings:
        findings = [*scores.table(layout.AUDIT).itertuples(index=False), *warnings]
        files.write_csv(folder / layout.AUDIT, pd.DataFrame(findings, columns=list(Finding._fields)))


def _write_report(job: _Job) -> None:
    """Write report.html. What `auto` or a search has selected goes into config.json even without a report."""
    if not job.report and not make_learner(job.config).capabilities.selects_candidates:
        return

    from jeeg.runs.reporting import describe_models, write_run_report  # imports Matplotlib, which is slow

    description = describe_models(job.folder, job.data, job.runs, with_sections=job.report)
    if description.remarks:
        job.manifest["method"]["remarks"] = description.remarks
        workdir.write_manifest(job.folder, job.manifest)
    if job.report:
        write_run_report(job.folder, description.sections)
