"""One test over seeds, test trials and subjects together. docs/statistics.md gives the method.

It is the Multi-Bootstrap (Sellam et al., 2022) in closed form: each source's resampling variance follows
from the trials' influence on the score, so nothing is drawn, and noise that two sources share counts once.
"""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jeeg.stats.metrics import influence
from jeeg.stats.paired_tests import MOST_UNITS, POWER, TOLERANCE, PairedTest
from jeeg.stats.regression import NUMBER_METRICS, is_personal
from jeeg.stats.summary import ALPHA

ENOUGH_SUBJECTS = 5
# Where test trials also train other runs, two trials can err together. That doubles the variance for a
# model that has learnt nothing, and adds less the more it has learnt. scripts/calibration.py checks both.
OVERLAP, OVERLAP_AT_CHANCE = 1.6, 2.0

# How test trials come to train other runs: not at all, in other seeds alone, or in other folds.
Overlap = Literal["none", "seeds", "folds"]


class Predictions(NamedTuple):
    """A row for each seed and test trial. Seeds, subjects and groups are numbered from 0.

    Attributes:
        group: Trials that are resampled together have the same number, and so has a trial in every seed.
    """

    seed: np.ndarray
    subject: np.ndarray
    group: np.ndarray
    y: np.ndarray
    probabilities: np.ndarray


class Variance(NamedTuple):
    """The variance of a mean, and its degrees of freedom."""

    value: float
    freedom: float


class TrialNoise(NamedTuple):
    """What resampling the test trials does to a mean over seeds. `within_seeds` is what more seeds remove."""

    total: Variance
    within_seeds: float
    trials: int


@dataclasses.dataclass(frozen=True)
class OverallTest(PairedTest):
    """A `PairedTest` whose `n` counts test trials, with where its uncertainty comes from.

    Attributes:
        share_seeds, share_trials, share_subjects: Of the variance.
        seeds_needed, trials_needed, subjects_needed: How many of one kind alone would probably decide it.
    """

    standard_error: float = np.nan
    n_seeds: float = np.nan
    n_subjects: float = np.nan
    share_seeds: float = np.nan
    share_trials: float = np.nan
    share_subjects: float = np.nan
    seeds_needed: float = np.nan
    trials_needed: float = np.nan
    subjects_needed: float = np.nan


def paired_noise(a: Predictions, b: Predictions, metric: str) -> TrialNoise:
    """Resample the trials of the difference a - b. Both have the same rows."""
    if metric in NUMBER_METRICS and is_personal(a.subject, a.y):  # scored over subjects, not within them
        a = a._replace(group=a.subject, subject=0 * a.subject)
    subjects = a.subject.max() + 1
    cell = np.unique(a.seed * subjects + a.subject, return_inverse=True)[1]
    (scores, first), (others, second) = (influence(metric, a.y, each.probabilities, cell) for each in (a, b))
    scored = np.isfinite(scores - others)
    unit = float(abs(a.y - a.probabilities[:, 1]).mean()) if metric == "mae" else 1.0
    return _noise(a, (first - second) * scored[cell] / max(scored.sum(), 1), subjects, unit)


def _noise(rows: Predictions, slopes: np.ndarray, strata: int, unit: float = 1.0) -> TrialNoise:
    by_group, sizes = np.bincount(rows.group, slopes), np.bincount(rows.group)
    cell = np.unique(rows.seed * len(sizes) + rows.group, return_inverse=True)[1]
    count, groups = round(len(slopes) / (rows.seed.max() + 1)), int(np.count_nonzero(sizes))
    freedom = max(groups - strata, 1)
    # The slopes allow for their own mean already, as far as each trial is a group.
    correction = max(1.0, groups / freedom * max(count - strata, 1) / count)
    # As if one more trial had gone either way, so that a few trials that agree prove nothing.
    total = correction * float(by_group @ by_group) + (unit / count) ** 2
    return TrialNoise(Variance(total, freedom), float((np.bincount(cell, slopes) ** 2).sum()), count)


def inflation(overlap: Overlap, noise: TrialNoise | None, learnt: bool) -> float:
    """Return the factor on the trials' variance. `learnt` says that both models are above chance."""
    share = {"none": 0.0, "folds": 1.0}.get(
        overlap, max(1 - noise.within_seeds / noise.total.value, 0) if noise else 1.0
    )
    return 1 + share * ((OVERLAP if learnt else OVERLAP_AT_CHANCE) - 1)


