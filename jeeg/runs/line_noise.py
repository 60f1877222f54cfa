"""Train `auto` again without a line that the audit has flagged, and say what its score is then."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, preprocess
from jeeg.data.settings import DataSettings
from jeeg.errors import JeegError
from jeeg.learners.base import Context, sub_progress
from jeeg.runs import earlier_auto, fitting, layout
from jeeg.runs.store import Store
from jeeg.splits import Run
from jeeg.stats.artifacts import CHECK
from jeeg.stats.audit import WARNING, Finding
from jeeg.stats.formatting import format_score
from jeeg.stats.metrics import get_metric
from jeeg.stats.target_scoring import get_scoring
from jeeg.training.task import Outcome, Progress
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# In Hz. A notch is 2 Hz wide and a line can be wider, so notches overlap up to the flanks of its control.
_NOTCH_OFFSETS = (-2, -1, 0, 1, 2)
_NOTCH_MARGIN = 1.5  # below the Nyquist frequency


def score_without_lines(
    config: Config, data: Dataset, runs: Sequence[Run], store: Store, folder: Path, progress: Progress | None
) -> list[Finding]:
    """Return a finding with the score of `runs` without the flagged lines, if there are any.

    The scores are kept in the folder, so that scoring it again trains nothing. An error is only logged.
    """
    controls, path = folder / layout.CONTROLS, folder / layout.WITHOUT_LINE_NOISE
    lines = _flagged_lines(files.read_csv(controls)) if controls.exists() else []
    if not lines or earlier_auto.has_earlier_runs(store, runs):  # whose scores would differ for other reasons
        return []
    notches = _notches(config, lines, data.trials.sfreq)
    notch_text = ",".join(f"{hz:g}" for hz in notches)
    if not path.exists() or set(files.read_csv(path).notch.astype(str)) != {notch_text}:
        log.info(f"A line predicts the label, so '{config.model}' is trained again without it.")
        try:
            table = _train_and_score(config, data, runs, store, notches, progress)
        except Exception as error:  # the scores must be reported even if this fails
            log.warning(f"It could not be scored without the line: {error}")
            return []
        files.write_csv(path, table.assign(notch=notch_text))

    row = files.read_csv(path).iloc[0]
    metric = get_metric(row.metric)
    before, after = (f"{format_score(score)}%" for score in (row.score, row.score_without_lines))
    message = (
        f"Trained again with data.notch={notch_text}, which removes the line, the model's {metric.label} is "
        f"{after} in place of {before} (seed 0, over single trials or windows)."
    )
    return [Finding(CHECK, WARNING, message)]


def _flagged_lines(controls: pd.DataFrame) -> list[float]:
    """Return the frequencies, from names such as "a line at 50 Hz"."""
    names = controls.control[(controls.kind == "line") & (controls.verdict == WARNING)]
    return names.str.extract(r"([\d.]+) Hz", expand=False).astype(float).tolist()


def _notches(config: Config, lines: Sequence[float], sfreq: float) -> tuple[float, ...]:
    added = {min(line + offset, sfreq / 2 - _NOTCH_MARGIN) for line in lines for offset in _NOTCH_OFFSETS}
    return tuple(sorted({*(config.data.notch or ()), *(hz for hz in added if hz > 0)}))


def _train_and_score(
    config: Config,
    data: Dataset,
    runs: Sequence[Run],
    store: Store,
    notches: tuple[float, ...],
    progress: Progress | None,
) -> pd.DataFrame:
    settings = dataclasses.replace(config.data, notch=notches)
    if data.is_given:
        notched = Dataset(settings, preprocess(data.trials, DataSettings(notch=notches)))
    else:
        notched = Dataset(settings)
    trials = data.trials
    if not np.array_equal(notched.trials.outcome, trials.outcome, equal_nan=True):
        raise JeegError("the notch changes which trials are kept.")

    metric = get_scoring(trials.target_type).chance_metrics[0]
    context = Context(sub_progress(progress, 0, 1, "without the line"))
    fits = (fit for fit, _ in fitting.fit(dataclasses.replace(config, data=settings), notched, runs, context))
    without_lines = _pooled_score(metric, trials, ((fit.run, fit.outcome) for fit in fits))
    score = _pooled_score(metric, trials, ((run, store.load(run.seed, run.number).outcome) for run in runs))
    if progress:
        progress(1.0, "trained without the line")
    return pd.DataFrame({"metric": [metric], "score": score, "score_without_lines": without_lines})


def _pooled_score(metric: str, trials: Trials, outcomes: Iterable[tuple[Run, Outcome]]) -> float:
    scoring = get_scoring(trials.target_type)
    y, outputs = [], []
    for run, outcome in outcomes:
        if outcome.failure:
            raise JeegError(f"fold {run.fold.name} failed: {outcome.failure}")
        y.append(trials.outcome[run.fold.test])
        outputs.append(scoring.outputs(outcome.probabilities[-1], outcome.baseline))
    return get_metric(metric).score(np.concatenate(y), np.concatenate(outputs))
