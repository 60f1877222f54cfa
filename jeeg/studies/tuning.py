"""`jeeg tune`: search config keys with Optuna, scored on validation trials alone.

The folder holds tuning.json, from which a search resumes, candidates.csv and best_config.py.
"""

import functools
import hashlib
import inspect
import logging
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files, schema
from jeeg.config import Config, default_config, flatten, load_config
from jeeg.data.dataset import Dataset
from jeeg.errors import JeegError, WorkdirError
from jeeg.learners import registry
from jeeg.learners.factory import resolve
from jeeg.learners.selection.samplers import TPESampler
from jeeg.learners.selection.search_engine import Evaluation, Values, best_evaluation, run_search
from jeeg.learners.selection.search_space import SearchSpace, parse_space, with_values
from jeeg.runs import workdir
from jeeg.runs.provenance import origin
from jeeg.runs.results import read_json
from jeeg.runs.validation import validation_score
from jeeg.schema import value_text
from jeeg.splits import make_folds
from jeeg.stats.comparison import DEFAULT_MARGIN, check_metric_and_margin
from jeeg.stats.custom_metrics import RegisteredMetric, registered_metrics
from jeeg.stats.metrics import ScoringContext, get_metric
from jeeg.stats.pairing import same_origin
from jeeg.studies.cells import format_point
from jeeg.studies.study import FORMAT_VERSION, DatasetCache, check_metric_suits, format_error, lock_folder
from jeeg.training.distributed import is_leader
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_STATE_FILE = "tuning.json"
_SIMULATED_WARNING = "The data were simulated, so this says nothing about real EEG."
_LEAK_WARNING = (
    "With this split, trials that guide the search are test trials of another seed or fold, so test scores "
    "of the tuned config on this data will be too high. Set search.candidates instead, so that each run "
    "chooses on its own training trials, or hold out a session (split.test_sessions)."
)


def tune(
    spec: str, overrides: Mapping[str, Any], search: Sequence[str], folder: Path, count: int, metric: str
) -> Evaluation:
    """Search for the values with the best validation score, and write them to best_config.py.

    Args:
        spec: The name or path of the config to tune.
        overrides: Keys to set in it before the search.
        search: A `KEY=RANGE` for each key to search.
        folder: Where the results go. A search that it already holds is resumed.
        count: How many candidates the folder should hold in the end.
        metric: The validation score to optimise.

    Returns:
        The best candidate's values and score.
    """
    config = resolve(load_config(spec, overrides))  # first, since it may register the metric
    check_metric_and_margin(metric, DEFAULT_MARGIN)
    schema.check(count >= 1, "--candidates", count, "at least 1")
    schema.check(config.split.validation > 0, "split.validation", 0, "above 0 for a search to be scored")
    space = parse_space(search, config, "--search")
    sampler = TPESampler(space, config)

    datasets = DatasetCache()
    check_metric_suits(metric, datasets(config))
    identity = _search_identity(config, space, metric, datasets(config))
    caveats = _caveats(datasets(config).trials, config)
    for caveat in caveats:
        log.warning(caveat)

    def record(evaluations: Sequence[Evaluation]) -> None:
        latest = _times_sign(evaluations[-1], metric)
        result = latest["error"] or f"validation {get_metric(metric).label} {latest['score']:.3f}"
        log.info("[%d/%d] %s: %s", len(evaluations), count, format_values(latest["values"]), result)
        # Failures alone are not saved, so that the corrected command can use the same folder.
        if is_leader() and best_evaluation(evaluations):
            _save(folder, identity, evaluations)

    with lock_folder(folder, _STATE_FILE):
        evaluate = functools.partial(_evaluate, config, metric, datasets)
        evaluations = run_search(sampler, evaluate, count, _load(folder, identity), record)
        best = best_evaluation(evaluations)
        if best is None:
            raise JeegError(f"No candidate could be scored. The first: {evaluations[0]['error']}")
        best = _times_sign(best, metric)
        if is_leader():
            summary = (
                f"Validation {get_metric(metric).label} {best['score']:.3f}, the best of {len(evaluations)}."
            )
            tuned = with_values(config, best["values"])
            source = _config_source(spec, tuned, space, metric, [summary, *caveats])
            files.write_text(folder / "best_config.py", source)
    return best


def format_values(values: Mapping[str, Any]) -> str:
    """Return a candidate's values on one line, floats with three digits."""
    return format_point({key: f"{v:.3g}" if isinstance(v, float) else str(v) for key, v in values.items()})


def _evaluate(config: Config, metric: str, datasets: DatasetCache, values: Values) -> Evaluation:
    """Train a candidate on every seed and fold, and score it on their validation trials."""
    try:
        candidate = with_values(config, values)
        score = float(validation_score(candidate, datasets(candidate), metric))
    except Exception as error:  # one bad candidate must not end the search
        return Evaluation(values=values, score=None, error=format_error(error))
    if not math.isfinite(score):
        return Evaluation(values=values, score=None, error="training diverged, or the score is undefined")
    return _times_sign(Evaluation(values=values, score=score, error=""), metric)


