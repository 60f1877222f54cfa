"""Explain a work folder: choose its runs and test trials, read its data again, and write what is found."""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset
from jeeg.errors import ConfigError, DataError, WorkdirError, suggest
from jeeg.explain.importance import METHODS, RunsOnTestTrials
from jeeg.explain.importance_result import Importance
from jeeg.explain.patterns import find_patterns
from jeeg.inference.fold_selection import find_fold
from jeeg.learners.factory import make_learner
from jeeg.learners.fitted_run import trial_hashes
from jeeg.report.importance_page import importance_page
from jeeg.report.page import write_page
from jeeg.runs import layout, provenance
from jeeg.runs.loading import load_model
from jeeg.runs.results import read_workdir
from jeeg.runs.store import Store
from jeeg.runs.workdir import Manifest, make_manifest, read_manifest, stored_shape
from jeeg.splits.design import plural
from jeeg.stats.artifact_features import evenly_spaced
from jeeg.stats.formatting import format_count, format_score
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.results_table import score_predictions
from jeeg.stats.summary import scores_by
from jeeg.stats.target_scoring import get_scoring
from jeeg.training.task import Progress
from jeeg.trials import Trials, listed

log = logging.getLogger("jeeg")

SUBFOLDER = "explain"
IMPORTANCE_FILE = "importance.csv"
PATTERNS_FILE = "patterns.csv"
MAX_RUNS = 20

# By default, each part is tested on as many trials as hold this many values, within these limits.
_MAX_VALUES = 10**7
_TRIAL_LIMITS = (100, 2000)
# Few test trials are permuted several times, until there are about this many predictions for each part.
_ENOUGH_PREDICTIONS = 400
_MAX_PERMUTATIONS = 5
_REPRODUCTION_TOLERANCE = 1e-3
_IMBALANCE_RATIO = 2  # of the commonest class to the rarest