def overall_test(table: np.ndarray, noise: TrialNoise | None, factor: float, margin: float) -> OverallTest:
    """Test the mean of (seed, subject) differences. `factor` is the `inflation` of the trials' `noise`."""
    table = table[np.isfinite(table).any(1)][:, np.isfinite(table).any(0)]
    if not table.size:
        return OverallTest(0, note="no score to pair")
    (seeds, subjects), mean = table.shape, float(np.nanmean(table, 1).mean())
    by_seed, by_subject = (_of_mean(np.nanmean(table, axis)) for axis in (1, 0))
    counts = {
        "n": noise.trials if noise else 0,
        "mean_difference": mean,
        "n_seeds": seeds,
        "n_subjects": subjects,
    }
    people = subjects >= ENOUGH_SUBJECTS
    if noise is None and not people:
        why = f"no test is possible: it takes the predictions, n_test, or {ENOUGH_SUBJECTS} subjects"
        return OverallTest(**counts, note=why)

    # Each view of the data gives a variance, and the most doubtful one decides.
    views, trials = [], 0.0
    if noise:
        trials = factor * noise.total.value
        views.append(_sum(Variance(trials, noise.total.freedom), _beyond(by_seed, noise.within_seeds)))
    if people:
        residuals = table - np.nanmean(table, 1, keepdims=True) - np.nanmean(table, 0) + mean
        shared = float(np.nansum(residuals**2)) / max((seeds - 1) * (subjects - 1) * table.size, 1)
        added = (factor - 1) * (noise.total.value if noise else by_subject.value)
        views.append(
            _sum(
                by_subject,
                _beyond(by_seed, shared),
                Variance(added, noise.total.freedom if noise else subjects - 1),
            )
        )
    if (total := max(view.value for view in views)) < TOLERANCE**2:
        return OverallTest(**counts, note="no test is possible: every difference is the same")

    errors, freedoms = (
        np.sqrt([max(view.value, TOLERANCE**2) for view in views]),
        np.array([v.freedom for v in views]),
    )
    half = float((special.stdtrit(freedoms, 1 - ALPHA / 2) * errors).max())
    p_half, above, below = (
        float(special.stdtr(freedoms, -gap / errors).max())
        for gap in (abs(mean), margin + mean, margin - mean)
    )
    own = min(by_seed.value, total)
    of_trials = min(max(trials - (noise.within_seeds if noise and seeds > 1 else 0), 0), total - own)
    of_subjects = total - own - of_trials if people else 0.0
    of_trials = total - own - of_subjects
    # Either a difference as large as this one, or equivalence, whichever is nearer.
    z = special.ndtri(POWER) + special.ndtri(1 - ALPHA / np.array([2, 1]))
    wanted = max(abs(mean) / z[0], (margin - abs(mean)) / z[1]) ** 2

    def needed(count: float, part: float) -> float:
        room = wanted - (total - part)
        enough = max(np.ceil(count * part / room), count + 1) if room > 0 else np.inf
        return float(enough) if enough <= MOST_UNITS * count else np.inf

    return OverallTest(
        **counts,
        ci_low=mean - half,
        ci_high=mean + half,
        t=mean / total**0.5,
        p=min(1.0, 2 * p_half),
        p_non_inferior=above,
        p_equivalent=max(above, below),
        standard_error=total**0.5,
        share_seeds=own / total if seeds > 1 else np.nan,
        share_trials=of_trials / total if noise else np.nan,
        share_subjects=of_subjects / total if people else np.nan,
        seeds_needed=needed(seeds, own) if seeds > 1 else np.nan,
        trials_needed=needed(noise.trials, of_trials) if noise else np.nan,
        subjects_needed=needed(subjects, total - own) if people else np.nan,
    )


def _of_mean(values: np.ndarray) -> Variance:
    count = len(values)
    return Variance(float(values.var(ddof=1)) / count if count > 1 else 0.0, max(count - 1, 1))


def _beyond(variance: Variance, counted: float) -> Variance:
    """Take off what another source has counted. What is left is known less well (Satterthwaite, 1946)."""
    left = max(variance.value - counted, 0)
    return Variance(left, variance.freedom * (left / variance.value) ** 2 if left else 1.0)


def _sum(*parts: Variance) -> Variance:
    total, spread = sum(part.value for part in parts), sum(part.value**2 / part.freedom for part in parts)
    return Variance(total, max(total**2 / spread, 1) if spread else 1.0)


class ChanceTest(NamedTuple):
    """A score that no imbalance of the classes can raise, its level without EEG, and a one-sided p."""

    metric: str
    score: float
    level: float
    p: float

    @property
    def passed(self) -> bool:
        """Whether the score's 95% interval lies above chance."""
        return self.p < ALPHA / 2


def chance_test(rows: Predictions, metric: str, overlap: Overlap) -> ChanceTest:
    """Test all of a model's test trials: by ROC AUC if that is the metric, else by balanced accuracy.

    A predicted number is tested by its R² against the training mean.
    """
    metric = "r2" if metric in NUMBER_METRICS else metric if metric == "roc_auc" else "balanced_accuracy"
    classes = len(np.unique(rows.y))
    if classes < 2:
        return ChanceTest(metric, np.nan, np.nan, np.nan)
    subjects = rows.subject.max() + 1
    if (
        is_personal(rows.subject, rows.y)
        if metric == "r2"
        else len(np.unique(rows.subject * rows.probabilities.shape[1] + rows.y)) == subjects
    ):
        rows = rows._replace(group=rows.subject)  # the label belongs to the person
    scores, slopes = influence(metric, rows.y, rows.probabilities, rows.seed)
    noise, scores = _noise(rows, slopes / len(scores), 1), scores[np.isfinite(scores)]
    # Without a signal every seed's model is at chance, so the seeds add nothing to the trials' variance.
    variance = Variance(noise.total.value * inflation(overlap, noise, learnt=False), noise.total.freedom)
    level = {"roc_auc": 0.5, "r2": 0.0}.get(metric, 1 / classes)
    score = float(scores.mean()) if len(scores) else np.nan
    return ChanceTest(
        metric, score, level, float(special.stdtr(variance.freedom, (level - score) / variance.value**0.5))
    )
