"""The label-permutation test: train again on shuffled labels, and see how often that does as well."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.runs import scoring, stages
from jeeg.splits import make_runs
from jeeg.splits.groups import group_ids, timeline
from jeeg.stats.metrics import METRICS
from jeeg.training.task import Progress
from jeeg.trials import Trials

FILE = "permutations.csv"


class _Relabelled(Dataset):
    """Another dataset's signals, in every preparation, with other labels or targets."""

    def __init__(self, data: Dataset, y: np.ndarray) -> None:
        super().__init__(
            data.settings, data.trials.replace(**{"target" if data.trials.has_target else "y": y})
        )
        self._data = data

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        if (key := (preparation,)) not in self._views:
            self._views[key] = self._data.prepared(preparation, shape).replace(
                y=self.trials.y, target=self.trials.target
            )
        return self._views[key]


def shuffled(trials: Trials, number: int) -> np.ndarray:
    """Shuffle the labels within each subject's session, those of a block of one class together.

    Where sessions, or subjects, have one class each, it is they that are shuffled.
    """
    rng, labelled = np.random.default_rng([number, len(trials)]), trials.y >= 0
    y, subject, times = trials.outcome[labelled], trials.subject[labelled], timeline(trials)
    session = group_ids(subject, trials.session[labelled])
    units = group_ids(times.resampling_units[labelled])
    units = units if group_ids(units, y).max() == units.max() else np.arange(len(y))
    within = session
    for wider in (group_ids(subject), np.zeros(len(y), int)):
        if group_ids(within, y).max() == within.max():
            units, within = within, wider
    first = np.unique(units, return_index=True)[1]
    places, drawn = (
        np.argsort(within[first], kind="stable"),
        np.lexsort((rng.random(len(first)), within[first])),
    )
    labels, result = np.empty(len(first), y.dtype), trials.outcome.copy()
    labels[places] = y[first][drawn]
    result[labelled] = labels[units]
    return result


def done(folder: Path) -> pd.DataFrame:
    """Return the rows that a folder has: the mean scores of each permutation."""
    try:
        return files.read_csv(folder / FILE).dropna(subset="status").query("status in ['ok', 'failed']")
    except (OSError, ValueError, KeyError):
        return pd.DataFrame()


def permute(config: Config, data: Dataset, folder: Path, progress: Progress | None) -> None:
    """Add the permutations that the folder lacks. Each repeats all that seed 0 does, its split too."""
    rows, wanted, one = (
        done(folder).to_dict("records"),
        config.split.permutations,
        dataclasses.replace(config, seeds=1),
    )
    for number in range(len(rows), wanted):
        if progress:
            progress(number / wanted, f"{number}/{wanted} permutations done")
        other = _Relabelled(data, shuffled(data.trials, number))
        truth, fits = (
            scoring.truth_of(other.trials),
            stages.fit_in_memory(one, other, make_runs(other.trials, one.split, range(1))),
        )
        scores = scoring.score_fits(truth, fits)
        means = scores.groupby("subject")[[name for name in METRICS if name in scores]].mean().mean()
        rows.append(
            {
                "permutation": number,
                **means,
                "status": "failed" if (scores.status == "failed").any() else "ok",
            }
        )
        files.write_csv(folder / FILE, pd.DataFrame(rows))