def explain_model(
    workdir: str | Path,
    *,
    metric: str | None = None,
    method: str = "permute",
    source: str | None = None,
    trials: Trials | None = None,
    fold: str | int | None = None,
    seed: int | None = None,
    max_runs: int = MAX_RUNS,
    max_trials: int | None = None,
    out: str | Path | None = None,
    progress: Progress | None = None,
) -> Importance:
    """Measure how far a work folder's test score falls without each band, channel and time span.

    It does what `jeeg explain` does, and writes importance.csv, patterns.csv and report.html.

    Args:
        workdir: A finished work folder. A model or metric of your own must be registered first.
        metric: By default accuracy, or R² for regression.
        method: `permute` takes the part from another test trial, and `remove` leaves it flat.
        source: Where the data are, if they have moved.
        trials: The `Trials` that were given to `jeeg.run`, for a folder that was made from them.
        fold, seed: Use only the runs of this fold, or of this seed.
        max_runs: Use at most this many runs.
        max_trials: Predict at most about this many trials for each part, over all runs and permutations.
            By default 100 to 2,000, according to their size.
        out: The folder for the files; by default `WORKDIR/explain`.
        progress: `progress(share, text)` is called for each part.

    Returns:
        An `Importance`, with the two tables as `table` and `patterns`, and the unaltered `score`.

    Raises:
        JeegError: If the folder's models cannot be loaded, or the data are not those that it was made from.
    """
    folder = Path(workdir).expanduser()
    out = Path(out).expanduser() if out else folder / SUBFOLDER
    _check_arguments(method, max_runs, max_trials, out)
    if (folder / layout.STUDY_MANIFEST).is_file():
        raise WorkdirError(f"{folder} is a study. Name one of the work folders inside it.")
    manifest = read_manifest(folder)
    model = read_workdir(folder)
    metric = _choose_metric(model, metric)
    shape = stored_shape(manifest)
    if max_trials is None:
        max_trials = int(np.clip(_MAX_VALUES // (len(shape.ch_names) * shape.n_samples), *_TRIAL_LIMITS))
    needs_neighbours = bool(manifest["config"]["train"].get("context"))
    rows = _choose_rows(_rows_of(model, fold, seed), max_runs, max_trials, whole_folds=needs_neighbours)

    runs = list(dict.fromkeys(zip(rows.seed, rows.fold, strict=True)))
    first_seed, first_fold = runs[0]
    trained = load_model(folder, seed=first_seed, fold=first_fold)
    data = _read_data(folder, manifest, trained.config, source, trials)
    store, learner = Store(folder / layout.CHECKPOINTS), make_learner(trained.config)
    fold_names = manifest["method"]["folds"]
    decoders = {run: store.load_decoder(learner, shape, run[0], fold_names.index(run[1])) for run in runs}
    out.mkdir(parents=True, exist_ok=True)

    tested = RunsOnTestTrials(model, rows, decoders, data)
    scoring = get_scoring(model.target_type)
    columns = dict(zip(scoring.output_columns(rows), tested.unaltered.outputs.T, strict=True))
    results = score_predictions(rows.assign(**columns), model.context, model.level)
    score = float(scores_by(results, metric, "seed").mean())
    if np.isnan(score):
        raise ConfigError(f"{metric} is undefined on these test trials. Choose more runs or another metric.")
    n_permutations = int(np.clip(min(max_trials, _ENOUGH_PREDICTIONS) // len(rows), 1, _MAX_PERMUTATIONS))
    table = tested.measure(metric, method, n_permutations, progress or (lambda share, text: None))

    # Patterns are defined on the training trials. Their hashes can change with the version of SciPy.
    training = np.flatnonzero(np.isin(trial_hashes(data.trials), trained.members[0].seen))
    index = training if len(training) else rows.trial.unique()
    index = index[evenly_spaced(len(index), 2 * max_trials)]
    patterns = find_patterns(decoders[runs[0]], trained.config.model, data, index)

    notes = _describe_sample(model, rows, metric, n_permutations if method == "permute" else 0)
    notes += _caveats(tested, table, rows, metric)
    if len(patterns):
        notes.append(f"The patterns are those of seed {first_seed}, fold {first_fold}.")
    found = Importance(table, patterns, metric, score, model.chance(metric), method, tuple(notes))
    files.write_csv(out / IMPORTANCE_FILE, table)
    files.write_csv(out / PATTERNS_FILE, patterns)
    write_page(importance_page(found, model), out)
    return found


def _check_arguments(method: str, max_runs: int, max_trials: int | None, out: Path) -> None:
    if method not in METHODS:
        raise ConfigError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    if max_runs < 1 or (max_trials is not None and max_trials < 2):
        raise ConfigError("At least 1 run (--max-runs) and 2 trials (--max-trials) are needed.")
    has_other_report = (out / layout.REPORT).exists() and not (out / IMPORTANCE_FILE).exists()
    if has_other_report or (out / layout.MANIFEST).exists():
        raise WorkdirError(f"{out} holds other results, whose report would be lost. Choose another --out.")


def _choose_metric(model: ModelScores, name: str | None) -> str:
    name = name or model.target_type.default_metric
    if name not in model.context.metrics:
        raise ConfigError(
            f"This model has no metric '{name}'. {suggest(name, model.context.metrics)} "
            "A metric of your own needs the file that registers it as --config."
        )
    return name


def _rows_of(model: ModelScores, fold: str | int | None, seed: int | None) -> pd.DataFrame:
    """Return the rows of probabilities.csv for a fold and a seed, or for all."""
    rows = model.usable_rows(layout.PROBABILITIES)
    if rows.empty:
        raise WorkdirError("Every seed has a failed run, so there is no score to explain.")
    rows = rows.astype({"seed": int})
    if seed is not None:
        if seed not in set(rows.seed):
            raise ConfigError(f"Seed {seed} has no score. Choose from: {listed(rows.seed.unique())}.")
        rows = rows[rows.seed == seed]
    if fold is not None:
        name = find_fold(str(fold), list(rows.fold.unique()))
        if name is None:
            raise ConfigError(f"There is no fold '{fold}'. Choose from: {listed(rows.fold.unique())}.")
        rows = rows[rows.fold == name]
    return rows


def _choose_rows(rows: pd.DataFrame, max_runs: int, max_trials: int, *, whole_folds: bool) -> pd.DataFrame:
    """Keep as many whole seeds as the limits allow. If one is too much, keep some of its folds and trials."""
    seeds, folds = rows.seed.unique(), rows.fold.unique()
    n_seeds = min(max_runs // len(folds), max_trials * len(seeds) // len(rows))
    rows = rows[rows.seed.isin(seeds[: max(n_seeds, 1)])]
    rows = rows[rows.fold.isin(folds[evenly_spaced(len(folds), max_runs)])].reset_index(drop=True)
    if whole_folds:
        return rows
    # The same share of each subject's classes, spread over time. A regression has one label for all trials.
    share = min(1.0, max_trials / len(rows))
    strata = rows.groupby(["subject", "label"]).indices.values()
    kept = [index[evenly_spaced(len(index), max(1, round(share * len(index))))] for index in strata]
    return rows.iloc[np.sort(np.concatenate(kept))].reset_index(drop=True)


def _read_data(
    folder: Path, manifest: Manifest, config: Config, source: str | None, trials: Trials | None
) -> Dataset:
    """Return the data that a folder was made from, or raise an error that says how to give them."""
    if source and trials is not None:
        raise ConfigError("Give either source or trials, not both.")
    settings = dataclasses.replace(config.data, source=str(source or config.data.source))
    pass_trials = "pass the same trials in Python: jeeg.explain_model(WORKDIR, trials=trials)."
    if trials is None and settings.source == "simulated" and not manifest["data"]["simulated"]:
        raise WorkdirError(f"{folder} was made from trials in memory, so {pass_trials}")
    data = Dataset(settings, trials)
    try:
        provenance.check_data(folder, manifest, make_manifest(config, data, manifest["method"]), data)
    except (DataError, WorkdirError) as error:
        message = str(error).removesuffix(" Choose another --workdir.")
        if trials is None:
            message += " If the data have moved, name them with --source."
            if not manifest["data"].get("origin"):
                message += f" If the folder was made with trials=, {pass_trials}"
        raise WorkdirError(message) from error
    return data


def _describe_sample(model: ModelScores, rows: pd.DataFrame, metric: str, n_permutations: int) -> list[str]:
    everything = model.usable_rows(layout.PROBABILITIES)
    n_runs, n_all_runs = (table.groupby(["seed", "fold"]).ngroups for table in (rows, everything))
    used = f"Used: {n_runs} of {format_count(n_all_runs, 'run')}"
    used += f", {len(rows):,} of {len(everything):,} test predictions"
    used += f", {format_count(n_permutations, 'permutation')}." if n_permutations else "."
    if len(rows) < len(everything):
        stored = format_score(scores_by(model.results, metric, "seed").mean(), metric=metric)
        used += f" All of them score {stored}; --max-runs and --max-trials raise the limits."
    units = plural(model.unit)
    return [used, f"The 95% intervals take {units} as independent, and are not corrected for the many parts."]


def _caveats(tested: RunsOnTestTrials, table: pd.DataFrame, rows: pd.DataFrame, metric: str) -> list[str]:
    notes = []
    stored = tested.stored.outputs
    difference = abs(tested.unaltered.outputs - stored).max()
    if not difference <= _REPRODUCTION_TOLERANCE * abs(stored).max():
        notes.append(
            f"Warning: the unaltered predictions differ from the stored ones by up to {difference:.3g}, so "
            "this is not quite the model that was scored. Has its code or a library changed?"
        )
    failed = table.name[table["drop"].isna()]
    if len(failed):
        notes.append(f"The model fails without {listed(failed, 5)}, so those have no drop.")
    counts = rows.label.value_counts()
    if metric == "accuracy" and counts.max() >= _IMBALANCE_RATIO * counts.min():
        notes.append("The classes are unbalanced, so --metric=roc_auc may show more than accuracy does.")
    return notes