def _times_sign(evaluation: Evaluation, metric: str) -> Evaluation:
    """Negate an error or a loss, or undo that. The search and tuning.json hold a score to maximise."""
    score = evaluation["score"]
    signed = None if score is None else get_metric(metric).sign * score
    return Evaluation(values=evaluation["values"], score=signed, error=evaluation["error"])


def _caveats(trials: Trials, config: Config) -> list[str]:
    caveats = []
    if trials.simulated:
        caveats.append(_SIMULATED_WARNING)
    if _test_trials_guide_search(trials, config):
        caveats.append(_LEAK_WARNING)
    return caveats


def _test_trials_guide_search(trials: Trials, config: Config) -> bool:
    """Tell whether a test trial of any run is a training or validation trial of another."""
    folds = [fold for seed in range(config.seeds) for fold in make_folds(trials, config.split, seed)]
    used = np.concatenate([fold.train_and_valid for fold in folds])
    tested = np.concatenate([fold.test for fold in folds])
    return bool(np.isin(tested, used).any())


def _search_identity(config: Config, space: SearchSpace, metric: str, data: Dataset) -> dict[str, Any]:
    """Return all that must stay the same for a search to be resumed. It is stored as "question"."""
    return {
        "metric": metric,
        **_metric_version(metric, data),
        "search": {key: values.text for key, values in space.items()},
        "data": data.trials.fingerprint(),
        "origin": origin(data),
        "seeds": config.seeds,
        **workdir.identity(config),
    }


def _metric_version(name: str, data: Dataset) -> dict[str, str]:
    """Identify the code of a user's metric, by its source text and by its scores on made-up test sets."""
    metric = registered_metrics(ScoringContext(data.trials.target_type)).get(name)
    if metric is None:
        return {}
    try:
        source = inspect.getsource(metric.user_score.function)
    except (OSError, TypeError):
        source = ""
    description = str([source, metric.example_scores, metric.greater_is_better])
    return {f"the code of {name}": hashlib.sha256(description.encode()).hexdigest()[:8]}


def _load(folder: Path, identity: Mapping[str, Any]) -> list[Evaluation]:
    """Return the evaluations that a folder holds, and refuse a folder that holds another search."""
    path = folder / _STATE_FILE
    if not path.is_file():
        return []
    saved = read_json(path, "question", "attempts")
    # Another library version can give the same files another fingerprint, so the same origin is enough.
    ignored = ("origin", "data") if same_origin(saved["question"], identity) else ("origin",)
    for key, value in identity.items():
        saved_value = saved["question"].get(key, value)
        if key not in ignored and saved_value != value:
            raise WorkdirError(
                f"{folder} holds another search: {key} was {value_text(saved_value)}, and is now "
                f"{value_text(value)}. Change it back, or choose another --workdir."
            )
    return list(saved["attempts"])


def _save(folder: Path, identity: Mapping[str, Any], evaluations: Sequence[Evaluation]) -> None:
    state = {"format_version": FORMAT_VERSION, "question": identity, "attempts": evaluations}
    files.write_json(folder / _STATE_FILE, state)
    score_column = f"validation_{identity['metric']}"
    evaluations = [_times_sign(each, identity["metric"]) for each in evaluations]
    rows = [
        {"candidate": number, **each["values"], score_column: each["score"], "note": each["error"]}
        for number, each in enumerate(evaluations, 1)
    ]
    files.write_csv(folder / "candidates.csv", pd.DataFrame(rows))


def _config_source(spec: str, tuned: Config, space: SearchSpace, metric: str, remarks: Sequence[str]) -> str:
    """Return the text of a config file for `tuned`. It loads `spec` only for a user's model or metric."""
    if registry.is_built_in(tuned.model) and not isinstance(get_metric(metric), RegisteredMetric):
        base = default_config(tuned.model)
        statements = [f"config = jeeg.default_config({tuned.model!r})"]
    else:
        base = load_config(spec)
        statements = [f"config = jeeg.load_config({_absolute_spec(spec)!r})"]
    base_values = flatten(resolve(base).to_dict())
    for key, value in flatten(tuned.to_dict()).items():
        if key in space:
            statements.append(f"config.{key} = {value!r}  # searched")
        elif value != base_values.get(key) and not key.startswith("compute."):
            statements.append(f"config.{key} = {value!r}")
    statements.append("return config")

    docstring = f'"""{tuned.model}, from \'jeeg tune\'.\n\n{textwrap.fill(" ".join(remarks), 100)}\n"""'
    body = textwrap.indent("\n".join(statements), "    ")
    return f"{docstring}\n\nimport jeeg\n\n\ndef get_config():\n{body}\n"


def _absolute_spec(spec: str) -> str:
    """Make the path in `PATH` or `PATH:VARIANT` absolute. The colon of a drive letter starts no variant."""
    path = re.sub(r"(?<=..):[\w,=-]+$", "", spec)
    return str(Path(path).expanduser().resolve()) + spec.removeprefix(path)
