"""Search config keys with Optuna, on validation trials alone."""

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
from jeeg.config import Config, default_config, flatten, load_config, override
from jeeg.errors import JeegError, WorkdirError, require
from jeeg.learners import registry
from jeeg.learners.factory import resolve
from jeeg.learners.selection.search_space import Range, ranges, read_space
from jeeg.runs import runner, workdir
from jeeg.runs.provenance import origin
from jeeg.runs.results import read_json
from jeeg.schema import value_text
from jeeg.splits import make_folds
from jeeg.stats.comparison import DEFAULT_MARGIN, check_question
from jeeg.stats.metrics import direction, label
from jeeg.stats.pairing import same_origin
from jeeg.studies.cells import describe
from jeeg.studies.study import FORMAT_VERSION, Datasets, claim, explain
from jeeg.training.distributed import is_leader
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

_SHARED_TRIALS = (
    "With this split, trials that guide the search are test trials of another seed or fold, so test scores "
    "of the tuned config on this data will be too high. Set search.candidates instead, so that each run "
    "chooses on its own training trials, or hold out a session (split.test_sessions)."
)

# The values that were tried, with their `score`, or None and an `error`.
Attempt = dict[str, Any]


def tune(
    spec: str, overrides: Mapping[str, Any], search: Sequence[str], folder: Path, count: int, metric: str
) -> Attempt:
    """Try candidates until `folder` holds `count` of them, write best_config.py, and return the best."""
    check_question(metric, DEFAULT_MARGIN)
    schema.check(direction(metric) > 0, "--metric", metric, "a score to raise, such as r2")
    schema.check(count >= 1, "--candidates", count, "at least 1")
    config = resolve(load_config(spec, overrides))
    schema.check(config.split.validation > 0, "split.validation", 0, "above 0 for a search to be scored")
    space = read_space(search, config)
    spans, load = {key: _distribution(span) for key, span in ranges(space, config).items()}, Datasets()
    trials = load(config).trials
    settings = {"seeds": config.seeds, **workdir.identity(config)}
    data = {"data": trials.fingerprint(), "origin": origin(load(config))}
    question = {"metric": metric, "search": space, **data, **settings}
    remarks = ["The data were simulated, so this says nothing about real EEG."] * trials.simulated
    remarks += [_SHARED_TRIALS] * _tests_guide_search(trials, config)
    for remark in remarks:
        log.warning(remark)
    with claim(folder, "tuning.json"):
        attempts = _resume(folder / "tuning.json", question)
        while len(attempts) < count and (values := _propose(spans, attempts, flatten(config))):
            attempt = _attempt(config, values, metric, load)
            attempts.append(attempt)
            outcome = attempt["error"] or f"validation {label(metric)} {attempt['score']:.3f}"
            log.info("[%d/%d] %s: %s", len(attempts), count, spell(values), outcome)
            if is_leader() and any(not attempt["error"] for attempt in attempts):
                _save(folder, question, attempts)
        if not (scored := [attempt for attempt in attempts if not attempt["error"]]):
            raise JeegError(f"No candidate could be scored. The first: {attempts[0]['error']}")
        best = max(scored, key=lambda attempt: attempt["score"])
        if is_leader():
            remarks.insert(0, f"Validation {label(metric)} {best['score']:.3f}, the best of {len(attempts)}.")
            tuned = resolve(override(config, best["values"]))
            files.write_text(folder / "best_config.py", _config_text(spec, tuned, list(space), remarks))
    return best


def spell(values: Mapping[str, Any]) -> str:
    """Return a candidate's values in a line."""
    return describe({key: f"{v:.3g}" if isinstance(v, float) else str(v) for key, v in values.items()})


def _distribution(span: Range) -> Any:
    optuna = require("optuna", "tune").distributions
    if span.choices:
        return optuna.CategoricalDistribution(list(span.choices))
    if span.whole:
        return optuna.IntDistribution(int(span.low), int(span.high), log=span.log)
    return optuna.FloatDistribution(span.low, span.high, log=span.log)


def _tests_guide_search(trials: Trials, config: Config) -> bool:
    folds = [fold for seed in range(config.seeds) for fold in make_folds(trials, config.split, seed)]
    seen = np.concatenate([part for fold in folds for part in (fold.train, fold.valid)])
    return bool(np.isin(np.concatenate([fold.test for fold in folds]), seen).any())


def _resume(path: Path, question: Mapping[str, Any]) -> list[Attempt]:
    if not path.is_file():
        return []
    saved = read_json(path, "question", "attempts")
    known = ("origin", "data") if same_origin(saved["question"], question) else ("origin",)
    for key, value in question.items():
        if key not in known and (before := saved["question"].get(key, value)) != value:
            raise WorkdirError(
                f"{path.parent} holds another search: {key} was {value_text(before)}, and is now "
                f"{value_text(value)}. Change it back, or choose another --workdir."
            )
    return list(saved["attempts"])


def _propose(spans: Mapping[str, Any], attempts: Sequence[Attempt], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return untried values, if any are left. They follow from the attempts, so a stop changes nothing."""
    optuna = require("optuna", "tune")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=len(attempts)))
    # A failure counts as the worst score, so that the search moves away from it.
    study.add_trials(
        optuna.trial.create_trial(
            params=a["values"], distributions=spans, value=-1 if a["error"] else a["score"]
        )
        for a in attempts
    )
    if not attempts:
        study.enqueue_trial(_within(spans, own))
    tried = [attempt["values"] for attempt in attempts]
    for draw in range(500):
        if (values := study.ask(spans).params) not in tried:
            return dict(values)
        if draw == 0:
            study.sampler = optuna.samplers.RandomSampler(len(attempts))
    return {}


def _within(spans: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Start from the config's own values, where the ranges hold them."""
    start = {}
    for key, span in spans.items():
        if hasattr(span, "choices"):
            if value_text(own.get(key)) in span.choices:
                start[key] = value_text(own.get(key))
        elif isinstance(own.get(key), int | float) and span.low <= own[key] <= span.high:
            start[key] = own[key]
    return start


def _attempt(config: Config, values: Mapping[str, Any], metric: str, load: Datasets) -> Attempt:
    try:
        candidate = resolve(override(config, values))
        score = float(runner.validation_score(candidate, load(candidate), metric))
        error = "" if math.isfinite(score) else "training diverged, or the score is undefined"
    except Exception as failure:
        score, error = math.nan, explain(failure)
    return {"values": values, "score": None if error else score, "error": error}


def _save(folder: Path, question: Mapping[str, Any], attempts: Sequence[Attempt]) -> None:
    state = {"format_version": FORMAT_VERSION, "question": question, "attempts": attempts}
    files.write_json(folder / "tuning.json", state)
    rows = [
        {"candidate": i, **a["values"], f"validation_{question['metric']}": a["score"], "note": a["error"]}
        for i, a in enumerate(attempts, 1)
    ]
    files.write_csv(folder / "candidates.csv", pd.DataFrame(rows))


def _config_text(spec: str, tuned: Config, searched: Sequence[str], remarks: Sequence[str]) -> str:
    """Write a config that stands alone, unless its model is registered by the file it came from."""
    if registry.is_built_in(tuned.model):
        start, base = f"jeeg.default_config({tuned.model!r})", default_config(tuned.model)
    else:
        path = re.sub(r"(?<=..):[\w,=-]+$", "", spec)
        whole = str(Path(path).expanduser().resolve()) + spec.removeprefix(path)
        start, base = f"jeeg.load_config({whole!r})", load_config(spec)
    before = flatten(resolve(base).to_dict())
    lines = [
        f"config.{key} = {value!r}" + "  # searched" * (key in searched)
        for key, value in flatten(tuned.to_dict()).items()
        if key in searched or (value != before.get(key) and not key.startswith("compute."))
    ]
    body = "".join(f"    {line}\n" for line in [f"config = {start}", *lines, "return config"])
    text = textwrap.fill(" ".join(remarks), 100)
    return (
        f'"""{tuned.model}, from \'jeeg tune\'.\n\n{text}\n"""\n\nimport jeeg\n\n\ndef get_config():\n{body}'
    )
